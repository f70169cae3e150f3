"""What all matplotlib figures share: the style, the names of the axes, and the legend."""

import math
import textwrap

from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

AXIS_LABELS = {"ebn0_db": "$E_b/N_0$ (dB)", "esn0_db": "$E_s/N_0$ (dB)", "snr_db": "SNR (dB)"}
STYLE = {
    "font.size": 10,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "lines.linewidth": 1.3,
    "lines.markersize": 6,
    "legend.handlelength": 3.6,
    "pdf.fonttype": 42,
}


def add_legend(figure: Figure, entries: list[tuple[str, Line2D]]) -> None:
    """Below the axes, where it hides no point. The figure grows to hold it."""
    names = [textwrap.fill(name, 76) for name, _ in entries]
    size, characters = (9, 86) if len(names) < 9 else (8, 98)
    columns = max(1, min(4, len(names), characters // (max(map(len, names), default=0) + 11)))
    text_lines = math.ceil(sum(name.count("\n") + 1 for name in names) / columns)
    figure.set_size_inches(6.4, 4.6 + 0.2 * text_lines)
    if not entries:
        return
    handles = [handle for _, handle in entries]
    legend = figure.legend(
        handles, ["-"] * len(names), loc="outside lower center", ncols=columns, frameon=False, fontsize=size
    )
    name_entries(legend, names)


def name_entries(legend: Legend, names: list[str]) -> None:
    """Afterwards, since matplotlib drops a label with a leading underscore and typesets one with $."""
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
