"""The processes of a run under torchrun. Rank 0 leads: it deals out jobs, stores the counts, and works too.

Each follower talks with a thread of its own on rank 0, in turns, so no process waits for another's block:

    follower: {"identity", "threads"} at first, then {"done": [...]}; or {"error"}
    leader:   {"jobs": [...]}, or {"status"} at the end

Turns go on while there is nothing to say, so silence means that the other side is gone. Messages are small
JSON texts, and travel through gloo whichever device simulates.
"""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import timedelta
from queue import SimpleQueue
from threading import Thread
from typing import Any

import torch
import torch.distributed as dist

from torchtwr.errors import InputError
from torchtwr.simulation.plan import PointKey
from torchtwr.simulation.store import Block, decode_block, encode_block
from torchtwr.simulation.workers import Job, JobQueue, Trial, usable_cores, working_on

Message = dict[str, Any]

_TURN_SECONDS = 0.2
_SILENCE = timedelta(seconds=120)
_SETUP = timedelta(minutes=30)  # constructing a long code can take a while
_FAREWELL = timedelta(seconds=10)
_JOBS_PER_THREAD = 2  # one runs and one waits, which hides the time on the wire


class Team:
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

    def admit(self, identity: Mapping[str, str]) -> None:
        """Wait for the followers, and refuse one that would simulate something else."""


class Leader(Team):
    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._status: int | None = None
        self._greetings: SimpleQueue[tuple[int, Message] | Exception] = SimpleQueue()
        self._talks = [Thread(target=self._talk, args=(rank,)) for rank in range(1, size)]
        for thread in self._talks:
            thread.start()

    def admit(self, identity: Mapping[str, str]) -> None:
        for _ in self._talks:
            greeting = self._greetings.get()
            if isinstance(greeting, Exception):
                raise greeting
            rank, message = greeting
            theirs = message["identity"]
            if differing := [key for key in {**identity, **theirs} if identity.get(key) != theirs.get(key)]:
                raise InputError(
                    f"Rank {rank} differs from rank 0 in {', '.join(differing)}. Give every machine the same "
                    "command, experiment, matrix and weight files, and installation of torchtwr."
                )
            self.remote_threads += message["threads"]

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
                _send(rank, {"jobs": jobs})
                message = _receive(rank, _SILENCE)
            _send(rank, {"status": self._status})
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        self._greetings.put(error)
        self.queue.fail(error)


class Follower(Team):
    def serve(self, identity: Mapping[str, str], trials: Mapping[str, Trial], threads: int) -> None:
        """Simulate the leader's jobs until the run ends."""
        out = 0
        with working_on(self.queue, trials, threads):
            reply = self._ask({"identity": identity, "threads": threads})
            while "jobs" in reply:
                for key, *rest in reply["jobs"]:
                    self.queue.submit(Job(PointKey(*key), *rest))
                out += len(reply["jobs"])
                results = self.queue.results(_TURN_SECONDS if out else 0.01)
                done = [encode_block(Block(job.key, job.block, counts)) for job, counts in results]
                out -= len(done)
                reply = self._ask({"done": done})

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


@contextmanager
def joined_team() -> Iterator[Team]:
    """This process's place among those that torchrun started. For one use in a process."""
    if os.environ.get("WORLD_SIZE", "1") == "1" or "RANK" not in os.environ:
        yield Team()
        return
    try:
        dist.init_process_group("gloo")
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
    dist.destroy_process_group()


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
        operation(tensor, rank).wait(patience)
    except RuntimeError as error:
        raise _LostContact(rank) from error
    return tensor
