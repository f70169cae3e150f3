"""An experiment file, as checked values. Nothing here imports torch."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Annotated, Literal, Self

from pydantic import Field, PrivateAttr, TypeAdapter, ValidationError, model_validator

from torchtwr.config.link_schema import ChannelSpec, CodeSpec, LinkSpec, ModulationSpec
from torchtwr.errors import InputError, naming, nearest
from torchtwr.settings.channels import CHANNELS
from torchtwr.settings.fields import AXES, DB_LIMIT, Count, Decibels, Flag, Points, Seed, Table
from torchtwr.settings.receivers import Learn, ReceiverSettings, TrainingSettings
from torchtwr.settings.sweeps import Broadcast, Counted

LINK_TABLES = ("code", "code_b", "modulation", "channel")


class Sweep(Table):
    ebn0_db: Points | None = None
    esn0_db: Points | None = None
    snr_db: Points | None = None
    frame_errors: Count = 100
    max_frames: Count = 100_000

    @model_validator(mode="after")
    def _has_one_axis(self) -> Self:
        if sum(getattr(self, axis) is not None for axis in AXES) != 1:
            raise ValueError(f"give the points under exactly one of {', '.join(AXES)}")
        return self

    @property
    def axis(self) -> str:
        return next(axis for axis in AXES if getattr(self, axis) is not None)

    @property
    def points(self) -> list[float]:
        return getattr(self, self.axis)


class CurveSpec(ReceiverSettings):
    label: str | None = None
    union_bound: Flag = False
    capacity_bounds: Flag = False
    db: Points | None = None
    code: CodeSpec | None = None
    code_b: CodeSpec | None = None
    modulation: ModulationSpec | None = None
    channel: ChannelSpec | None = None


class TrainSpec(TrainingSettings):
    curve: str | None = None
    learn: Learn = Learn()
    points: Literal["shared", "per-user"] | None = None
    targets: dict[str, Decibels] | None = None


class Experiment(Table):
    title: str = ""
    users: Annotated[int, Field(strict=True, ge=1, le=2)] = 2
    seed: Seed = 0
    count: Counted = "message"
    broadcast: Broadcast = "re-encoded"
    code: CodeSpec
    code_b: CodeSpec | None = None
    modulation: ModulationSpec = ModulationSpec()
    channel: ChannelSpec = CHANNELS["flat"]()
    sweep: Sweep
    curves: dict[Annotated[str, Field(min_length=1)], CurveSpec] = Field({"joint": CurveSpec()}, min_length=1)

    train: TrainSpec | None = None

    _name: str = PrivateAttr("experiment")
    _source: str = PrivateAttr("experiment")

    @property
    def name(self) -> str:
        """The preset's name, or the stem of the file."""
        return self._name

    @property
    def source(self) -> str:
        """The preset or file, for messages."""
        return self._source

    def curve(self, name: str) -> CurveSpec:
        if name not in self.curves:
            raise InputError(f"{self.source} has no curve {name!r}. {nearest(name, self.curves)}")
        return self.curves[name]

    def link_of(self, name: str) -> LinkSpec:
        curve = self.curve(name)
        tables = {key: getattr(curve, key) or getattr(self, key) for key in LINK_TABLES}
        return LinkSpec(users=self.users, **tables)

    def points_of(self, name: str) -> list[float]:
        return self.curve(name).db or self.sweep.points

    def with_points(self, points: Sequence[float]) -> Self:
        try:
            points = TypeAdapter(Points).validate_python(list(points))
        except ValidationError:
            raise InputError(f"The points must lie within ±{DB_LIMIT} dB, but got {list(points)}.") from None
        curves = {name: curve.model_copy(update={"db": None}) for name, curve in self.curves.items()}
        sweep = self.sweep.model_copy(update={self.sweep.axis: points})
        return self.model_copy(update={"sweep": sweep, "curves": curves})

    def with_curves(self, names: Sequence[str]) -> Self:
        return self.model_copy(update={"curves": {name: self.curve(name) for name in names}})


def curve_errors(experiment: Experiment, name: str) -> AbstractContextManager[None]:
    return naming(f"{experiment.source}: curve {name!r}")
