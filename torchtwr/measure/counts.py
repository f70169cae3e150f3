"""Sums over frames: all that the rates and their intervals need."""

import operator
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Errors(NamedTuple):
    """Frames in error, bits in error, and the sum over frames of the squared number of bit errors."""

    frames: int = 0
    bits: int = 0
    squares: int = 0

    def plus(self, other: "Errors") -> "Errors":
        return Errors(self.frames + other.frames, self.bits + other.bits, self.squares + other.squares)


@dataclass(frozen=True)
class Counts:
    """What some frames gave. Counts of different frames add."""

    frames: int = 0
    errors: Errors = field(default_factory=Errors)
    stages: dict[str, Errors] = field(default_factory=dict)
    events: dict[str, int] = field(default_factory=dict)
    seconds: float = 0.0
    # By stage: the frames in which it and the curve both err, and the summed products of their bit errors.
    overlaps: dict[str, tuple[int, int]] = field(default_factory=dict)
    # By baseline, and under "" for the curve: the frames that were timed, and the seconds of their decoding.
    timings: dict[str, tuple[int, float]] = field(default_factory=dict)
    # By GPU model, the frames that it drew. Each model draws other frames from one seed.
    gpus: dict[str, int] = field(default_factory=dict)

    def __add__(self, other: "Counts") -> "Counts":
        stages = dict(self.stages)
        for name, errors in other.stages.items():
            stages[name] = stages.get(name, Errors()).plus(errors)
        events = Counter(self.events)
        events.update(other.events)
        return Counts(
            self.frames + other.frames,
            self.errors.plus(other.errors),
            stages,
            dict(events),
            self.seconds + other.seconds,
            _summed(self.overlaps, other.overlaps),
            _summed(self.timings, other.timings),
            dict(Counter(self.gpus) + Counter(other.gpus)),
        )


def _summed(one: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    """Pairs, by name."""
    return one | {name: tuple(map(operator.add, one.get(name, (0, 0)), pair)) for name, pair in other.items()}
