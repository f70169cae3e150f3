"""The arguments and options that several commands take."""

import re
from typing import Annotated

from typer import Argument, Option

from torchtwr._util.errors import naming
from torchtwr.specs.points import parse_points

Source = Annotated[str, Argument(metavar="PRESET|FILE.toml", help="The experiment.")]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a key, as in channel.phase_deg=45. Repeatable."),
]
Curves = Annotated[list[str] | None, Option("--curve", metavar="NAME", help="Only this curve. Repeatable.")]
Device = Annotated[str, Option(metavar="cpu|cuda", help="Where to compute.")]
Backend = Annotated[str, Option(metavar="auto|native|triton|torch", help="The decoders' back end.")]


def points_of(text: str) -> list[float]:
    with naming("--db"):
        return parse_points(text)


def whole_number(text: str) -> int:
    """Also as 1e6."""
    is_whole_float = re.search("[.eE]", str(text)) and float(text).is_integer()
    return int(float(text)) if is_whole_float else int(text)
