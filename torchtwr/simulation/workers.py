"""Where blocks are simulated. The sweep needs only `map`, with its results in order."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol, Self, TypeVar

import torch

Job = TypeVar("Job")
Result = TypeVar("Result")


class Workers(Protocol):
    def map(self, work: Callable[[Job], Result], jobs: Iterable[Job]) -> Iterator[tuple[Job, Result]]:
        """Each job with its result, in order. Jobs are drawn only a little ahead of the results."""
        ...


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ThreadWorkers:
    """A thread per block. Inside the `with`, torch itself uses one thread, so sums keep their order."""

    def __init__(self, threads: int) -> None:
        self._threads = threads

    def __enter__(self) -> Self:
        self._torch_threads = torch.get_num_threads()
        torch.set_num_threads(1)
        # OpenMP keeps the setting per thread, so each worker repeats it.
        self._pool = ThreadPoolExecutor(self._threads, "torchtwr", torch.set_num_threads, (1,))
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._pool.shutdown(cancel_futures=True)
        finally:
            torch.set_num_threads(self._torch_threads)

    def map(self, work: Callable[[Job], Result], jobs: Iterable[Job]) -> Iterator[tuple[Job, Result]]:
        pending: deque[tuple[Job, Future[Result]]] = deque()
        try:
            for job in jobs:
                pending.append((job, self._pool.submit(work, job)))
                # The spare jobs keep the other threads busy while the oldest one is awaited.
                if len(pending) > 3 * (self._threads - 1):
                    oldest, future = pending.popleft()
                    yield oldest, future.result()
            while pending:
                oldest, future = pending.popleft()
                yield oldest, future.result()
        finally:
            for _, future in pending:
                future.cancel()
