"""Sums over frames: all that the rates, the means and their intervals need."""

import operator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple


class SeriesKey(NamedTuple):
    """A series that is counted on a curve's frames. Results show its name in brackets after the curve's."""

    kind: Literal["curve", "iteration", "baseline"]
    name: str = ""


CURVE = SeriesKey("curve")


class Errors(NamedTuple):
    """Frames in error, bits in error, and the sum over frames of the squared number of bit errors."""

    frames: int = 0
    bits: int = 0
    squares: int = 0


class Moments(NamedTuple):
    """Of a value per frame. Older counts may lack the value, so it has its own number of frames."""

    frames: int
    total: float
    squares: float


@dataclass(frozen=True)
class Counts:
    """What some frames gave. Counts of different frames add. Series go by name, and the curve by ""."""

    frames: int = 0
    errors: Errors = field(default_factory=Errors)
    stages: dict[str, Errors] = field(default_factory=dict)  # of the further series
    events: dict[str, int] = field(default_factory=dict)
    seconds: float = 0.0
    # By series: the frames in which it and the curve both err, and the summed products of their bit errors.
    overlaps: dict[str, tuple[int, int]] = field(default_factory=dict)
    # By series: the frames that were timed, and the seconds of their decoding.
    timings: dict[str, tuple[int, float]] = field(default_factory=dict)
    # By GPU model, the frames that it drew. Each model draws other frames from one seed.
    gpus: dict[str, int] = field(default_factory=dict)
    values: dict[str, dict[str, Moments]] = field(default_factory=dict)  # by series and metric
    kinds: dict[str, str] = field(default_factory=dict)  # of the series that are no baselines

    def is_baseline(self, series: str) -> bool:
        return series in self.stages and series not in self.kinds

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(**_added(vars(self), vars(other)))


def _added(one: Any, other: Any) -> Any:
    """Dicts by name, and tuples place by place. A series' kind is the same in both."""
    if isinstance(one, dict):
        return one | {name: _added(one[name], each) if name in one else each for name, each in other.items()}
    if isinstance(one, tuple):
        return getattr(one, "_make", tuple)(map(operator.add, one, other))
    return one if isinstance(one, str) else one + other
