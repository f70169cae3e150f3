"""Dealing out the blocks that points still lack, and putting the results back in order."""

from collections.abc import Iterator, Sequence

from torchtwr.measure.counts import Counts
from torchtwr.runs.points import Point
from torchtwr.runs.store import Block
from torchtwr.runs.workers import Job, JobQueue

# Per thread. Spare jobs keep the threads busy while results are stored.
_JOBS_OUT = 3
_MAX_EARLY_BLOCKS = 16


def missing_blocks(points: Sequence[Point], queue: JobQueue, threads: int) -> Iterator[tuple[Point, Block]]:
    """The blocks that the points need, each point's in order. `threads` serve the queue, in all processes.

    The caller offers each block to its point before it asks for the next. A slow block holds back only the
    later results of its own point, and no worker. When the blocks end, no job is running.
    """
    by_key = {point.key: point for point in points}
    early: dict[Point, dict[int, Counts]] = {point: {} for point in points}
    jobs, out = _jobs(points), 0
    while True:
        has_room = sum(map(len, early.values())) < _MAX_EARLY_BLOCKS * threads
        while has_room and out <= _JOBS_OUT * (threads - 1) and (job := next(jobs, None)):
            queue.submit(job)
            out += 1
        if out == 0:
            return
        job, counts = next(queue.results())
        out -= 1
        point = by_key[job.key]
        early[point][job.block] = counts
        while not point.finished and (number := point.next_block) in early[point]:
            yield point, Block(point.key, number, point.head + early[point].pop(number))
        if point.finished:
            queue.drop(point.key)
            early[point].clear()


def _jobs(points: Sequence[Point]) -> Iterator[Job]:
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
        stored = point.head.frames if block == point.next_block else 0
        yield Job(point.key, block, stored, point.frames_in(block))
