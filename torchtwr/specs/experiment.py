"""An experiment file, as checked values. Nothing here imports torch."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, TypeAdapter, ValidationError, model_validator

from torchtwr._util.errors import InputError, naming, nearest
from torchtwr.specs.channels import CHANNELS
from torchtwr.specs.constellations import ConstellationSpec
from torchtwr.specs.expansion import Shown, shown_values
from torchtwr.specs.fields import AXES, DB_LIMIT, Count, Decibels, Flag, Points, Seed, Table
from torchtwr.specs.link import LinkSpec
from torchtwr.specs.link_tables import ChannelTable, CodeTable, ModulationTable
from torchtwr.specs.receivers import Learn, ReceiverSettings, TrainingSettings
from torchtwr.specs.sweeps import MAX_FRAMES, MAX_FRAMES_WITH_TARGET, Broadcast, Counted, TargetSettings

LINK_TABLES = ("code", "code_b", "modulation", "channel")
Users = Annotated[int, Field(strict=True, ge=1, le=2)]


class Sweep(Table):
    ebn0_db: Points | None = None
    esn0_db: Points | None = None
    snr_db: Points | None = None
    frame_errors: Count = 100
    max_frames: Count = MAX_FRAMES
    target: TargetSettings | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_defaults_of_a_target(cls, table: Any) -> Any:
        if not isinstance(table, dict) or "target" not in table:
            return table
        return {"max_frames": MAX_FRAMES_WITH_TARGET} | ({} if table.keys() & AXES else {AXES[0]: 0}) | table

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


class CurveTable(ReceiverSettings):
    label: str | None = None
    union_bound: Flag = False
    capacity_bounds: Flag = False
    db: Points | None = None
    family: str | None = None
    swept_keys: list[str] | None = None
    users: Users | None = None
    code: CodeTable | None = None
    code_b: CodeTable | None = None
    modulation: ModulationTable | None = None
    channel: ChannelTable | None = None


class TrainTable(TrainingSettings):
    curve: str | None = None
    learn: Learn = Learn()
    points: Literal["shared", "per-user"] | None = None
    targets: dict[str, Decibels] | None = None


class Experiment(Table):
    title: str = ""
    users: Users = 2
    seed: Seed = 0
    count: Counted = "message"
    broadcast: Broadcast = "re-encoded"
    code: CodeTable
    code_b: CodeTable | None = None
    modulation: ModulationTable = ModulationTable()
    channel: ChannelTable = CHANNELS["flat"]()
    sweep: Sweep
    curves: dict[Annotated[str, Field(min_length=1)], CurveTable] = Field(
        {"joint": CurveTable()}, min_length=1
    )

    train: TrainTable | None = None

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

    def curve(self, name: str) -> CurveTable:
        if name not in self.curves:
            raise InputError(f"{self.source} has no curve {name!r}. {nearest(name, self.curves)}")
        return self.curves[name]

    def tables_of(self, name: str) -> dict[str, Any]:
        """The curve's own keys and tables of the link, or else the experiment's."""
        curve = self.curve(name)
        return {key: getattr(curve, key) or getattr(self, key) for key in ("users", *LINK_TABLES)}

    def link_of(self, name: str) -> LinkSpec:
        tables = self.tables_of(name)
        codes = [tables[key] for key in ("code", "code_b") if tables[key] is not None]
        modulation = tables.pop("modulation")
        of_a = ConstellationSpec(modulation.points or modulation.type, modulation.labeling)
        is_drawn = _shared(
            codes,
            "interleaver",
            "per-frame",
            'the users share a drawn interleaver, so both codes need interleaver = "per-frame".',
        )
        return LinkSpec(
            **tables,
            **modulation.model_dump(exclude={"type", "points", "labeling", "labeling_b"}),
            modulation=of_a,
            modulation_b=of_a._replace(labeling=modulation.labeling_b) if modulation.labeling_b else None,
            axis=self.sweep.axis,
            crc=_shared(codes, "crc", True, "code and code_b need the same crc."),
            interleaver="per-frame" if is_drawn else "fixed",
        )

    def points_of(self, name: str) -> list[float]:
        return self.curve(name).db or self.sweep.points

    def swept_values(self) -> dict[str, dict[str, Shown]]:
        """By curve and key. They are read from the curve itself, so they hold after any change to it."""
        found: dict[str, dict[str, Any]] = {}
        for name, curve in self.curves.items():
            whole = curve.model_copy(update=self.tables_of(name)).model_dump(mode="json")
            found[name] = {key: _looked_up(whole, key) for key in curve.swept_keys or ()}
        for key in {key for values in found.values() for key in values}:
            owners = [values for values in found.values() if key in values]
            for values, shown in zip(owners, shown_values(key, [each[key] for each in owners]), strict=True):
                values[key] = shown
        return found

    def with_points(self, points: Sequence[float], keep_target: bool = False) -> Self:
        try:
            points = TypeAdapter(Points).validate_python(list(points))
        except ValidationError:
            raise InputError(f"The points must lie within ±{DB_LIMIT} dB, but got {list(points)}.") from None
        curves = {name: curve.model_copy(update={"db": None}) for name, curve in self.curves.items()}
        changes: dict[str, Any] = {self.sweep.axis: points}
        if self.sweep.target and not keep_target:
            is_unlimited = self.sweep.max_frames == MAX_FRAMES_WITH_TARGET
            changes |= {"target": None} | ({"max_frames": MAX_FRAMES} if is_unlimited else {})
        sweep = self.sweep.model_copy(update=changes)
        return self.model_copy(update={"sweep": sweep, "curves": curves})

    def with_curves(self, names: Sequence[str]) -> Self:
        """A family's name stands for all its values."""
        curves: dict[str, CurveTable] = {}
        for name in names:
            family = {each: curve for each, curve in self.curves.items() if curve.family == name}
            curves |= {name: self.curve(name)} if name in self.curves or not family else family
        return self.model_copy(update={"curves": curves})


def _shared(codes: Sequence[CodeTable], key: str, value: object, problem: str) -> bool:
    """Whether the codes have this value, which in a Link is one setting for both."""
    found = {getattr(code, key, None) == value for code in codes}
    if len(found) > 1:
        raise InputError(problem)
    return found.pop()


def _looked_up(table: Any, key: str) -> Any:
    for part in key.split("."):
        table = table.get(part) if isinstance(table, dict) else None
    return table


def curve_errors(experiment: Experiment, name: str) -> AbstractContextManager[None]:
    return naming(f"{experiment.source}: curve {name!r}")
