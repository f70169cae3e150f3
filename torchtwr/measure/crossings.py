"""Where a measured curve falls through a level. docs/running.md gives the method and its coverage.

Rates are taken on a probit scale, on which a waterfall is nearly straight. What bend remains between two
points is read from the slopes to their neighbours, and the interval allows for much more of it.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from statistics import NormalDist
from typing import NamedTuple

# With fewer a rate is too noisy to give a slope, and its logarithm is far from Gaussian.
MIN_FRAME_ERRORS = 10
# Of bends, which are log odds of the way from one point to the next.
_MAX_BEND, _MAX_DOUBT = 1.0, 10.0
# An error floor bends a curve more sharply than its slopes show.
_DOUBT_PER_BEND = 3.0


class Rate(NamedTuple):
    """A point of a curve, with its 95% interval."""

    db: float
    rate: float
    low: float
    high: float
    frame_errors: int
    frames: int


class Required(NamedTuple):
    """The SNR at which a curve reaches a level, with its 95% interval."""

    db: float
    low: float
    high: float


class Bracket(NamedTuple):
    """Two neighbouring points, and the curve between them.

    Where a straight line has fallen by the share t, the curve has too at the share u of the way, with
    logit(u) = logit(t) + bend. To first order the bend is half the change in the logarithm of the slope.
    """

    left: Rate
    right: Rate
    bend: float
    earlier: float  # how much less the bend may be
    later: float  # and how much more
    unseen_floor: float = 0.0  # how much less again, if an error floor begins between the two
    unseen_plateau: float = 0.0  # and how much more, if the BER stays level for a part of the way

    def db_at(self, fallen: float, doubt: float = 0) -> float:
        """doubt: from −1, for the earliest place that the bend allows, to 1 for the latest."""
        weighted = fallen * math.exp(self.bend + doubt * (self.later if doubt > 0 else self.earlier))
        return self.left.db + (self.right.db - self.left.db) * weighted / (weighted + (1 - fallen))

    def fallen_at(self, level: float) -> float:
        fallen = (_height(self.left) - _probit(level)) / (_height(self.left) - _height(self.right))
        return max(fallen, 0.0)  # a level may lie above the height that is given to a rate of 1

    def crossing(self, level: float, doubt: float = 0) -> float:
        return self.db_at(self.fallen_at(level), doubt)

    def with_unseen(self) -> "Bracket":
        earlier = self.earlier + self.unseen_floor
        later = self.later + self.unseen_plateau
        return Bracket(self.left, self.right, self.bend, earlier, later)


def find_bracket(points: Sequence[Rate], level: float) -> Bracket | None:
    """Of points by rising dB, the two with errors between which the rate falls through the level.

    Noise can carry close points through it several times. The first of those times would read low.
    """
    falls = []
    for left, right in pairwise(point for point in points if point.frame_errors):
        if left.rate >= level >= right.rate and _height(left) > _height(right):
            falls.append((left, right))
        if falls and right.high < level:
            break
    return bracket_of(points, *falls[len(falls) // 2]) if falls else None


def find_sloped_bracket(points: Sequence[Rate], level: float) -> Bracket | None:
    """For the delta method, which needs the slope: points too close for one give way to outer ones."""
    bracket = find_bracket(points, level)
    if bracket is None:
        return None
    left, right = bracket.left, bracket.right
    before = [point for point in points if point.db < left.db and point.rate > level]
    after = [point for point in reversed(points) if point.db > right.db and 0 < point.rate < level]
    while (before or after) and not _are_apart(left, right):
        left = before.pop() if before else left
        right = after.pop() if after else right
    return bracket_of(points, left, right)


def bracket_of(points: Sequence[Rate], left: Rate, right: Rate) -> Bracket:
    """The factors here are chosen for the coverage that tests/runs/test_required.py measures."""
    width = right.db - left.db
    fall = _height(left) - _height(right)
    if fall <= 0:
        return Bracket(left, right, 0.0, _MAX_DOUBT, _MAX_DOUBT)
    # A slope over a much shorter step would be mostly noise.
    before = [point for point in reversed(points) if point.db <= left.db - width / 4]
    after = [point for point in points if point.db >= right.db + width / 4]
    from_left = [_bend(point, left, right, width) for point in _first_precise(before)]
    from_right = [_bend(left, right, point, width) for point in _first_precise(after)]
    bends = from_left + from_right
    # The smaller of two bends that agree, so that a floor beyond the bracket does not move the estimate.
    bend = min(bends, key=abs) if bends and min(bends) * max(bends) > 0 else 0.0
    bend = min(max(bend, -_MAX_BEND), _MAX_BEND)

    smooth = width / 10 + fall / 32  # about twice the bend of uncoded BPSK
    sharp = 2 * (width + fall)  # leaves little of a wide or deep bracket out
    if len(bends) == 2:  # a curve that bends one way stays on one side of the straight line
        earlier = bend - _DOUBT_PER_BEND * min(0, *bends)
        later = _DOUBT_PER_BEND * max(0, *bends) - bend
    elif bends:
        earlier = later = (_DOUBT_PER_BEND - 1) * abs(bends[0]) + smooth / 4
    else:
        earlier = later = smooth
    if left.rate == 1:  # the waterfall may begin anywhere further on
        later += sharp

    flattening = -min([0, *bends])
    floor = 20 * flattening**2 if bends else sharp
    if not from_right:
        floor += _DOUBT_PER_BEND * flattening  # it may be the beginning of a knee
        for point in after[:1]:  # even without errors it shows how fast the curve goes on falling
            least_bend = _bend(left, right, point._replace(rate=point.high), width)
            floor = min(floor, -_DOUBT_PER_BEND * min(least_bend, 0))
    fer = left.frame_errors / left.frames
    plateau = sharp * fer if left.rate < fer and not from_left else 0  # a BER is level while most frames fail
    doubts = (min(each, _MAX_DOUBT) for each in (earlier, later, floor, plateau))
    return Bracket(left, right, bend, *doubts)


def _first_precise(points: Sequence[Rate]) -> list[Rate]:
    return [point for point in points if point.frame_errors >= MIN_FRAME_ERRORS and point.rate < 1][:1]


def _bend(first: Rate, second: Rate, third: Rate, width: float) -> float:
    """Over `width` dB, from the slopes between three points. A step that does not fall is all but flat."""
    slope_before = max(_slope(first, second), 1e-9)
    slope_after = max(_slope(second, third), 1e-9)
    return math.log(slope_after / slope_before) * width / (third.db - first.db)


def sensitivities(points: Sequence[Rate], bracket: Bracket, level: float) -> dict[float, float]:
    """By dB, the derivative of the crossing by the logarithm of that point's rate."""
    step = -1e-7
    slopes = {}
    for point in points:
        moved = {each.db: each for each in points}
        moved[point.db] = point._replace(rate=point.rate * math.exp(step) if point.rate < 1 else 1)
        again = bracket_of(list(moved.values()), moved[bracket.left.db], moved[bracket.right.db])
        slopes[point.db] = (again.crossing(level) - bracket.crossing(level)) / step
    return slopes


def required_snr(points: Sequence[Rate], level: float) -> Required | None:
    """The interval holds the SNRs at which the band round the curve holds the level."""
    bracket = find_bracket(points, level)
    if bracket is None:
        return None
    db = bracket.crossing(level)
    low = _interval_end(points, bracket, level, side=-1)
    high = _interval_end(points, bracket, level, side=1)
    return Required(db, min(low, db), max(high, db))


def _interval_end(points: Sequence[Rate], bracket: Bracket, level: float, side: int) -> float:
    """The band leaves the level just before the first point whose own interval does. side: -1 or 1."""
    measured = [point for point in points if point.frame_errors][::side]
    start = measured.index(bracket.left if side > 0 else bracket.right)
    for inner, outer in pairwise(measured[start:]):
        if side * (_probit(level) - _height(outer)) > _margin(outer, side):
            left, right = sorted((inner, outer))
            fallen = _band_crossing(left, right, level, side)
            return bracket_of(points, left, right).with_unseen().db_at(fallen, side)
    # No point lies clear of the level, so the end is beyond the last one, by the delta method.
    end = measured[-1]
    fallen = bracket.fallen_at(level)
    margin = math.hypot((1 - fallen) * _margin(bracket.left, side), fallen * _margin(bracket.right, side))
    slope = min(_slope(bracket.left, bracket.right), _slope_at_end(measured[::-1]))
    beyond = bracket.with_unseen().crossing(level, side) + side * margin / slope
    return side * max(side * beyond, side * end.db)


def _slope_at_end(inwards: Sequence[Rate]) -> float:
    """From the nearest point that is clearly apart from the first, or else from the furthest."""
    end = inwards[0]
    falling = [point for point in inwards[1:] if _slope(point, end) > 0]
    for point in falling:
        if _are_apart(point, end):
            return _slope(point, end)
    return _slope(falling[-1], end) if falling else math.inf


def _band_crossing(left: Rate, right: Rate, level: float, side: int) -> float:
    """The share of the way at which an edge of the straight band meets the level, as in Fieller's method."""
    from scipy.optimize import brentq  # slow to import

    def edge(share: float) -> float:
        middle = (1 - share) * _height(left) + share * _height(right)
        margin = math.hypot((1 - share) * _margin(left, side), share * _margin(right, side))
        return middle + side * margin - _probit(level)

    if edge(0) * edge(1) > 0:  # by rounding, or where the curve rises
        return (1 + side) / 2
    return float(brentq(edge, 0, 1))


def _are_apart(one: Rate, other: Rate) -> bool:
    """Whether the slope between them is known to within about a half."""
    return abs(_height(one) - _height(other)) > 2 * math.hypot(_margin(one, 1), _margin(other, 1))


def _slope(one: Rate, other: Rate) -> float:
    """Positive where the curve falls."""
    return (_height(one) - _height(other)) / (other.db - one.db)


def _margin(point: Rate, side: int) -> float:
    return abs(_probit(point.high if side > 0 else point.low) - _height(point))


def _height(point: Rate) -> float:
    """A point without a right frame is given half of one."""
    if point.rate == 1:
        return _probit(1 - 0.5 / (point.frames + 1))
    return _probit(point.rate)


def _probit(rate: float) -> float:
    return NormalDist().inv_cdf(min(max(rate, 1e-300), 1 - 1e-16))
