"""The kinds of value in an experiment file."""

import cmath
import re
from typing import Annotated, Any, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    model_validator,
)

# Beyond this a noise variance or its inverse leaves the range of float32.
DB_LIMIT = 150

Count = Annotated[int, Field(strict=True, ge=1, le=2**62)]
Size = Annotated[int, Field(strict=True, ge=1, le=1_000_000)]
Seed = Annotated[int, Field(strict=True, ge=0, lt=2**63)]
Whole = Annotated[int, Field(strict=True)]
Flag = Annotated[bool, Field(strict=True)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Points = Annotated[
    list[Annotated[Number, Field(ge=-DB_LIMIT, le=DB_LIMIT)]], BeforeValidator(as_list), Field(min_length=1)
]


def _octal(value: Any) -> str:
    if not isinstance(value, str) or not re.fullmatch("0*[1-7][0-7]*", value):
        raise ValueError(
            f'{value!r} is no octal string. Write it in quotes, like "171", since 171 and 0o171 differ'
        )
    return value


def _complex(value: Any) -> complex:
    spelled = value.lower().replace(" ", "").replace("i", "j") if isinstance(value, str) else value
    try:
        number = complex(spelled)
    except (TypeError, ValueError, OverflowError):
        number = complex("nan")
    if isinstance(value, bool) or not cmath.isfinite(number):
        raise ValueError(f'{value!r} is no number. Write a complex one in quotes, like "-0.67+0.75j"')
    return number


Octal = Annotated[str, BeforeValidator(_octal)]
Complex = Annotated[
    complex, PlainValidator(_complex), PlainSerializer(lambda z: str(z).strip("()") if z.imag else z.real)
]
ComplexList = Annotated[list[Complex], Field(min_length=1, max_length=256)]


def choices_in(annotation: Any) -> list[str]:
    """The strings that a Literal, or a union with one, allows."""
    if isinstance(annotation, str):
        return [annotation]
    return [choice for part in get_args(annotation) for choice in choices_in(part)]


class Table(BaseModel):
    """A TOML table. Unknown keys are refused, and a choice may be written in any letter case."""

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

    def identity(self, *leave_out: str) -> dict[str, Any]:
        """What goes into fingerprints. Without the defaults, so that a key added later changes none."""
        values = self.model_dump(mode="json", exclude_defaults=True, exclude=set(leave_out))
        return values | ({"type": self.type} if hasattr(self, "type") else {})
