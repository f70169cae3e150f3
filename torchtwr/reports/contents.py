"""What the tables and plots of a run show."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

REPORTS = ("results.csv", "gains.csv", "ber.png", "fer.png", "tensorboard")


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
    stage: str | None
    rows: list[Row]
    revision: int = 1  # tells apart the definitions that one name has had in a folder
    label: str = ""

    @property
    def legend(self) -> str:
        """What plots call it. `styles` takes its colour and line from this."""
        return self.label or self.name


class Gain(NamedTuple):
    """A line of gains.csv. A positive gain means that the curve needs less power than the baseline."""

    curve: str
    over: str
    metric: str
    level: float
    gain_db: float
    gain_low: float
    gain_high: float
    ms_per_frame: float | None = None  # the mean over all points, on one thread
    over_ms_per_frame: float | None = None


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


@dataclass(frozen=True)
class Report:
    title: str
    axis: str
    count: str
    series: Sequence[Series]
    gains: Sequence[Gain]
    lines: Sequence[Line]
    marks: Sequence[Mark]
    settings: Mapping[str, Mapping[str, str]]  # of each curve, in words

    @property
    def rows(self) -> list[Row]:
        return [row for series in self.series for row in series.rows]


def is_baseline(stage: str | None) -> bool:
    """Whether a stage is another receiver, and not an earlier iteration of the curve's own."""
    return stage is not None and not re.fullmatch(r"iteration \d+", stage)
