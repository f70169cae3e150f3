"""Interleaved timing, so that a machine's changing load hits both sides of a ratio."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

# A quick case repeats for so long. One call alone would time the cold caches and the page faults that the
# case before it leaves.
SHORTEST_TURN_SECONDS = 0.3


class Case(NamedTuple):
    name: str
    frames: int
    work: Callable[[], object]
    versus: str | None = None  # the case that its speed is divided by, if that ran


class Timing(NamedTuple):
    name: str
    frames_per_second: float
    versus: str | None
    ratio: float | None


def measure(cases: Sequence[Case], rounds: int, device: torch.device) -> list[Timing]:
    """Medians over the rounds, after one that warms up and compiles."""
    speeds = [{case.name: _speed(case, device) for case in cases} for _ in range(1 + rounds)][1:]
    timings = []
    for name, _, _, versus in cases:
        speed = statistics.median(each[name] for each in speeds)
        if versus in speeds[0]:
            ratio = statistics.median(each[name] / each[versus] for each in speeds)
            timings.append(Timing(name, speed, versus, ratio))
        else:
            timings.append(Timing(name, speed, None, None))
    return timings


@torch.no_grad()
def _speed(case: Case, device: torch.device) -> float:
    start, calls = time.perf_counter(), 0
    while calls == 0 or time.perf_counter() - start < SHORTEST_TURN_SECONDS:
        case.work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        calls += 1
    return calls * case.frames / (time.perf_counter() - start)
