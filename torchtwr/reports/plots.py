"""Error-rate plots."""

import io
import math
import textwrap
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from torchtwr._util.figures import AXIS_LABELS, STYLE, add_legend, name_entries
from torchtwr._util.palette import DASHES, MARKERS
from torchtwr.reports.contents import Report, Series, Target
from torchtwr.reports.required import name_and_unit, trends
from torchtwr.reports.styles import receiver_and_variant, styles

_COUNT_LABELS = {"message": "Message", "codeword": "Codeword", "end-to-end": "End-to-end"}
_DPI = 300
_MAX_TICKS = 10
_BOUND: dict[str, Any] = {"marker": "v", "markersize": 6, "linestyle": "none"}


def render_plot(report: Report, metric: str | Target, file_format: str = "png") -> bytes:
    """The content of an image file, whatever the user's matplotlib settings are."""
    content = io.BytesIO()
    with matplotlib.style.context(["default", STYLE]):
        draw_plot(report, metric).savefig(content, format=file_format, dpi=_DPI)
    return content.getvalue()


def draw_plot(report: Report, metric: str | Target, figure: Figure | None = None) -> Figure:
    """The rates of a metric against the SNR, or for a level the SNR needed against the swept key."""
    figure = figure or Figure(layout="constrained")
    add_legend(figure, _draw(figure.add_subplot(), report, metric))
    return figure


def draw_on(axes: Axes, report: Report, metric: str | Target) -> Axes:
    """On someone else's axes. The legend and the limits keep what those hold already."""
    handles, names = axes.get_legend_handles_labels()
    limits = axes.get_ylim() if axes.has_data() and axes.get_yscale() == "log" else None
    entries = [*zip(names, handles, strict=True), *_draw(axes, report, metric)]
    if limits:
        axes.set_ylim(min(limits[0], axes.get_ylim()[0]), max(limits[1], axes.get_ylim()[1]))
    name_entries(
        axes.legend([handle for _, handle in entries], ["-"] * len(entries)), [name for name, _ in entries]
    )
    return axes


def _draw(axes: Axes, report: Report, metric: str | Target) -> list[tuple[str, Line2D]]:
    """Gives the entries of the legend."""
    axes.set_axisbelow(True)
    axes.set_title(textwrap.fill(report.title, 72), fontsize=10, parse_math=False)
    if isinstance(metric, Target):
        return _draw_required(axes, report, metric)
    lines = [line for line in report.lines if line.metric == metric]
    marks = report.marks if metric == "fer" else []  # capacity bounds the FER only
    axes.set_yscale("log")
    looks = [(report.series[index], look) for index, look in _looks(axes, [s.legend for s in report.series])]
    rates = [{row.db: getattr(row, metric) for row in each.rows if row.frame_errors} for each, _ in looks]
    legend = []
    for index, (series, look) in enumerate(looks):
        later = zip(looks[index + 1 :], rates[index + 1 :], strict=True)
        covering = {other["color"] for (_, other), over in later if _covers(over, rates[index])}
        if layers := min(len(covering - {look["color"]}), 2):
            # Wider, so that it shows beside the lines that are drawn over it. Dashes are in line widths.
            factor = 1 + 1.5 * layers
            look |= {
                "linewidth": factor * matplotlib.rcParams["lines.linewidth"],
                "dashes": [each / factor for each in look["dashes"]],
                "markersize": 6 + 3 * layers,
            }
        legend.append((series.legend, _draw_series(axes, series, metric, look)))
    for line, dashes in zip(lines, cycle(["-.", ":", "--"])):
        values = [value if value > 0 else math.nan for value in line.values]
        legend.append((line.name, axes.plot(line.db, values, color="black", linestyle=dashes, lw=1)[0]))
    for mark in marks:
        if mark.db is None:
            legend.append((f"{mark.name}: never reached", Line2D([], [], linestyle="none")))
        else:
            _draw_mark(axes, mark.name, mark.db)
    if any(row.frame_errors == 0 for row in report.rows):
        legend.append(("no errors: upper bound", Line2D([], [], color="0.3", **_BOUND)))
    _frame(axes, report, metric)
    return legend


def _covers(upper: dict[float, float], lower: dict[float, float]) -> bool:
    """Whether most points of one curve lie within a tenth of the other's rates."""
    near = sum(math.isclose(upper.get(db, 0), rate, rel_tol=0.1) for db, rate in lower.items())
    return near > max(1, 0.7 * len(lower))


def _draw_required(axes: Axes, report: Report, level: Target) -> list[tuple[str, Line2D]]:
    key, lines = trends(report, level)
    values: list[Any] = list(dict.fromkeys(value for rows in lines.values() for value in rows))
    are_names = any(isinstance(value, str) for value in values)
    places = dict(zip(values, range(len(values)) if are_names else values, strict=True))
    labels = list(lines)
    legend = []
    for index, look in _looks(axes, labels):
        label = labels[index]
        x, found = zip(*sorted((places[value], row) for value, row in lines[label].items()), strict=True)
        db, low, high = np.array([row[-3:] if row else [math.nan] * 3 for row in found]).T
        axes.errorbar(
            x, db, [db - low, high - db], fmt="none", color=look["color"], elinewidth=0.8, capsize=2
        )
        legend.append((label, axes.plot(x, db, label=label, **look)[0]))
    if not are_names and 0 < 50 * min(values) <= max(values):
        axes.set_xscale("log")
    if are_names or len(values) <= _MAX_TICKS:
        axes.set_xticks(
            list(places.values()), [textwrap.fill(str(each), 16) for each in values], parse_math=False
        )
    name, unit = name_and_unit(key)
    axes.set_xlabel(
        f"{name} ({unit.strip()})".capitalize().replace("db", "dB") if unit else key, parse_math=False
    )
    rate = f"{_COUNT_LABELS.get(report.count, report.count).lower()} {level}".strip()
    axes.set_ylabel(f"{AXIS_LABELS.get(report.axis, report.axis)} for {rate}")
    axes.grid(color="0.88", linewidth=0.6)
    return legend


def _looks(axes: Axes, labels: Sequence[str]) -> list[tuple[int, dict[str, Any]]]:
    """The index of each label and the arguments of its line, with a receiver's variants together."""
    looks = [
        # Hollow markers show through each other where curves overlap.
        {"color": colour, "dashes": DASHES[dash], "marker": MARKERS[marker], "markerfacecolor": "none"}
        for colour, dash, marker in styles(labels, len(axes.containers))
    ]
    receivers = [receiver_and_variant(label)[0] for label in labels]
    return sorted(enumerate(looks), key=lambda each: receivers.index(receivers[each[0]]))


def _draw_series(axes: Axes, series: Series, metric: str, look: dict[str, Any]) -> Line2D:
    def column(name: str) -> list[float]:
        # NaN breaks the line at a point with no errors.
        return [getattr(row, name) if row.frame_errors else math.nan for row in series.rows]

    db, rates = [row.db for row in series.rows], column(metric)
    below = [max(rate - low, 0) for rate, low in zip(rates, column(f"{metric}_low"), strict=True)]
    above = [max(high - rate, 0) for rate, high in zip(rates, column(f"{metric}_high"), strict=True)]
    axes.errorbar(db, rates, [below, above], fmt="none", color=look["color"], elinewidth=0.8, capsize=2)
    (handle,) = axes.plot(db, rates, label=series.legend, **look)
    if clean := [row for row in series.rows if row.frame_errors == 0]:
        bounds = [getattr(row, f"{metric}_high") for row in clean]
        axes.plot([row.db for row in clean], bounds, color=look["color"], **_BOUND)
    return handle


def _draw_mark(axes: Axes, name: str, db: float) -> None:
    axes.axvline(db, color="0.35", linestyle=":", linewidth=1)
    axes.annotate(
        name,
        (db, 0.02),
        xycoords=axes.get_xaxis_transform(),
        xytext=(3, 0),
        textcoords="offset points",
        rotation=90,
        fontsize=8,
        parse_math=False,
    )


def _frame(axes: Axes, report: Report, metric: str) -> None:
    """Whole decades round the simulated rates: a long error bar or a computed line does not stretch them."""
    rows = report.rows
    lowest = min((getattr(row, metric) or getattr(row, f"{metric}_high") for row in rows), default=1e-3)
    highest = max((getattr(row, f"{metric}_high") for row in rows), default=1.0)
    top = 10.0 ** math.ceil(math.log10(highest))
    axes.set_ylim(min(top / 10, 10.0 ** math.floor(math.log10(lowest / 1.5))), top * 1.3)
    axes.yaxis.set_major_locator(LogLocator(numticks=20))
    axes.yaxis.set_minor_locator(LogLocator(subs=range(2, 10), numticks=20))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.grid(which="major", color="0.8", linewidth=0.6)
    axes.grid(which="minor", color="0.92", linewidth=0.4)
    axes.set_xlabel(AXIS_LABELS.get(report.axis, report.axis))
    axes.set_ylabel(f"{_COUNT_LABELS.get(report.count, report.count)} {metric.upper()}".strip())
