"""The options of a sweep."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from torchtwr.specs.fields import Count, Decibels, Number, Seed, Size, Table, as_points

Counted = Literal["message", "codeword", "end-to-end"]
Broadcast = Literal["re-encoded", "decided"]
Level = Annotated[Number, Field(ge=1e-15, lt=1)]
MAX_FRAMES = 100_000
# A target limits the frames by itself.
MAX_FRAMES_WITH_TARGET = 10**12


class TargetSettings(Table):
    fer: Level | None = None
    ber: Level | None = None

    @model_validator(mode="after")
    def _has_one_level(self) -> Self:
        if (self.fer is None) == (self.ber is None):
            raise ValueError("give either fer or ber, such as fer = 1e-4")
        return self


class SweepSettings(Table):
    db: Annotated[list[Decibels], BeforeValidator(as_points)] = []  # noqa: RUF012
    frames: Count | None = None
    frame_errors: Count = 100
    max_frames: Count = MAX_FRAMES
    target: TargetSettings | None = None
    threads: Size | None = None
    seed: Seed = 0
    count: Counted = "message"
    broadcast: Broadcast = "re-encoded"
    title: str = ""
