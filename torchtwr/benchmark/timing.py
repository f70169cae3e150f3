"""Interleaved timing, so that a machine's changing load hits both sides of a ratio."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch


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
    speeds: dict[str, list[float]] = {case.name: [] for case in cases}
    with torch.no_grad():
        for _ in range(1 + rounds):
            for case in cases:
                start = time.perf_counter()
                case.work()
                if device.type == "cuda":
                    torch.cuda.synchronize(device)
                speeds[case.name].append(case.frames / (time.perf_counter() - start))
    timings = []
    for name, _, _, versus in cases:
        own = speeds[name][1:]
        ratios = [a / b for a, b in zip(own, speeds[versus][1:], strict=True)] if versus in speeds else []
        timings.append(
            Timing(
                name,
                statistics.median(own),
                *((versus, statistics.median(ratios)) if ratios else (None, None)),
            )
        )
    return timings
