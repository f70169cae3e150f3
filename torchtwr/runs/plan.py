"""What a run sets out to count: its curves, their points, and when each point stops."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

from torchtwr.analysis.marks import Line, Mark
from torchtwr.reports.contents import Target
from torchtwr.specs.expansion import Shown


class PointKey(NamedTuple):
    """Counts under one key come from one sequence of frames."""

    fingerprint: str
    seed: int
    db: float


class Stop(NamedTuple):
    """Stop after the first block that reaches `frame_errors` (None: never), or at exactly `max_frames`."""

    frame_errors: int | None
    max_frames: int


Bound = TypeVar("Bound", Line, Mark)


@dataclass(frozen=True)
class PlannedCurve:
    name: str
    fingerprint: str
    seed: int
    block_frames: int
    bits_per_frame: int
    settings: dict[str, str]
    stops: dict[float, Stop]  # by dB
    revision: int = 1  # tells apart the definitions that one name has had in a folder
    lines: list[Line] = field(default_factory=list)
    marks: list[Mark] = field(default_factory=list)
    label: str = ""
    family: str = ""  # the curve that this is one value of
    values: dict[str, Shown] = field(default_factory=dict)  # of the swept keys

    def key(self, db: float) -> PointKey:
        return PointKey(self.fingerprint, self.seed, db)


@dataclass(frozen=True)
class Plan:
    name: str
    title: str
    axis: str
    count: str
    experiment_file: str  # what the run was built from, relative to its folder; or empty
    curves: list[PlannedCurve]
    target: Target | None = None

    @property
    def lines(self) -> list[Line]:
        return _distinct([(curve.name, line) for curve in self.curves for line in curve.lines])

    @property
    def marks(self) -> list[Mark]:
        return _distinct([(curve.name, mark) for curve in self.curves for mark in curve.marks])

    def continuing(self, earlier: Iterable["Plan"]) -> "Plan":
        """This plan with the points that earlier plans had for the same curves; empty curves are left out."""
        past = [curve for plan in earlier for curve in plan.curves]
        asked = {curve.key(db): stop for curve in self.curves for db, stop in curve.stops.items()}
        curves = [_continued(curve, past, asked) for curve in self.curves]
        return replace(self, curves=[curve for curve in curves if curve.stops])

    def with_superseded(self, earlier: Iterable["Plan"]) -> "Plan":
        """This plan with the curves that it no longer has, each named for its revision, as "mine #1"."""
        current = {(curve.name, curve.revision) for curve in self.curves}
        alike = (plan for plan in earlier if (plan.axis, plan.count) == (self.axis, self.count))
        past = {(curve.name, curve.revision): curve for plan in alike for curve in plan.curves}
        curves = [
            replace(curve, name=f"{name} #{revision}", label="", family="", values={})
            for (name, revision), curve in past.items()
            if (name, revision) not in current
        ]
        return replace(self, curves=[*self.curves, *curves])


def _distinct(owned: list[tuple[str, Bound]]) -> list[Bound]:
    """Equal bounds once. Those that differ under one name also get the names of their curves."""
    result: list[Bound] = []
    for _, bound in owned:
        owners = [curve for curve, other in owned if _same(other, bound)]
        if len(owners) < sum(other.name == bound.name for _, other in owned):
            bound = bound._replace(name=f"{bound.name} ({', '.join(owners)})")
        if all(kept.name != bound.name for kept in result):
            result.append(bound)
    return result


def _same(one: Bound, other: Bound) -> bool:
    """Marks are estimates, so two labelings give one cut-set bound only to within their accuracy."""
    if isinstance(one, Mark) and one.db is not None and other.db is not None:
        return one.name == other.name and abs(one.db - other.db) < 0.02
    return one == other


def _continued(curve: PlannedCurve, past: list[PlannedCurve], asked: dict[PointKey, Stop]) -> PlannedCurve:
    namesakes = [old for old in past if old.name == curve.name]
    same = [old for old in namesakes if (old.fingerprint, old.seed) == (curve.fingerprint, curve.seed)]
    # Curves that differ only in name share their points, and the latest rule holds for all of them.
    stops = {db: asked.get(curve.key(db), stop) for each in (*same, curve) for db, stop in each.stops.items()}
    revision = same[0].revision if same else 1 + max((old.revision for old in namesakes), default=0)
    return replace(curve, stops=dict(sorted(stops.items())), revision=revision)
