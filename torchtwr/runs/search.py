"""A sweep that places its own points, from the top of the waterfall to just below a target.

Each choice depends only on counts, so a search goes the same way on any threads, and after any interruption.
"""

import math
from bisect import insort
from collections import defaultdict
from collections.abc import Generator, Iterable
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

from torchtwr.measure.counts import Counts
from torchtwr.measure.crossings import MIN_FRAME_ERRORS, Rate, find_bracket, required_snr
from torchtwr.reports.contents import Row, Target
from torchtwr.runs.plan import Plan, PlannedCurve, PointKey, Stop
from torchtwr.runs.points import Point
from torchtwr.runs.store import Block

# Places are whole ticks of 0.05 dB.
_PER_DB = 20
_STEPS = (1, 2, 3, 4, 5, 10, 15, 20, 30, 40, 60, 80)
_LOWEST, _HIGHEST = -50 * _PER_DB, 100 * _PER_DB
_FIRST_STEP = 5
_TOP_FER = 0.5
_DECADES_A_STEP, _DECADES_LAST_STEP, _DECADES_BELOW = 0.8, 1.1, 0.15
_WIDEST_BRACKET = 1.5  # decades
_FLOOR_TICKS = 10 * _PER_DB  # a rate that has not halved over so many is an error floor
# The error of interpolation may add so many dB to the interval of the SNR needed, or so large a share of it.
_DOUBT_DB, _DOUBT_SHARE = 0.02, 0.4
_MAX_REFINEMENTS = 4


class _Visit(NamedTuple):
    tick: int
    is_probe: bool = False  # one block, which the reports leave out


def target_stop(stop: Stop, target: Target) -> Stop:
    """No point needs more frames than one a little below the target. A FER is taken as ten times the BER."""
    if stop.frame_errors is None:
        return stop
    errors = max(2 * stop.frame_errors / (10 if target.metric == "ber" else 1), 2 * MIN_FRAME_ERRORS)
    return Stop(stop.frame_errors, min(stop.max_frames, round(min(errors / target.level, 2**62))))


def _top(start: int) -> Generator[_Visit, Counts, int | None]:
    """The last place at which half of the frames fail, by doubling steps and then bisection."""
    failing = working = None
    tick, step = start, 4 * _FIRST_STEP
    while failing is None or working is None or working - failing > _FIRST_STEP:
        if not _LOWEST <= tick <= _HIGHEST:
            return None
        counts = yield _Visit(tick, is_probe=True)
        if counts.errors.frames >= _TOP_FER * counts.frames:
            failing, tick = tick, tick + step
        else:
            working, tick = tick, tick - step
        step *= 2
        if failing is not None and working is not None:
            tick = (failing + working) // 2
    return failing


def _places(start: int, target: Target, bits: int, enough: int) -> Generator[_Visit, Counts, None]:
    """enough: the frame errors that the point below the target should have."""
    heights: dict[int, float] = {}  # decades above the target
    errors: dict[int, int] = {}
    fers: dict[int, float] = {}
    rates: list[Rate] = []

    def visit(tick: int) -> Generator[_Visit, Counts, float]:
        counts = yield _Visit(tick)
        insort(rates, Row.of("", "", tick / _PER_DB, counts, "", bits).as_rate(target.metric))
        wrong = counts.errors.bits / bits if target.metric == "ber" else counts.errors.frames
        errors[tick], fers[tick] = counts.errors.frames, counts.errors.frames / counts.frames
        heights[tick] = math.log10(wrong / counts.frames / target.level) if wrong else -math.inf
        return heights[tick]

    top = yield from _top(start)
    above, step = start if top is None else top, _FIRST_STEP
    while (yield from visit(above)) <= 0:
        above, step = above - step, 2 * step
        if above < _LOWEST:
            return

    while not (reached := [tick for tick in heights if tick > above]):
        if (tick := above + step) > _HIGHEST:
            return
        if (height := (yield from visit(tick))) > 0:
            if any(old <= tick - _FLOOR_TICKS and heights[old] < height + math.log10(2) for old in heights):
                return
            above, step = tick, _next_step(step, fers[above], fers[tick], height)

    # A step may have gone so far that it says little of where the target lies.
    below = min(reached)
    while below - above > 1 and (errors[below] < enough or heights[above] - heights[below] > _WIDEST_BRACKET):
        middle = (above + below) // 2
        above, below = (middle, below) if (yield from visit(middle)) > 0 else (above, middle)

    for _ in range(_MAX_REFINEMENTS):
        further = _refinement(rates, target.level)
        if further is None or further in heights or not _LOWEST <= further <= _HIGHEST:
            return
        yield from visit(further)


def _refinement(rates: list[Rate], level: float) -> int | None:
    """A place that the interval of the SNR needed still lacks."""
    bracket, needed = find_bracket(rates, level), required_snr(rates, level)
    if bracket is None or needed is None:
        return None
    # Each end of the interval should lie between two points, not beyond the last.
    reach = 2 * (needed.db - needed.low)
    if all(rate.low <= level for rate in rates):
        return math.floor((needed.db - reach) * _PER_DB)
    if all(rate.high >= level for rate in rates):
        return math.ceil((needed.db + reach) * _PER_DB)
    bracket = bracket.with_unseen()
    doubt_db = bracket.crossing(level, 1) - bracket.crossing(level, -1)
    if doubt_db <= max(_DOUBT_DB, _DOUBT_SHARE * (needed.high - needed.low)):
        return None
    first = round(bracket.left.db * _PER_DB) + 1
    last = round(bracket.right.db * _PER_DB) - 1
    return min(max(round(needed.db * _PER_DB), first), last)


def _next_step(step: int, fer_before: float, fer: float, height: float) -> int:
    """After a step to `height` decades above the target. A waterfall is nearly straight on a probit scale."""

    def probit(rate: float) -> float:
        return NormalDist().inv_cdf(min(rate, 0.999))

    def ticks(decades: float) -> float:
        slope = max(probit(fer_before) - probit(fer), 1e-6) / step
        return (probit(fer) - probit(fer / 10**decades)) / slope

    rest, longest = height + _DECADES_BELOW, min(2 * step + 1, _STEPS[-1])
    if rest <= _DECADES_LAST_STEP and ticks(rest) <= longest:
        return math.ceil(ticks(rest))  # the costliest points: one below, and none just above
    return max(each for each in _STEPS if each == 1 or each <= min(ticks(_DECADES_A_STEP), longest))


class Search:
    """The searches of a plan's curves. Each starts at its curve's lowest point, and takes that one's rule."""

    def __init__(self, asked: Plan, stored: Iterable[Block]) -> None:
        assert asked.target is not None
        self._asked, self._target = asked, asked.target
        self.points: dict[PointKey, Point] = {}  # without the probes
        self._blocks: dict[PointKey, list[Block]] = defaultdict(list)
        # Curves that differ only in name share their points.
        curves = {curve.fingerprint: curve for curve in reversed(asked.curves) if curve.stops}
        for block in stored:
            if block.key.fingerprint in curves and block.key.seed == curves[block.key.fingerprint].seed:
                self._blocks[block.key].append(block)
        self._walks = [self._walk(curve) for curve in reversed(curves.values())]

    def remember(self, block: Block) -> None:
        """A probe's block is the first of a point that is placed there later."""
        if block.number == 0:
            self._blocks[block.key].append(block)

    def next_points(self) -> list[Point]:
        """What each search waits for, once those of the last call are finished. Empty at the end."""
        return [point for walk in self._walks if (point := next(walk, None))]

    @property
    def plan(self) -> Plan:
        """What was asked for, with the points that are placed so far."""
        placed: dict[str, dict[float, Stop]] = defaultdict(dict)
        for key, point in self.points.items():
            placed[key.fingerprint][key.db] = point.stop
        curves = [
            replace(each, stops=each.stops and dict(placed[each.fingerprint])) for each in self._asked.curves
        ]
        return replace(self._asked, curves=curves)

    def _walk(self, curve: PlannedCurve) -> Generator[Point, None, None]:
        start, stop = min(curve.stops.items())
        probe = Stop(None, min(curve.block_frames, stop.max_frames))
        enough = min(MIN_FRAME_ERRORS, stop.frame_errors or MIN_FRAME_ERRORS)
        first = min(max(round(start * _PER_DB), _LOWEST), _HIGHEST)
        places = _places(first, self._target, curve.bits_per_frame, enough)
        visit = next(places)
        while True:
            db = visit.tick / _PER_DB
            point = Point(replace(curve, stops={db: probe if visit.is_probe else stop}), db)
            for block in self._blocks[point.key]:
                point.offer(block)
            if not visit.is_probe:
                self.points[point.key] = point
            if not point.finished:
                yield point
            try:
                visit = places.send(point.counts)
            except StopIteration:
                return
