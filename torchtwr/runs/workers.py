"""Jobs, and the threads that simulate them. Whoever is free takes the next job."""

import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from queue import Empty, SimpleQueue
from threading import Thread
from typing import NamedTuple

import torch

from torchtwr._util.errors import InputError
from torchtwr._util.wording import worded
from torchtwr.measure.counts import Counts
from torchtwr.measure.curve_runner import CurveRunner
from torchtwr.runs.plan import PointKey


class Job(NamedTuple):
    """Frames start:stop of a block."""

    key: PointKey
    block: int
    start: int
    stop: int


class JobQueue:
    """Jobs on their way to the workers, and results on their way back, in any order."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[Job | None] = SimpleQueue()
        self._results: SimpleQueue[tuple[Job, Counts] | BaseException] = SimpleQueue()
        self._dropped: set[PointKey] = set()
        self._closed = False

    def submit(self, job: Job) -> None:
        self._dropped.discard(job.key)  # a search comes back to the places that it probed
        self._jobs.put(job)

    def drop(self, key: PointKey) -> None:
        """The jobs of this point that have not begun come back with empty counts."""
        self._dropped.add(key)

    def close(self) -> None:
        self._closed = True
        self._jobs.put(None)

    def take(self, timeout: float | None = None) -> Job | None:
        """None after the timeout, or once the queue is closed."""
        try:
            while (job := self._jobs.get(timeout=timeout)) and not self._closed:
                if job.key not in self._dropped:
                    return job
                self.finish(job, Counts())
        except Empty:
            return None
        self._jobs.put(None)  # wakes the next taker
        return None

    def finish(self, job: Job, counts: Counts) -> None:
        self._results.put((job, counts))

    def fail(self, error: BaseException) -> None:
        self._results.put(error)

    def results(self, timeout: float | None = None) -> Iterator[tuple[Job, Counts]]:
        """Waits for one result, then gives those that are ready too. Raises a worker's error."""
        while True:
            try:
                result = self._results.get(timeout=timeout)
            except Empty:
                return
            if isinstance(result, BaseException):
                raise result
            yield result
            timeout = 0


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def working_on(queue: JobQueue, runners: Mapping[str, CurveRunner], threads: int) -> Iterator[None]:
    """A thread per block, with `runners` keyed by fingerprint.

    Inside the `with`, torch itself uses one thread, so sums keep their order.
    """

    def work() -> None:
        torch.set_num_threads(1)  # OpenMP keeps the setting per thread
        try:
            while job := queue.take():
                queue.finish(job, _simulate(runners[job.key.fingerprint], job))
        except BaseException as error:
            queue.fail(error)

    if threads > 1 and (on_gpu := next((each for each in runners.values() if each.gpu_model), None)):
        # torch loads CUDA's linear algebra at its first use, and fails if two threads come at once.
        one = torch.ones(1, 1, device=on_gpu.link.device)
        torch.linalg.solve_ex(one, one)
    torch_threads, deadline = torch.get_num_threads(), None
    torch.set_num_threads(1)
    pool = [Thread(target=work, name=f"torchtwr-{number}") for number in range(threads)]
    try:
        _start(pool)
        yield
    except (KeyboardInterrupt, SystemExit):
        deadline = time.monotonic() + 0.5  # a long block ends by itself, and nobody reads its result
        raise
    finally:
        queue.close()
        for thread in filter(Thread.is_alive, pool):
            thread.join(deadline and max(0, deadline - time.monotonic()))
        torch.set_num_threads(torch_threads)


def _start(pool: Sequence[Thread]) -> None:
    for started, thread in enumerate(pool):
        try:
            thread.start()
        except (RuntimeError, MemoryError):
            raise InputError(
                f"Only {started:,} of {len(pool):,} threads could start, under this machine's limits on "
                f"memory and threads. Lower {worded('`threads`', '--threads')}. "
                f"Usable cores: {usable_cores()}."
            ) from None


@torch.no_grad()
def _simulate(runner: CurveRunner, job: Job) -> Counts:
    began = time.perf_counter()
    counts = runner.run(job.key.db, job.block, job.start, job.stop).summed()
    seconds = time.perf_counter() - began  # read last, since the sums wait for the device
    return replace(
        counts, seconds=seconds, gpus={runner.gpu_model: counts.frames} if runner.gpu_model else {}
    )
