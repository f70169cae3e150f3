"""A point of a curve: the stopping rule, applied to blocks in their order."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from torchtwr.measure.counts import Counts
from torchtwr.runs.plan import Plan, PlannedCurve, PointKey, Stop
from torchtwr.runs.store import Block


@dataclass(eq=False)
class Point:
    """Stored and fresh blocks go through the same `offer`, so a resumed run counts as an unbroken one."""

    curve: PlannedCurve
    db: float
    counts: Counts = field(default_factory=Counts)
    head: Counts = field(default_factory=Counts)  # the longest known beginning of the next block

    @property
    def key(self) -> PointKey:
        return self.curve.key(self.db)

    @property
    def stop(self) -> Stop:
        return self.curve.stops[self.db]

    @property
    def finished(self) -> bool:
        frame_errors, max_frames = self.stop
        has_errors = frame_errors is not None and self.counts.errors.frames >= frame_errors
        return has_errors or self.counts.frames >= max_frames

    @property
    def progress(self) -> float:
        """From 0 to 1, by whichever limit is nearer."""
        frame_errors, max_frames = self.stop
        by_errors = self.counts.errors.frames / frame_errors if frame_errors else 0.0
        return min(1.0, max(by_errors, self.counts.frames / max_frames))

    @property
    def next_block(self) -> int:
        return self.counts.frames // self.curve.block_frames

    def frames_in(self, block: int) -> int:
        """How many frames of this block lie within `max_frames`."""
        size = self.curve.block_frames
        return max(0, min(size, self.stop.max_frames - block * size))

    def offer(self, block: Block) -> None:
        """Count the block if it is the one that is due, at the length that is due."""
        if self.finished or block.number != self.next_block:
            return
        due = self.frames_in(block.number)
        if block.counts.frames == due:
            self.counts, self.head = self.counts + block.counts, Counts()
        elif self.head.frames < block.counts.frames < due:
            self.head = block.counts


def replay(plan: Plan, blocks: Iterable[Block]) -> dict[PointKey, Point]:
    """The plan's points after the stored blocks. Curves that differ only in name share their points."""
    points: dict[PointKey, Point] = {}
    for curve in plan.curves:
        for db in curve.stops:
            points.setdefault(curve.key(db), Point(curve, db))
    for block in blocks:
        if block.key in points:
            points[block.key].offer(block)
    return points
