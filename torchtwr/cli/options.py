"""The arguments and options that several commands take."""

import math
from typing import Annotated

from typer import Argument, Option

from torchtwr.errors import InputError

Source = Annotated[str, Argument(metavar="PRESET|FILE.toml", help="The experiment.")]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a key, as in channel.phase_deg=45. Repeatable."),
]
Curves = Annotated[list[str] | None, Option("--curve", metavar="NAME", help="Only this curve. Repeatable.")]
Device = Annotated[str, Option(metavar="cpu|cuda", help="Where to compute.")]
Backend = Annotated[str, Option(metavar="auto|native|torch", help="The decoders' back end.")]


def parse_points(text: str) -> list[float]:
    try:
        points = [float(part) for part in text.split(",")]
    except ValueError:
        points = []
    if not points or not all(map(math.isfinite, points)):
        raise InputError(f"--db takes numbers between commas, as in --db -2,0.5,3; got {text!r}.")
    return points
