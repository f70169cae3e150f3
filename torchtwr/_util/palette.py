"""The colours, lines and markers of every plot, for any library to draw."""

COLOURS = [
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#332288"),
    *("#56B4E9", "#882255", "#999933", "#222222", "#8C564B", "#888888"),
]
# Under Plotly's names: the lengths on and off in line widths, and matplotlib's markers.
DASHES = {
    "solid": (),
    "dash": (4, 2),
    "dot": (1, 1.6),
    "dashdot": (5, 1.6, 1, 1.6),
    "longdash": (9, 2.5),
    "longdashdot": (10, 2, 1, 2),
}
# One more than the colours, so that no pair comes twice when the lists wrap round.
MARKERS = {
    **{"circle": "o", "square": "s", "diamond": "D", "triangle-up": "^", "cross": "P", "x": "X", "star": "*"},
    **{"triangle-left": "<", "triangle-right": ">", "pentagon": "p", "hexagon": "h", "diamond-tall": "d"},
    "hexagon2": "H",
}
