"""The options of a sweep."""

from typing import Annotated, Literal

from pydantic import BeforeValidator

from torchtwr.settings.fields import Count, Decibels, Seed, Size, Table, as_points

Counted = Literal["message", "codeword", "end-to-end"]
Broadcast = Literal["re-encoded", "decided"]


class SweepSettings(Table):
    db: Annotated[list[Decibels], BeforeValidator(as_points)] = []  # noqa: RUF012
    frames: Count | None = None
    frame_errors: Count = 100
    max_frames: Count = 100_000
    threads: Size | None = None
    seed: Seed = 0
    count: Counted = "message"
    broadcast: Broadcast = "re-encoded"
    title: str = ""
