"""Rates and intervals, a row per series and point."""

from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

from torchtwr.errors import InputError, require_choice
from torchtwr.reports.contents import Gain, Report, Row, Series
from torchtwr.reports.table import result_records
from torchtwr.simulation.counts import Errors
from torchtwr.simulation.folder import COUNTS
from torchtwr.simulation.gains import Required, gains, required
from torchtwr.simulation.plan import Plan, PointKey
from torchtwr.simulation.points import Point, replay
from torchtwr.simulation.statistics import ber_interval, fer_interval
from torchtwr.simulation.store import read_blocks, read_plans

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Results(list[Row]):
    """The rows of results.csv, one for each series and point. `gains` has those of gains.csv.

    >>> from torchtwr import Link, Receiver, regular_code, simulate
    >>> link = Link(regular_code(96), users=1)
    >>> results = simulate(link, {"bp": Receiver(link)}, [1, 3], frames=1000)
    >>> results[0].fer > 0.1 > results[1].fer
    True
    >>> 2 < results.required_db("fer", 0.1)["bp"].db < 3
    True
    """

    def __init__(self, plan: Plan, series: Sequence[Series], gains: Sequence[Gain] = ()) -> None:
        super().__init__(row for each in series for row in each.rows)
        self.plan, self.series, self.gains = plan, series, gains

    @property
    def rows(self) -> list[Row]:
        return list(self)

    @property
    def report(self) -> Report:
        plan, settings = self.plan, {curve.name: curve.settings for curve in self.plan.curves}
        title = plan.title or plan.name
        return Report(title, plan.axis, plan.count, self.series, self.gains, plan.lines, plan.marks, settings)

    def plot(self, metric: str = "ber", ax: "Axes | None" = None) -> "Axes":
        """Draws "ber" or "fer" with 95% error bars, by default in a new pyplot figure. Gives the axes."""
        from torchtwr.reports.plots import draw_on, draw_plot

        require_choice("metric", metric, ("ber", "fer"))
        if ax is None:
            from matplotlib import pyplot

            return draw_plot(self.report, metric, pyplot.figure(layout="constrained")).axes[0]
        return draw_on(ax, self.report, metric)

    def to_pandas(self) -> "pd.DataFrame":
        """With the columns of results.csv."""
        import pandas as pd

        columns, records = result_records(self)
        return pd.DataFrame(records, columns=columns)

    def required_db(self, metric: str, level: float) -> dict[str, Required | None]:
        """For each series the SNR at which "ber" or "fer" first falls to the level, as .db, .low and .high.

        The log rate is interpolated between two points with errors. None if no two enclose the level.
        """
        require_choice("metric", metric, ("ber", "fer"))
        if not isinstance(level, Real) or not 0 < level < 1:
            raise InputError(f"level must be a rate between 0 and 1, such as 1e-2, but got {level!r}.")
        return {series.name: required(series.rows, metric, level) for series in self.series}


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
        for stage, found in rows.items():
            label = curve.label and series_name(curve.label, stage)
            series.append(Series(found[0].curve, stage, found, curve.revision, label))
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
