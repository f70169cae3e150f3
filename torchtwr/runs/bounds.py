"""The bounds that a run's curves ask for, and their place in its plan."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

from torchtwr._util.errors import InputError
from torchtwr._util.progress import slow_step
from torchtwr.analysis.marks import Line, Mark
from torchtwr.link.link import Link
from torchtwr.runs.curves import Curve
from torchtwr.runs.plan import Plan, PlannedCurve


def require_bounds(curve: Curve, link: Link, count: str) -> None:
    """One that does not apply is refused at once."""
    if not curve.union_bound and not curve.capacity_bounds:
        return
    from torchtwr.analysis import bounds  # slow to import

    key = "union_bound"
    try:
        if curve.union_bound:
            bounds.require_union(link, count)
        key = "capacity_bounds"
        if curve.capacity_bounds:
            bounds.require_rates(link)
    except InputError as error:
        raise InputError(f"{error} Remove {key}.") from None


@slow_step("Computing the bounds")
def add_bounds(asked: Mapping[str, Curve], plan: Plan, earlier: Sequence[Plan]) -> Plan:
    """Those that earlier plans or other curves hold are not computed again."""
    stored = [curve for each in earlier for curve in each.curves]
    curves = {curve.name: curve for curve in plan.curves}
    on_link: dict[str, list[PlannedCurve]] = {}
    for name, curve in curves.items():
        wanted = asked[name]
        if wanted.link is None or not (wanted.union_bound or wanted.capacity_bounds):
            continue
        alike = on_link.setdefault(wanted.link.fingerprint, [])
        known = [old for old in stored if old.fingerprint == curve.fingerprint] + alike
        lines = _lines(wanted.link, list(curve.stops), known) if wanted.union_bound else []
        marks = _marks(wanted.link, known) if wanted.capacity_bounds else []
        curves[name] = replace(curve, lines=lines, marks=marks)
        alike.append(curves[name])
        for bound in (mark.name for mark in marks if mark.db is None):
            warnings.warn(f"Curve {name!r}: no SNR reaches its {bound}.", stacklevel=1)
    return replace(plan, curves=list(curves.values()))


def _lines(link: Link, points: list[float], known: Sequence[PlannedCurve]) -> list[Line]:
    from torchtwr.analysis import bounds

    db = bounds.line_points(points)
    found = [line for curve in known for line in curve.lines if line.db == db]
    return found[:1] or [Line("union bound", "fer", db, bounds.union_bound(link, db).tolist())]


def _marks(link: Link, known: Sequence[PlannedCurve]) -> list[Mark]:
    from torchtwr.analysis import bounds

    found = next((curve.marks for curve in known if curve.marks), None)
    return found or bounds.capacity_marks(link, bounds.rates_of(link))
