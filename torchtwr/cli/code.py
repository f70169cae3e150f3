"""`torchtwr code`."""

import re
from typing import Annotated

import typer

from torchtwr._util.errors import InputError
from torchtwr.cli.output import make_console, print_properties


def code(
    source: Annotated[
        str, typer.Argument(metavar="FILE|PRESET", help="A matrix file, an experiment or a preset.")
    ],
    format: Annotated[
        str | None,
        typer.Option(metavar="pairs|rows|generator|parity-check", help="What the matrix file holds."),
    ] = None,
    block_size: Annotated[
        int | None, typer.Option(metavar="Z", help="For a base matrix of shifts without a header.")
    ] = None,
    punctured: Annotated[
        str | None, typer.Option(metavar="COLUMNS", help="Columns not sent, from 0, as in 0,1,8-15.")
    ] = None,
    transpose: Annotated[
        bool | None, typer.Option("--transpose/--no-transpose", help="Whether the file has a row per bit.")
    ] = None,
) -> None:
    """Describe a code: n, k, rank, rate, degrees, girth."""
    from torchtwr.experiments.loading import find_preset, load_experiment

    if find_preset(source) or source.lower().endswith(".toml"):
        from torchtwr.experiments.building import describe_codes

        if any(option is not None for option in (format, block_size, punctured, transpose)):
            raise InputError(
                "--format, --block-size, --punctured and --transpose are for a matrix file. "
                "An experiment has the keys code.format, code.block_size, code.punctured and code.transpose."
            )
        descriptions = describe_codes(load_experiment(source))
    else:
        from torchtwr.codes.files import load_code
        from torchtwr.codes.properties import describe_ldpc

        columns = None if punctured is None else _parse_columns(punctured)
        loaded = load_code(
            source, format=format, block_size=block_size, punctured=columns, transpose=transpose
        )
        descriptions = {source: describe_ldpc(loaded)}
    console = make_console()
    for title, properties in descriptions.items():
        print_properties(console, title, properties)


def _parse_columns(text: str) -> list[int]:
    columns: list[int] = []
    for word in text.strip("[] ").replace(",", " ").split():
        ends = re.fullmatch("([0-9]{1,6})(?:-([0-9]{1,6}))?", word)
        if not ends or int(ends[1]) > int(ends[2] or ends[1]):
            raise InputError(f"--punctured takes columns from 0 and ranges, as in 0,1,8-15; got {word!r}.")
        columns += range(int(ends[1]), int(ends[2] or ends[1]) + 1)
    return columns
