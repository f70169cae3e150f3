"""A curve's gain over the baselines that ran on its frames: the difference of the SNRs that they need.

The interval is from the delta method, with the covariance of the two series at each point, which pairing
makes large. The error of interpolation is added to it.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

from torchtwr.measure.counts import Counts, Errors
from torchtwr.measure.crossings import MIN_FRAME_ERRORS, Bracket, Rate, find_sloped_bracket, sensitivities
from torchtwr.reports.contents import Gain, Row
from torchtwr.runs.plan import Plan, PointKey
from torchtwr.runs.points import Point

LEVELS = [float(f"1e-{power}") for power in range(1, 10)]
Z_95 = 1.959964
_DOUBTS = [eighths / 8 for eighths in range(-8, 9)]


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
    own_rates = _rates(counts, "", metric, size)
    baseline_rates = _rates(counts, baseline, metric, size)
    for level in LEVELS:
        own = find_sloped_bracket(own_rates, level)
        other = find_sloped_bracket(baseline_rates, level)
        if own is None or other is None:
            continue
        own_slopes = sensitivities(own_rates, own, level)
        baseline_slopes = sensitivities(baseline_rates, other, level)
        variance = sum(
            _variance(each, baseline, metric, -own_slopes.get(db, 0), baseline_slopes.get(db, 0))
            for db, each in counts.items()
        )
        margin = Z_95 * math.sqrt(max(variance, 0))
        possible = _possible_gains(own, other, level)
        yield (
            level,
            other.crossing(level) - own.crossing(level),
            min(possible) - margin,
            max(possible) + margin,
        )


def _rates(counts: Mapping[float, Counts], series: str, metric: str, size: int) -> list[Rate]:
    rows = (Row.of("", "", db, each, series, size) for db, each in counts.items() if each.frames)
    return [row.as_rate(metric) for row in rows if row.frame_errors >= MIN_FRAME_ERRORS]


def _possible_gains(own: Bracket, other: Bracket, level: float) -> Sequence[float]:
    """Two series between the same points are taken to bend alike, so that most of that error cancels."""
    sign = 1 if (own.left.db, own.right.db) == (other.left.db, other.right.db) else -1
    return [other.crossing(level, doubt) - own.crossing(level, sign * doubt) for doubt in _DOUBTS]


def _sums(errors: Errors, metric: str) -> tuple[int, int]:
    """The sum over frames of the errors, and of their squares."""
    return (errors.bits, errors.squares) if metric == "ber" else (errors.frames, errors.frames)


def _variance(counts: Counts, baseline: str, metric: str, own_slope: float, baseline_slope: float) -> float:
    """Of own_slope * ln(own rate) + baseline_slope * ln(the baseline's rate)."""
    own, own_squares = _sums(counts.errors, metric)
    other, other_squares = _sums(counts.stages[baseline], metric)
    products = counts.overlaps[baseline][metric == "ber"]
    a, b = own_slope / max(own, 1), baseline_slope / max(other, 1)
    second_moment = a * a * own_squares + 2 * a * b * products + b * b * other_squares
    return second_moment - (own_slope + baseline_slope) ** 2 / counts.frames
