"""The pictures of the analysis. Each function draws on axes, and gives the entries of the legend."""

import io
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from itertools import cycle, islice
from typing import NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torchtwr._util.figures import AXIS_LABELS, STYLE, add_legend
from torchtwr._util.palette import COLOURS, MARKERS
from torchtwr.analysis.superposition import SumPoint

Legend = list[tuple[str, Line2D]]
Curve = Sequence[np.ndarray]  # the information into a part, and out of it
_MAX_ANNOTATED = 64
_DPI = 200


class RateCurve(NamedTuple):
    db: Sequence[float]
    rates: Sequence[float]
    needed: float
    reached_db: float | None


def render(title: str, draw: Callable[..., Legend], *data: object) -> bytes:
    """The PNG file of what one of the functions below draws."""
    content = io.BytesIO()
    with matplotlib.style.context(["default", STYLE]):
        figure = Figure(layout="constrained")
        axes = figure.add_subplot(axisbelow=True)
        axes.grid(color="0.88", linewidth=0.6)
        axes.set_title(textwrap.fill(title, 72), fontsize=10, parse_math=False)
        add_legend(figure, draw(axes, *data))
        if axes.get_aspect() == 1:
            figure.set_figheight(figure.get_figheight() + 2.2)
        figure.savefig(content, format="png", dpi=_DPI)
    return content.getvalue()


def draw_spectrum(axes: Axes, spectra: Mapping[str, np.ndarray]) -> Legend:
    """spectra: log10 t(d)."""
    axes.set(xlabel="Weight $d$", ylabel=r"$\log_{10}$ of the number of codewords")
    return [
        (name, axes.plot(counts, ".", markersize=2.5, color=colour)[0])
        for (name, counts), colour in zip(spectra.items(), cycle(COLOURS))
    ]


def draw_union(axes: Axes, axis: str, bounds: Mapping[str, tuple[Sequence[float], np.ndarray]]) -> Legend:
    """bounds: the points, and log10 of the bound."""
    lowest = min(values.min() for _, values in bounds.values())
    axes.set(xlabel=AXIS_LABELS[axis], ylabel="Union bound on the FER", yscale="log")
    axes.set_ylim(10.0 ** min(-1, max(-30, math.floor(lowest))), 1.5)
    return [
        (name, axes.plot(db, 10 ** values.clip(min=-300), color=colour)[0])
        for (name, (db, values)), colour in zip(bounds.items(), cycle(COLOURS))
    ]


def draw_rate(axes: Axes, axis: str, curves: Mapping[str, RateCurve]) -> Legend:
    axes.set(xlabel=AXIS_LABELS[axis], ylabel="Information rate (bits per symbol)")
    legend = []
    # Equal curves show through each other's dashes.
    styles = zip(cycle(COLOURS), cycle(["-", "-", (0, (3, 3)), (0, (3, 3)), ":", ":"]))
    for (name, curve), (colour, dashes) in zip(curves.items(), styles, strict=False):
        reached = "never reached" if curve.reached_db is None else f"{curve.reached_db:.2f} dB"
        legend.append((f"{name}: {reached}", axes.plot(curve.db, curve.rates, color=colour, ls=dashes)[0]))
        needed = axes.axhline(curve.needed, color="0.35", linestyle=":", linewidth=1)
        if curve.reached_db is not None:
            axes.plot(curve.reached_db, curve.needed, "o", color=colour)
    axes.set_ylim(bottom=0)
    return [*legend, ("the link's rate", needed)]


def draw_exit(
    axes: Axes, decoder: Curve, detector: Mapping[float, Curve], trajectory: Mapping[float, np.ndarray]
) -> Legend:
    axes.set(xlim=(0, 1.01), ylim=(0, 1.01), aspect=1)
    axes.set_xlabel("Into the detector, out of the decoder (bits per coded bit)")
    axes.set_ylabel("Out of the detector, into the decoder (bits per coded bit)")
    taken = sum(str(line.get_label()).startswith("detector") for line in axes.lines)  # by an earlier chart
    looks = islice(zip(cycle(COLOURS), cycle(MARKERS.values())), taken, None)
    legend = [("decoder", axes.plot(decoder[1], decoder[0], color="black")[0])]
    for db, (colour, marker) in zip(detector, looks, strict=False):
        (curve,) = axes.plot(
            *detector[db], color=colour, marker=marker, markerfacecolor="none", markevery=0.1
        )
        x = np.repeat([0, *trajectory[db][:, 1]], 2)[1:-1]
        y = np.repeat(trajectory[db][:, 0], 2)
        (steps,) = axes.plot(x, y, color=colour, linestyle="--", linewidth=0.9, marker=".")
        legend += [(f"detector, {db:g} dB", curve), (f"trajectory, {db:g} dB", steps)]
    return legend


def draw_constellation(axes: Axes, points: Sequence[SumPoint]) -> Legend:
    reach = 1.25 * max(max(abs(each.point.real), abs(each.point.imag)) for each in points)
    axes.set(xlabel="In phase", ylabel="Quadrature", xlim=(-reach, reach), ylim=(-reach, reach), aspect=1)
    legend = []
    is_sparse = len(points) <= _MAX_ANNOTATED
    for ambiguous, name, marker in ((False, "one XOR label", "o"), (True, "ambiguous", "X")):
        chosen = np.array([each.point for each in points if each.is_ambiguous == ambiguous], complex)
        size = (5 if is_sparse else 2.5) + 3 * ambiguous
        (handle,) = axes.plot(chosen.real, chosen.imag, marker, color=COLOURS[ambiguous], markersize=size)
        legend.append((f"{name}: {len(chosen)} points", handle))
    for each in points if is_sparse else []:
        count = len(each.labels)
        rows = textwrap.fill(" ".join(each.labels), 9) if count <= 6 else f"{count} labels"
        place = (each.point.real, each.point.imag)
        axes.annotate(rows, place, (0, -6), textcoords="offset points", ha="center", va="top", fontsize=7)
    return legend
