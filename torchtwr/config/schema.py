"""An experiment file, as checked values. Nothing here imports torch."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, PrivateAttr, TypeAdapter, ValidationError, model_validator

from torchtwr.config.link_schema import ChannelSpec, CodeSpec, FlatSpec, LinkSpec, ModulationSpec
from torchtwr.config.training_schema import Train
from torchtwr.errors import InputError, nearest
from torchtwr.settings.fields import DB_LIMIT, Count, Flag, Points, Positive, Seed, Size, Table

AXES = ("ebn0_db", "esn0_db", "snr_db")
LINK_TABLES = ("code", "code_b", "modulation", "channel")
# The keys of a curve that have no effect on its counts.
DISPLAY_KEYS = ("db", "union_bound", "capacity_bounds")
# Those that weights are not tied to.
MEASURING_KEYS = ("weights", "constant", "early_stop", "report_iterations", "offset_resolution")

FilterReach = Annotated[int, Field(strict=True, ge=0, le=128)]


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


class Curve(Table):
    receiver: Literal["joint", "xor", "parallel", "successive"] = "joint"
    iterations: Size = 10
    schedule: Literal["flooding", "layered"] = "flooding"
    early_stop: Flag = True
    outer_iterations: Size = 1
    algorithm: Literal["exact", "max-log", "viterbi", "list"] = "exact"
    list_size: Annotated[Size, Field(le=10_000)] = 100
    survivors: Size | None = None
    detector: Literal["bcjr", "merged", "mmse"] | None = None
    mmse_causal: FilterReach = 5
    mmse_noncausal: FilterReach = 9
    mmse_filters: Literal["sum", "per-user"] | None = None
    detector_memory: FilterReach | None = None
    offset_resolution: Literal["crc", "magnitude"] = "crc"
    weights: Annotated[str, Field(min_length=1)] | None = None
    constant: Positive | None = None
    report_iterations: Flag | list[Size] = False
    union_bound: Flag = False
    capacity_bounds: Flag = False
    db: Points | None = None
    code: CodeSpec | None = None
    code_b: CodeSpec | None = None
    modulation: ModulationSpec | None = None
    channel: ChannelSpec | None = None

    @property
    def reported_iterations(self) -> list[int]:
        """The outer iterations before the last whose errors are counted too."""
        earlier = range(1, self.outer_iterations)
        if isinstance(self.report_iterations, bool):
            return list(earlier) if self.report_iterations else []
        return [iteration for iteration in earlier if iteration in self.report_iterations]


class Experiment(Table):
    title: str = ""
    users: Annotated[int, Field(strict=True, ge=1, le=2)] = 2
    seed: Seed = 0
    count: Literal["message", "codeword", "end-to-end"] = "message"
    broadcast: Literal["re-encoded", "decided"] = "re-encoded"
    code: CodeSpec
    code_b: CodeSpec | None = None
    modulation: ModulationSpec = ModulationSpec()
    channel: ChannelSpec = FlatSpec()
    sweep: Sweep
    curves: dict[Annotated[str, Field(min_length=1)], Curve] = Field({"joint": Curve()}, min_length=1)

    train: Train | None = None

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

    @property
    def forwards_decisions(self) -> bool:
        """Whether the relay broadcasts the word that it decided, and does not encode its message again."""
        return self.count == "end-to-end" and self.broadcast == "decided"

    def curve(self, name: str) -> Curve:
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


def curve_error(experiment: Experiment, name: str, cause: object) -> InputError:
    return InputError(f"{experiment.source}: curve {name!r}: {cause}")
