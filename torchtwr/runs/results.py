"""Rates and intervals, a row per series and point."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

from torchtwr._util.errors import InputError, require_choice
from torchtwr.measure.crossings import Required, required_snr
from torchtwr.reports.contents import Gain, Report, RequiredRow, Row, Series, Target
from torchtwr.reports.required import shown_level, with_values
from torchtwr.reports.table import result_records
from torchtwr.runs.folder import COUNTS
from torchtwr.runs.gains import LEVELS, gains
from torchtwr.runs.plan import Plan, PlannedCurve, PointKey
from torchtwr.runs.points import Point, replay
from torchtwr.runs.store import read_blocks, read_plans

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
        drawn = self.series, self.gains, plan.lines, plan.marks
        return Report(title, plan.axis, plan.count, *drawn, settings, plan.target, self.required)

    @property
    def required(self) -> list[RequiredRow]:
        """The rows of required.csv: the SNR for the target and each power of ten that a series crosses."""
        levels = {Target(metric, level) for metric in ("ber", "fer") for level in LEVELS}
        levels |= {self.plan.target} if self.plan.target else set()
        return self._required_at(sorted(levels, key=lambda each: (each.metric, -each.level)))

    def _required_at(self, levels: Sequence[Target]) -> list[RequiredRow]:
        found = ((each, level, _required(each, level)) for each in self.series for level in levels)
        return [RequiredRow(each.name, each.values, *level, *db) for each, level, db in found if db]

    def plot(self, metric: str = "ber", ax: "Axes | None" = None) -> "Axes":
        """Draws "ber" or "fer" with 95% error bars, by default in a new pyplot figure. Gives the axes."""
        require_choice("metric", metric, ("ber", "fer"))
        return _plot(self.report, metric, ax)

    def plot_required(
        self, metric: str | None = None, level: float | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draws the SNR needed against the swept key, by default at the level of required.png."""
        if not (report := self.report).is_swept:
            raise InputError("These results have no swept key. Give `over` to simulate, or [sweep.over].")
        usual = shown_level(report, metric)
        shown = _checked_level(usual.metric, usual.level if level is None else level)
        return _plot(replace(report, required=self._required_at([shown])), shown, ax)

    def to_pandas(self) -> "pd.DataFrame":
        """With the columns of results.csv."""
        import pandas as pd

        columns, records = result_records(self)
        return pd.DataFrame(records, columns=columns)

    def required_db(self, metric: str, level: float) -> dict[str, Required | None]:
        """For each series the SNR at which "ber" or "fer" first falls to the level, as .db, .low and .high.

        The 95% interval includes the error of interpolation. None unless two points with errors enclose the
        level.
        """
        checked = _checked_level(metric, level)
        return {series.name: _required(series, checked) for series in self.series}


def _required(series: Series, target: Target) -> Required | None:
    return required_snr([row.as_rate(target.metric) for row in series.rows], target.level)


def _checked_level(metric: str, level: float) -> Target:
    require_choice("metric", metric, ("ber", "fer"))
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level must be a rate between 0 and 1, such as 1e-2, but got {level!r}.")
    return Target(metric, float(level))


def _plot(report: Report, shown: str | Target, ax: "Axes | None") -> "Axes":
    from torchtwr.reports.plots import draw_on, draw_plot

    if ax is None:
        from matplotlib import pyplot

        return draw_plot(report, shown, pyplot.figure(layout="constrained")).axes[0]
    return draw_on(ax, report, shown)


def read_results(folder: Path, superseded: bool = False) -> Results:
    """The results of the folder's latest run, from its stored counts alone."""
    return summarise(*read_run(folder, superseded))


def read_run(folder: Path, superseded: bool = False) -> tuple[Plan, dict[PointKey, Point]]:
    if not (folder / COUNTS).is_file():
        raise InputError(f"{folder} is no run's folder: it has no {COUNTS}.")
    plans = list(read_plans(folder / COUNTS))
    if not plans:
        raise InputError(f"{folder / COUNTS} holds no run.")
    plan = plans[-1].with_superseded(plans) if superseded else plans[-1]
    return plan, replay(plan, read_blocks(folder / COUNTS))


def series_name(curve: str, stage: str | None) -> str:
    return f"{curve} ({stage})" if stage else curve


def summarise(plan: Plan, points: Mapping[PointKey, Point]) -> Results:
    series = []
    for curve, label in zip(plan.curves, _labels(plan.curves), strict=True):
        rows: dict[str, list[Row]] = {}
        baselines = set()
        for db in sorted(curve.stops):
            point = points[curve.key(db)]
            for stage in ("", *point.counts.stages) if point.counts.frames else ():
                name = series_name(curve.name, stage)
                row = Row.of(name, plan.axis, db, point.counts, stage, curve.bits_per_frame)
                rows.setdefault(stage, []).append(replace(row, finished=point.finished))
            baselines |= set(filter(point.counts.is_baseline, point.counts.stages))
        for stage, found in rows.items():
            family = label and series_name(label, stage)
            legend = with_values(family, curve.values)
            shown = Series(found[0].curve, stage or None, found, curve.revision, legend, family, curve.values)
            series.append(replace(shown, is_baseline=stage in baselines))
    return Results(plan, series, gains(plan, points))


def _labels(curves: Sequence[PlannedCurve]) -> list[str]:
    """Without the swept values. Different curves with one label get their names too."""
    owned = [(curve.label or curve.family, curve.family or curve.name) for curve in curves]
    uses = Counter(label for label, _ in set(owned))
    return [f"{label} [{owner}]" if label and uses[label] > 1 else label for label, owner in owned]
