"""Rates and intervals, a row per series and point."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from torchtwr.errors import InputError
from torchtwr.simulation.counts import Errors
from torchtwr.simulation.folder import COUNTS
from torchtwr.simulation.gains import Gain, gains
from torchtwr.simulation.plan import Curve, Plan, PointKey
from torchtwr.simulation.points import Point, replay
from torchtwr.simulation.statistics import ber_interval, fer_interval
from torchtwr.simulation.store import read_blocks, read_plans


@dataclass(frozen=True)
class Row:
    """A line of results.csv."""

    curve: str
    axis: str
    db: float
    frames: int
    frame_errors: int
    bits: int
    bit_errors: int
    ber: float
    ber_low: float
    ber_high: float
    fer: float
    fer_low: float
    fer_high: float
    seconds: float
    finished: bool
    events: dict[str, int]


@dataclass(frozen=True)
class Series:
    """A curve, or one of its earlier stages. Rows go by rising dB."""

    name: str
    curve: Curve
    stage: str | None
    rows: list[Row]


@dataclass(frozen=True)
class Results:
    plan: Plan
    series: list[Series]
    gains: Sequence[Gain] = ()

    @property
    def rows(self) -> list[Row]:
        return [row for series in self.series for row in series.rows]


def read_results(folder: Path) -> Results:
    """The results of the folder's latest run, from its stored counts alone."""
    return summarise(*read_run(folder))


def read_run(folder: Path) -> tuple[Plan, dict[PointKey, Point]]:
    if not (folder / COUNTS).is_file():
        raise InputError(f"{folder} is no run's folder: it has no {COUNTS}.")
    plans = list(read_plans(folder / COUNTS))
    if not plans:
        raise InputError(f"{folder / COUNTS} holds no run.")
    return plans[-1], replay(plans[-1], read_blocks(folder / COUNTS))


def series_name(curve: str, stage: str | None) -> str:
    return f"{curve} ({stage})" if stage else curve


def summarise(plan: Plan, points: Mapping[PointKey, Point]) -> Results:
    series = []
    for curve in plan.curves:
        rows: dict[str | None, list[Row]] = {}
        for db in sorted(curve.stops):
            point = points[curve.key(db)]
            if point.counts.frames == 0:
                continue
            for stage, errors in [(None, point.counts.errors), *point.counts.stages.items()]:
                events = {} if stage else point.counts.events
                name = series_name(curve.name, stage)
                rows.setdefault(stage, []).append(_row(name, plan.axis, point, errors, events))
        series += [Series(found[0].curve, curve, stage, found) for stage, found in rows.items()]
    return Results(plan, series, gains(plan, points))


def _row(name: str, axis: str, point: Point, errors: Errors, events: dict[str, int]) -> Row:
    frames, bits_per_frame = point.counts.frames, point.curve.bits_per_frame
    ber_low, ber_high = ber_interval(errors, frames, bits_per_frame)
    fer_low, fer_high = fer_interval(errors.frames, frames)
    return Row(
        curve=name,
        axis=axis,
        db=point.db,
        frames=frames,
        frame_errors=errors.frames,
        bits=frames * bits_per_frame,
        bit_errors=errors.bits,
        ber=errors.bits / (frames * bits_per_frame),
        ber_low=ber_low,
        ber_high=ber_high,
        fer=errors.frames / frames,
        fer_low=fer_low,
        fer_high=fer_high,
        seconds=round(point.counts.seconds, 6),
        finished=point.finished,
        events=events,
    )
