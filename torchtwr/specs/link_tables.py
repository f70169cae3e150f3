"""The tables of an experiment file that describe the link: code, modulation and channel."""

import functools
import operator
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, get_args

from pydantic import Field, model_validator

from torchtwr.specs.channels import CHANNELS, ChannelSettings
from torchtwr.specs.fields import (
    ComplexList,
    Flag,
    Number,
    Octal,
    PilotSettings,
    Positive,
    Seed,
    Size,
    Table,
    Whole,
)

CONSTRUCTION_KEYS = {
    "regular": ("n", "variable_degree", "check_degree"),
    "irregular": ("n", "rate", "degrees"),
    "euclidean": ("order", "stride"),
}
# The keys that only one standard has.
STANDARD_OF_KEY = {"base_graph": "5g-nr", "bit_order": "bch"}


class _CodeTable(Table):
    @property
    def family(self) -> str:
        """As a built code has it."""
        return vars(self)["type"]


class LDPCTable(_CodeTable):
    type: Literal["ldpc"] = "ldpc"
    file: str | None = None
    format: Literal["pairs", "rows", "generator", "parity-check"] | None = None
    block_size: Size | None = None
    transpose: Flag | None = None
    punctured: list[Whole] | None = None
    construction: Literal["regular", "irregular", "euclidean"] | None = None
    n: Size | None = None
    variable_degree: Size | None = None
    check_degree: Size | None = None
    rate: Positive | None = None
    degrees: dict[int, Positive] | None = None
    order: Size | None = None
    stride: Size | None = None
    seed: Seed = 0
    crc: Flag = False

    @model_validator(mode="before")
    @classmethod
    def _with_usual_degrees(cls, table: Any) -> Any:
        is_regular = isinstance(table, dict) and str(table.get("construction")).strip().lower() == "regular"
        return {"variable_degree": 3, "check_degree": 6} | table if is_regular else table

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.file is None) == (self.construction is None):
            raise ValueError(f"give either file, standard, or construction ({', '.join(CONSTRUCTION_KEYS)})")
        if self.construction and (self.format or self.block_size):
            raise ValueError("format and block_size are for a code from a file")
        if self.construction and self.transpose is not None:
            raise ValueError("transpose is for a code from a file")
        needed = CONSTRUCTION_KEYS.get(self.construction or "", ())
        source = f"the {self.construction} construction" if self.construction else "a code from a file"
        for key in dict.fromkeys(key for keys in CONSTRUCTION_KEYS.values() for key in keys):
            if (getattr(self, key) is None) == (key in needed):
                raise ValueError(f"{source} {'needs' if key in needed else 'takes no'} {key}")
        return self


class StandardTable(_CodeTable):
    type: Literal["standard"]
    standard: Literal["5g-nr", "lte-turbo", "ccsds-turbo", "bch"]
    n: Size | None = None
    k: Size | None = None
    base_graph: Annotated[Whole, Field(ge=1, le=2)] | None = None
    bit_order: Literal["lowest-first", "highest-first"] | None = None
    crc: Flag = False

    @model_validator(mode="after")
    def _has_keys_of_its_standard(self) -> Self:
        for key, standard in STANDARD_OF_KEY.items():
            if getattr(self, key) is not None and standard != self.standard:
                raise ValueError(f'{key} is for the standard "{standard}", not "{self.standard}"')
        return self

    @property
    def family(self) -> str:
        return "turbo" if self.standard.endswith("turbo") else "ldpc"


class UncodedTable(_CodeTable):
    type: Literal["uncoded"]
    message_bits: Size = 1000


class _TrellisCodeTable(_CodeTable):
    generators: Annotated[list[Octal], Field(min_length=1, max_length=16)]
    message_bits: Size
    terminate: Flag = True
    puncture: list[Literal[0, 1]] | list[list[Literal[0, 1]]] | None = None


class ConvolutionalTable(_TrellisCodeTable):
    type: Literal["convolutional"]
    feedback: Octal | None = None
    terminate: Flag | Literal["tail-biting"] = True  # type: ignore[assignment]

    @property
    def is_punctured(self) -> bool:
        return self.puncture is not None


class TurboTable(_TrellisCodeTable):
    type: Literal["turbo"]
    feedback: Octal
    interleaver: Literal["fixed", "per-frame"] | list[int] = "fixed"
    seed: Seed = 0


CodeTable = Annotated[
    LDPCTable | ConvolutionalTable | TurboTable | StandardTable | UncodedTable, Field(discriminator="type")
]


Labeling = Literal["gray", "natural", "sp", "msp", "msew"] | list[Whole]


class ModulationTable(PilotSettings):
    type: Literal["bpsk", "qpsk", "8psk", "16qam", "custom"] = "bpsk"
    points: ComplexList | None = None
    labeling: Labeling | None = "gray"  # None keeps the order of custom points
    labeling_b: Labeling | None = None
    codewords: Literal["one", "per-bit"] = "one"
    interleave: Flag = False
    spin_deg: Number = 0.0

    @model_validator(mode="before")
    @classmethod
    def _with_custom_points_in_order(cls, table: Any) -> Any:
        is_custom = isinstance(table, dict) and str(table.get("type")).strip().lower() == "custom"
        return {"labeling": None} | table if is_custom else table

    @model_validator(mode="after")
    def _has_points_if_custom(self) -> Self:
        if (self.type == "custom") != (self.points is not None):
            raise ValueError('type = "custom" and points go together')
        return self


if TYPE_CHECKING:
    ChannelTable = ChannelSettings
else:
    ChannelTable = Annotated[functools.reduce(operator.or_, CHANNELS.values()), Field(discriminator="type")]


TABLES: dict[str, type[Table]] = {
    kind: table
    for table in (*get_args(get_args(CodeTable)[0]), ModulationTable, *CHANNELS.values())
    for kind in get_args(table.model_fields["type"].annotation)
}
