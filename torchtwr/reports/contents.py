"""What the tables and plots of a run show."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torchtwr.analysis.marks import Line, Mark
from torchtwr.measure.counts import Counts
from torchtwr.measure.crossings import Rate
from torchtwr.measure.intervals import ber_interval, fer_interval, mean_interval
from torchtwr.specs.expansion import Shown

REPORTS = ("results.csv", "gains.csv", "required.csv", "ber.png", "fer.png", "required.png", "tensorboard")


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
    # Each metric's mean and the ends of its interval, by column: NAME, NAME_low and NAME_high.
    values: dict[str, float | None] = field(default_factory=dict)

    @staticmethod
    def of(curve: str, axis: str, db: float, counts: Counts, series: str, bits_per_frame: int) -> "Row":
        """series: its name in the counts."""
        frames = counts.frames
        errors = counts.stages[series] if series else counts.errors
        values: dict[str, float | None] = {}
        for name, moments in counts.values.get(series, {}).items():
            interval = mean_interval(moments, may_be_event=name != "iterations")
            values |= zip(columns_of(name), (moments.total / moments.frames, *interval), strict=True)
        bits = frames * bits_per_frame
        totals = frames, errors.frames, bits, errors.bits
        ber = errors.bits / bits, *ber_interval(errors, frames, bits_per_frame)
        fer = errors.frames / frames, *fer_interval(errors.frames, frames)
        events = {} if series else counts.events
        return Row(curve, axis, db, *totals, *ber, *fer, round(counts.seconds, 6), True, events, values)

    def as_rate(self, metric: str) -> Rate:
        """metric: "ber" or "fer"."""
        rate, low, high = (getattr(self, column) for column in columns_of(metric))
        return Rate(self.db, rate, low, high, self.frame_errors, self.frames)

    def __getattr__(self, column: str) -> Any:
        values = vars(self).get("values", {})
        if column not in values and column not in columns_of("iterations"):
            raise AttributeError(f"The row has no column {column!r}.")
        return values.get(column)


def columns_of(metric: str) -> list[str]:
    return [metric, f"{metric}_low", f"{metric}_high"]


@dataclass(frozen=True)
class Series:
    """A curve, or one of its earlier stages. Rows go by rising dB."""

    name: str
    stage: str | None
    rows: list[Row]
    revision: int = 1  # tells apart the definitions that one name has had in a folder
    label: str = ""
    family: str = ""  # of a swept curve: the label without the values
    values: Mapping[str, Shown] = field(default_factory=dict)  # of the swept keys
    is_baseline: bool = False  # whether its stage is another receiver, and not an earlier iteration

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


class Target(NamedTuple):
    """A level of "ber" or "fer"."""

    metric: str
    level: float

    def __str__(self) -> str:
        return f"{self.metric.upper()} " + re.sub(r"\.?0*e-0?", "e-", f"{self.level:e}")


class RequiredRow(NamedTuple):
    """A line of required.csv: the SNR at which a series reaches a level, and its 95% interval."""

    curve: str
    values: Mapping[str, Shown]
    metric: str
    level: float
    db: float
    db_low: float
    db_high: float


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
    target: Target | None = None
    required: Sequence[RequiredRow] = ()

    @property
    def is_swept(self) -> bool:
        return any(series.values for series in self.series)

    @property
    def rows(self) -> list[Row]:
        return [row for series in self.series for row in series.rows]
