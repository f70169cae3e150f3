"""The [train] table, which makes an experiment file a recipe."""

from typing import Annotated, Literal

from pydantic import Field

from torchtwr.settings.fields import Count, Flag, Number, Points, Positive, Size, Table


class Learn(Table):
    """Which parts of a receiver have weights."""

    tanner: Literal["scalar", "per-iteration", "per-edge", "per-edge-iteration"] | None = None
    tie_shifts: Flag = False
    loop: Flag = False
    turbo: Flag = False
    branches: Flag = False
    mmse: Flag = False


class Train(Table):
    curve: str | None = None
    learn: Learn
    db: Annotated[Points, Field(max_length=2)]
    loss: Literal["cross-entropy", "soft-ber", "frame"] = "cross-entropy"
    discount: Annotated[Number, Field(ge=0, le=1)] = 0.5
    steps: Annotated[Count, Field(le=10_000_000)] = 500
    batch_frames: Size = 32
    learning_rate: Positive = 0.02
    gradient_clip: Positive = 1.0
    validate_every: Count = 100
    validation_frames: Size = 1024
