"""The bounds that a run's curves ask for, and their place in its plan."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from torchtwr._util.errors import InputError
from torchtwr._util.progress import slow_step
from torchtwr.analysis.marks import Line, Mark
from torchtwr.link.link import Link
from torchtwr.runs.plan import Plan, PlannedCurve


@dataclass(frozen=True)
class AskedBounds:
    """One that does not apply is refused at once."""

    link: Link
    count: str
    union: bool
    capacity: bool

    def __post_init__(self) -> None:
        if not self.union and not self.capacity:
            return
        from torchtwr.analysis import bounds  # slow to import

        key = "union_bound"
        try:
            if self.union:
                bounds.require_union(self.link, self.count)
            key = "capacity_bounds"
            if self.capacity:
                bounds.require_rates(self.link)
        except InputError as error:
            raise InputError(f"{error} Remove {key}.") from None


@slow_step("Computing the bounds")
def add_bounds(asked: Mapping[str, AskedBounds], plan: Plan, earlier: Sequence[Plan]) -> Plan:
    """Those that earlier plans or other curves hold are not computed again."""
    stored = [curve for each in earlier for curve in each.curves]
    links = {name: each.link.fingerprint for name, each in asked.items() if each.union or each.capacity}
    curves: list[PlannedCurve] = []
    for curve in plan.curves:
        wanted = asked[curve.name]
        known = [old for old in stored if old.fingerprint == curve.fingerprint]
        known += [other for other in curves if links.get(other.name) == links.get(curve.name)]
        lines = _lines(wanted.link, list(curve.stops), known) if wanted.union else []
        marks = _marks(wanted.link, known) if wanted.capacity else []
        curves.append(replace(curve, lines=lines, marks=marks))
        for name in (mark.name for mark in marks if mark.db is None):
            warnings.warn(f"Curve {curve.name!r}: no SNR reaches its {name}.", stacklevel=1)
    return replace(plan, curves=curves)


def _lines(link: Link, points: list[float], known: Sequence[PlannedCurve]) -> list[Line]:
    from torchtwr.analysis import bounds

    db = bounds.line_points(points)
    found = [line for curve in known for line in curve.lines if line.db == db]
    return found[:1] or [Line("union bound", "fer", db, bounds.union_bound(link, db).tolist())]


def _marks(link: Link, known: Sequence[PlannedCurve]) -> list[Mark]:
    from torchtwr.analysis import bounds

    found = next((curve.marks for curve in known if curve.marks), None)
    return found or bounds.capacity_marks(link, bounds.rates_of(link))
