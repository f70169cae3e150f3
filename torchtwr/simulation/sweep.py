"""Simulating the blocks that points still lack."""

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchtwr.simulation.counts import Counts, Errors
from torchtwr.simulation.points import Point
from torchtwr.simulation.store import Block
from torchtwr.simulation.workers import Workers


class Outcome(Protocol):
    """Tensors of shape [frames]."""

    @property
    def bit_errors(self) -> Tensor: ...
    @property
    def stages(self) -> Mapping[str, Tensor]: ...
    @property
    def events(self) -> Mapping[str, Tensor]: ...


class Trial(Protocol):
    def run(self, db: float, block: int, start: int = 0, stop: int | None = None) -> Outcome:
        """Frames start:stop of a block. Deterministic and thread-safe."""
        ...


class _Job(NamedTuple):
    point: Point
    block: int
    head: Counts  # the frames of this block that are stored already


def missing_blocks(
    points: Sequence[Point], trials: Mapping[str, Trial], workers: Workers
) -> Iterator[tuple[Point, Block]]:
    """The blocks that the points need, each point's in order. `trials` is keyed by fingerprint.

    The caller offers each block to its point before it asks for the next.
    """

    def simulate(job: _Job) -> Counts:
        point = job.point
        if point.finished:
            return Counts()
        trial = trials[point.curve.fingerprint]
        began = time.perf_counter()
        with torch.no_grad():
            outcome = trial.run(point.db, job.block, job.head.frames, point.frames_in(job.block))
        return job.head + _count(outcome, began)

    for job, counts in workers.map(simulate, _jobs(points)):
        if not job.point.finished:
            yield job.point, Block(job.point.key, job.block, counts)


def _jobs(points: Sequence[Point]) -> Iterator[_Job]:
    """Blocks to start, those first that are likely to be needed. The order has no effect on the counts."""
    upcoming = {point: point.next_block for point in points}

    def is_open(point: Point) -> bool:
        return not point.finished and point.frames_in(upcoming[point]) > 0

    def is_likely_needed(point: Point) -> bool:
        counts, wanted = point.counts, point.stop.frame_errors
        fer = counts.errors.frames / counts.frames if counts.frames else 1.0
        return wanted is None or fer * upcoming[point] * point.curve.block_frames < wanted

    while points := list(filter(is_open, points)):
        point = next(filter(is_likely_needed, points), points[-1])
        block = upcoming[point]
        upcoming[point] += 1
        yield _Job(point, block, point.head if block == point.next_block else Counts())


def _count(outcome: Outcome, began: float) -> Counts:
    errors = _sum_errors(outcome.bit_errors)
    stages = {name: _sum_errors(bit_errors) for name, bit_errors in outcome.stages.items()}
    events = {name: int(tally.sum()) for name, tally in outcome.events.items()}
    products = {name: outcome.bit_errors.long() * bit_errors for name, bit_errors in outcome.stages.items()}
    overlaps = {name: (int(each.count_nonzero()), int(each.sum())) for name, each in products.items()}
    # Read last: the sums above wait for the device.
    seconds = time.perf_counter() - began
    return Counts(len(outcome.bit_errors), errors, stages, events, seconds, overlaps)


def _sum_errors(bit_errors: Tensor) -> Errors:
    per_frame = bit_errors.long()
    return Errors(*torch.stack([per_frame.sign(), per_frame, per_frame.square()]).sum(-1).tolist())
