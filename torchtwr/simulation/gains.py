"""The gain in dB of a curve over the rivals that ran on its frames.

A series reaches a level between two points, by interpolation of log rate against dB. The interval is
from the delta method, with the covariance of the two series at each point, which pairing makes large.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

from torchtwr.simulation.counts import Counts, Errors
from torchtwr.simulation.plan import Plan, PointKey
from torchtwr.simulation.points import Point

RIVALS = ("unweighted", "exact", "constant")
LEVELS = [10.0**-power for power in range(1, 10)]
# With fewer the logarithm of a rate is far from Gaussian.
FEWEST_FRAME_ERRORS = 10
Z_95 = 1.959964


class Gain(NamedTuple):
    """A line of gains.csv. A positive gain means that the curve needs less power than the rival."""

    curve: str
    over: str
    metric: str
    level: float
    gain_db: float
    gain_low: float
    gain_high: float


def gains(plan: Plan, points: Mapping[PointKey, Point]) -> list[Gain]:
    found = []
    for curve in plan.curves:
        counts = {db: points[curve.key(db)].counts for db in sorted(curve.stops)}
        for rival in RIVALS:
            paired = {db: each for db, each in counts.items() if rival in each.overlaps}
            for metric, size in (("ber", curve.bits_per_frame), ("fer", 1)):
                at_levels = paired_gains(paired, rival, metric, size)
                found += [Gain(curve.name, rival, metric, *each) for each in at_levels]
    return found


def paired_gains(
    counts: Mapping[float, Counts], rival: str, metric: str, size: int
) -> Iterator[tuple[float, float, float, float]]:
    """Level, gain and 95% interval, for each power of ten that both series pass.

    size: the most errors that a frame can have in the metric.
    """
    for level in LEVELS:
        own, other = (_crossing(counts, stage, metric, level * size) for stage in (None, rival))
        if own is None or other is None:
            continue
        slopes: dict[float, list[float]] = defaultdict(lambda: [0.0, 0.0])
        for series, (_, sensitivities) in enumerate((own, other)):
            for db, sensitivity in sensitivities.items():
                slopes[db][series] = sensitivity if series else -sensitivity
        variance = sum(_variance(counts[db], rival, metric, *pair) for db, pair in slopes.items())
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
        if errors.frames >= FEWEST_FRAME_ERRORS:
            heights.append((db, math.log(_sums(errors, metric)[0] / each.frames / per_frame)))
    for (left, above), (right, below) in pairwise(heights):
        if above >= 0 > below:
            fall = above - below
            run = (right - left) / fall
            return left + run * above, {left: -run * below / fall, right: run * above / fall}
    return None


def _variance(counts: Counts, rival: str, metric: str, own_slope: float, rival_slope: float) -> float:
    """Of own_slope * ln(own rate) + rival_slope * ln(the rival's rate)."""
    own, own_squares = _sums(counts.errors, metric)
    other, other_squares = _sums(counts.stages[rival], metric)
    products = counts.overlaps[rival][metric == "ber"]
    a, b = own_slope / max(own, 1), rival_slope / max(other, 1)
    second_moment = a * a * own_squares + 2 * a * b * products + b * b * other_squares
    return second_moment - (own_slope + rival_slope) ** 2 / counts.frames
