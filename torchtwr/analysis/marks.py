"""Bounds as a run stores and draws them. Reading a run imports this, so it needs no torch."""

from collections.abc import Sequence
from typing import NamedTuple


class Line(NamedTuple):
    """A computed curve, such as a union bound. It is drawn on the plot of its metric, ber or fer."""

    name: str
    metric: str
    db: Sequence[float]
    values: Sequence[float]


class Mark(NamedTuple):
    """A vertical line, such as a capacity bound. One that no SNR reaches has no db."""

    name: str
    db: float | None
