"""The kinds of value that options have, and tables of options."""

import cmath
import re
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    model_validator,
)

from torchtwr._util.errors import MAX_COUNT, InputError, whole
from torchtwr.specs.messages import choices_in, explain
from torchtwr.specs.points import parse_points

# Beyond this a noise variance or its inverse leaves the range of float32.
DB_LIMIT = 150
AXES = ("ebn0_db", "esn0_db", "snr_db")

Whole = Annotated[int, Field(strict=True), BeforeValidator(whole)]
Count = Annotated[int, Field(strict=True, ge=1, le=2**62), BeforeValidator(whole)]
Size = Annotated[int, Field(strict=True, ge=1, le=MAX_COUNT), BeforeValidator(whole)]
Seed = Annotated[int, Field(strict=True, ge=0, lt=2**63), BeforeValidator(whole)]
Flag = Annotated[bool, Field(strict=True)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]


def plain(value: Any) -> Any:
    """Tensors, arrays, tuples and ranges as Python's numbers and lists."""
    if isinstance(value, list | tuple | range):
        return [plain(each) for each in value]
    return value.tolist() if hasattr(value, "tolist") else value


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def as_points(value: Any) -> Any:
    return parse_points(value) if isinstance(value, str) else as_list(value)


Decibels = Annotated[Number, Field(ge=-DB_LIMIT, le=DB_LIMIT)]
Points = Annotated[list[Decibels], BeforeValidator(as_points), Field(min_length=1)]


def _octal(value: Any) -> str:
    if not isinstance(value, str) or not re.fullmatch("0*[1-7][0-7]*", value):
        raise ValueError(
            f'{value!r} is no octal string. Write it in quotes, like "171", since 171 and 0o171 differ'
        )
    return value


def _complex(value: Any) -> complex:
    text = value.lower().replace(" ", "").replace("i", "j") if isinstance(value, str) else value
    try:
        number = complex(text)
    except (TypeError, ValueError, OverflowError):
        number = complex("nan")
    if isinstance(value, bool) or not cmath.isfinite(number):
        raise ValueError(f'{value!r} is no number. Write a complex one in quotes, like "-0.67+0.75j"')
    return number


def spelled(number: complex) -> str | float:
    """As JSON and TOML can hold it."""
    return str(number).strip("()") if number.imag else number.real


Octal = Annotated[str, BeforeValidator(_octal)]
Complex = Annotated[complex, PlainValidator(_complex), PlainSerializer(spelled)]
ComplexList = Annotated[list[Complex], Field(min_length=1, max_length=256)]


class Table(BaseModel):
    """Checked options. Unknown keys are refused, and a choice may be written in any letter case."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _fold_case(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        choice_keys = {key for key, field in cls.model_fields.items() if choices_in(field.annotation)}
        return {
            key: value.strip().lower() if key in choice_keys and isinstance(value, str) else value
            for key, value in table.items()
        }

    @classmethod
    def checked(cls, **options: Any) -> Self:
        """From the arguments of a call."""
        try:
            return cls.model_validate({key: plain(value) for key, value in options.items()})
        except ValidationError as error:
            raise InputError(explain(error, cls)) from None

    def identity(self, *leave_out: str) -> dict[str, Any]:
        """What goes into fingerprints. Without the defaults, so that a key added later changes none."""
        values = self.model_dump(mode="json", exclude_defaults=True, exclude=set(leave_out))
        return values | ({"type": self.type} if hasattr(self, "type") else {})


class PilotSettings(Table):
    pilot_spacing: Annotated[Size, Field(ge=3)] | None = None
    preamble: Annotated[Whole, Field(ge=0, le=65_536, multiple_of=2)] = 0
