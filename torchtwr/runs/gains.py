"""The SNR at which a curve reaches a level, and its gain over the baselines that ran on its frames.

A series reaches a level between two points, by interpolation of log rate against dB. The interval is
from the delta method, with the covariance of the two series at each point, which pairing makes large.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from torchtwr.measure.counts import Counts, Errors
from torchtwr.reports.contents import Gain, Row
from torchtwr.runs.plan import Plan, PointKey
from torchtwr.runs.points import Point

LEVELS = [float(f"1e-{power}") for power in range(1, 10)]
# With fewer the logarithm of a rate is far from Gaussian.
MIN_FRAME_ERRORS = 10
Z_95 = 1.959964


def gains(plan: Plan, points: Mapping[PointKey, Point]) -> list[Gain]:
    found = []
    for curve in plan.curves:
        counts = {db: points[curve.key(db)].counts for db in sorted(curve.stops)}
        baselines = (name for each in counts.values() for name in each.overlaps if each.is_baseline(name))
        for baseline in dict.fromkeys(baselines):
            paired = {db: each for db, each in counts.items() if baseline in each.overlaps}
            timings = sum(paired.values(), Counts()).timings
            times = [
                1e3 * timings[name][1] / timings[name][0] if name in timings else None
                for name in ("", baseline)
            ]
            for metric, size in (("ber", curve.bits_per_frame), ("fer", 1)):
                at_levels = paired_gains(paired, baseline, metric, size)
                found += [Gain(curve.name, baseline, metric, *each, *times) for each in at_levels]
    return found


def paired_gains(
    counts: Mapping[float, Counts], baseline: str, metric: str, size: int
) -> Iterator[tuple[float, float, float, float]]:
    """Level, gain and 95% interval, for each power of ten that both series pass.

    size: the most errors that a frame can have in the metric.
    """
    for level in LEVELS:
        own, other = (_crossing(counts, stage, metric, level * size) for stage in (None, baseline))
        if own is None or other is None:
            continue
        slopes: dict[float, list[float]] = defaultdict(lambda: [0.0, 0.0])
        for series, (_, sensitivities) in enumerate((own, other)):
            for db, sensitivity in sensitivities.items():
                slopes[db][series] = sensitivity if series else -sensitivity
        variance = sum(_variance(counts[db], baseline, metric, *pair) for db, pair in slopes.items())
        gain, margin = other[0] - own[0], Z_95 * math.sqrt(max(variance, 0))
        yield level, gain, gain - margin, gain + margin


def _sums(errors: Errors, metric: str) -> tuple[int, int]:
    """The sum over frames of the errors, and of their squares."""
    return (errors.bits, errors.squares) if metric == "ber" else (errors.frames, errors.frames)


def _crossing(
    counts: Mapping[float, Counts], stage: str | None, metric: str, per_frame: float
) -> tuple[float, dict[float, float]] | None:
    """Where the errors per frame fall through a level, and its derivative by the log rate at either point."""
    heights = []
    for db, each in counts.items():
        errors = each.errors if stage is None else each.stages[stage]
        if errors.frames >= MIN_FRAME_ERRORS:
            heights.append((db, math.log(_sums(errors, metric)[0] / each.frames / per_frame)))
    return _falls_through_zero(heights)


def _falls_through_zero(heights: Sequence[tuple[float, float]]) -> tuple[float, dict[float, float]] | None:
    for (left, above), (right, below) in pairwise(heights):
        if above >= 0 >= below and above > below:
            fall = above - below
            run = (right - left) / fall
            return left + run * above, {left: -run * below / fall, right: run * above / fall}
    return None


class Required(NamedTuple):
    """The SNR at which a curve reaches a level, with its 95% interval."""

    db: float
    low: float
    high: float


def required(rows: Sequence[Row], metric: str, level: float) -> Required | None:
    """Each end of the interval comes from those ends of the two points' intervals, so few errors do too."""
    by_db = {row.db: row for row in rows if row.frame_errors}
    found = _falls_through_zero([(db, math.log(getattr(row, metric) / level)) for db, row in by_db.items()])
    if found is None:
        return None

    def margin(end: str) -> float:
        ratios = {db: getattr(by_db[db], f"{metric}_{end}") / getattr(by_db[db], metric) for db in found[1]}
        return math.hypot(*(slope * math.log(max(ratios[db], 1e-300)) for db, slope in found[1].items()))

    return Required(found[0], found[0] - margin("low"), found[0] + margin("high"))


def _variance(counts: Counts, baseline: str, metric: str, own_slope: float, baseline_slope: float) -> float:
    """Of own_slope * ln(own rate) + baseline_slope * ln(the baseline's rate)."""
    own, own_squares = _sums(counts.errors, metric)
    other, other_squares = _sums(counts.stages[baseline], metric)
    products = counts.overlaps[baseline][metric == "ber"]
    a, b = own_slope / max(own, 1), baseline_slope / max(other, 1)
    second_moment = a * a * own_squares + 2 * a * b * products + b * b * other_squares
    return second_moment - (own_slope + baseline_slope) ** 2 / counts.frames
