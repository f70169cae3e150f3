"""The processes of a run under torchrun. Rank 0 leads: it deals out jobs, stores the counts, and works too.

Each follower talks with a thread of its own on rank 0, in turns, so no process waits for another's block:

    follower: {"identity", "probes", "threads"} at first, then {"done": [...]}; or {"error"}
    leader:   {"jobs": [...], "fingerprints"}, or {"status", "plan", "sums"} at the end

Turns go on while there is nothing to say, so silence means that the other side is gone. Messages are small
JSON texts, and travel through gloo whichever device simulates.
"""

import atexit
import functools
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from queue import SimpleQueue
from threading import Thread
from typing import Any

import torch
import torch.distributed as dist
from pydantic import TypeAdapter

from torchtwr._util.errors import InputError
from torchtwr.measure.agreement import Probe, disagreement
from torchtwr.measure.curve_runner import CurveRunner
from torchtwr.measure.probe import fixed_points
from torchtwr.runs.plan import Plan, PointKey
from torchtwr.runs.points import Point
from torchtwr.runs.results import Results, summarise
from torchtwr.runs.store import Block, decode_block, decode_plan, encode_block, encode_plan
from torchtwr.runs.workers import Job, JobQueue, usable_cores, working_on

Message = dict[str, Any]

_TURN_SECONDS = 0.2
_SILENCE = timedelta(seconds=120)
_SETUP = timedelta(minutes=30)  # constructing a long code can take a while
_FAREWELL = timedelta(seconds=10)
_JOBS_PER_THREAD = 2  # one runs and one waits, which hides the time on the wire


class ProcessGroup:
    """A process on its own."""

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self.queue = JobQueue()
        self.remote_threads = 0

    def device(self, asked: str) -> str:
        return f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if asked == "cuda" and self.size > 1 else asked

    def default_threads(self, device: str) -> int:
        neighbours = int(os.environ.get("LOCAL_WORLD_SIZE", 1)) if self.size > 1 else 1
        return 1 if device.startswith("cuda") else max(1, usable_cores() // neighbours)

    def admit(self, identity: Mapping[str, str], runners: Sequence[CurveRunner]) -> None:
        """Wait for the followers, and refuse one that would simulate something else."""

    def share(self, plan: Plan, points: Mapping[PointKey, Point]) -> None:
        """Let the followers have the results when they are dismissed."""


class Leader(ProcessGroup):
    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._fingerprints: dict[str, str] = {}  # by curve. They depend on the folder, which only it reads.
        self._results: Message = {}
        self._status: int | None = None
        self._greetings: SimpleQueue[tuple[int, Message] | Exception] = SimpleQueue()
        self._talks = [Thread(target=self._talk, args=(rank,)) for rank in range(1, size)]
        for thread in self._talks:
            thread.start()

    def admit(self, identity: Mapping[str, str], runners: Sequence[CurveRunner]) -> None:
        self._fingerprints = {runner.name: runner.fingerprint for runner in runners}
        for _ in self._talks:
            greeting = self._greetings.get()
            if isinstance(greeting, Exception):
                raise greeting
            rank, message = greeting
            theirs = message["identity"]
            differing = [key for key in {**identity, **theirs} if identity.get(key) != theirs.get(key)]
            theirs_probed = TypeAdapter(dict[str, Probe]).validate_python(message["probes"])
            for name, probe in _probes(runners).items():
                if not differing and disagreement(probe, theirs_probed[name]):
                    differing.append(f"the output of curve {name!r}")
            if differing:
                raise InputError(
                    f"Rank {rank} differs from rank 0 in {', '.join(differing)}. Give every machine the same "
                    "command, experiment, matrix and weight files, and installation of torchtwr, "
                    "and seed your own modules' initial weights."
                )
            self.remote_threads += message["threads"]

    def share(self, plan: Plan, points: Mapping[PointKey, Point]) -> None:
        sums = [encode_block(Block(key, 0, point.counts)) for key, point in points.items()]
        self._results = {"plan": encode_plan(plan), "sums": sums}

    def dismiss(self, status: int) -> None:
        self._status = status
        self.queue.close()
        for thread in self._talks:
            thread.join()

    def _talk(self, rank: int) -> None:
        out: dict[tuple[PointKey, int], Job] = {}
        try:
            message = _receive(rank, _SETUP)
            room = _JOBS_PER_THREAD * message.get("threads", 0)
            if "identity" in message:
                self._greetings.put((rank, message))
            while self._status is None:
                if "error" in message:
                    self._fail(InputError(f"Rank {rank}: {message['error']}"))
                for block in map(decode_block, message.get("done", [])):
                    self.queue.finish(out.pop((block.key, block.number)), block.counts)
                jobs = []
                while len(out) < room and (job := self.queue.take(0 if out else _TURN_SECONDS)):
                    out[job.key, job.block] = job
                    jobs.append(job)
                _send(rank, {"jobs": jobs, "fingerprints": self._fingerprints if jobs else {}})
                message = _receive(rank, _SILENCE)
            _send(rank, {"status": self._status} | self._results)
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        self._greetings.put(error)
        self.queue.fail(error)


class Follower(ProcessGroup):
    def serve(self, identity: Mapping[str, str], runners: Sequence[CurveRunner], threads: int) -> Results:
        """Simulate the leader's jobs until the run ends."""
        out = 0
        greeting = {"identity": identity, "probes": _probes(runners), "threads": threads}
        by_fingerprint = {runner.fingerprint: runner for runner in runners}
        with working_on(self.queue, by_fingerprint, threads):
            reply = self._ask(greeting)
            while "jobs" in reply:
                for runner in runners if reply["fingerprints"] else ():
                    runner.fingerprint = reply["fingerprints"][runner.name]
                    by_fingerprint[runner.fingerprint] = runner
                for key, *rest in reply["jobs"]:
                    self.queue.submit(Job(PointKey(*key), *rest))
                out += len(reply["jobs"])
                results = self.queue.results(_TURN_SECONDS if out else 0.01)
                done = [encode_block(Block(job.key, job.block, counts)) for job, counts in results]
                out -= len(done)
                reply = self._ask({"done": done})
        plan = decode_plan(reply["plan"])
        sums = {each.key: each.counts for each in map(decode_block, reply["sums"])}
        points = [Point(curve, db, sums[curve.key(db)]) for curve in plan.curves for db in curve.stops]
        return summarise(plan, {point.key: point for point in points})

    def complain(self, error: Exception) -> None:
        """Leave the telling to the leader, so that a mistake that every rank meets is printed once."""
        reply = self._ask({"error": str(error)})
        while "jobs" in reply:
            reply = self._ask({})

    def _ask(self, message: Message) -> Message:
        _send(0, message)
        reply = _receive(0, _SILENCE)
        if reply.get("status"):
            # At the first failure torchrun ends all ranks. So let the leader print the cause and go first.
            with suppress(_LostContact):
                _receive(0, _FAREWELL)
            raise SystemExit(reply["status"])
        return reply


def _probes(runners: Sequence[CurveRunner]) -> dict[str, Probe]:
    """A user's part may read a file or a variable that differs between the machines."""
    own = [runner for runner in runners if runner.definition.has_own_parts]
    return {runner.name: runner.probed(fixed_points(runner.link)) for runner in own}


@contextmanager
def joined_processes() -> Iterator[ProcessGroup]:
    """This process's place among those that torchrun started."""
    if os.environ.get("WORLD_SIZE", "1") == "1" or "RANK" not in os.environ:
        yield ProcessGroup()
        return
    try:
        dist.barrier(_gloo_group())
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"RANK and WORLD_SIZE are set, but the processes could not meet: {str(error).splitlines()[0]}\n"
            "Start them with torchrun, and name the network interface in GLOO_SOCKET_IFNAME."
        ) from error
    if dist.get_rank() == 0:
        leader = Leader(dist.get_world_size())
        try:
            yield leader
        except BaseException as error:
            leader.dismiss(2 if isinstance(error, InputError | OSError) else 1)
            raise
        leader.dismiss(0)
    else:
        follower = Follower(dist.get_world_size())
        try:
            yield follower
        except _LostContact:
            raise
        except (InputError, OSError) as error:
            follower.complain(error)


def _gloo_group() -> Any:
    """The processes meet once, since a second meeting can read what the first left in torchrun's store."""
    if not dist.is_initialized():
        dist.init_process_group("gloo")
        atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
    return _beside(dist.group.WORLD)


@functools.cache
def _beside(world: Any) -> Any:
    return world if dist.get_backend(world) == "gloo" else dist.new_group(backend="gloo")


class _LostContact(ConnectionError):
    def __init__(self, rank: int) -> None:
        super().__init__(f"Rank {rank} has ended or does not answer. The same command goes on from here.")


def _send(rank: int, message: Message) -> None:
    content = torch.frombuffer(bytearray(json.dumps(message).encode()), dtype=torch.uint8)
    for tensor in (torch.tensor([len(content)]), content):
        _transfer(dist.isend, tensor, rank, _SILENCE)


def _receive(rank: int, patience: timedelta) -> Message:
    length = _transfer(dist.irecv, torch.zeros(1, dtype=torch.int64), rank, patience)
    content = _transfer(dist.irecv, torch.zeros(int(length), dtype=torch.uint8), rank, patience)
    return json.loads(content.numpy().tobytes())


def _transfer(operation: Any, tensor: torch.Tensor, rank: int, patience: timedelta) -> torch.Tensor:
    try:
        operation(tensor, rank, _gloo_group()).wait(patience)
    except RuntimeError as error:
        raise _LostContact(rank) from error
    return tensor
