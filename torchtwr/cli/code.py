"""`torchtwr code`."""

from typing import Annotated

import typer

from torchtwr.cli.output import make_console, print_properties


def code(
    source: Annotated[
        str, typer.Argument(metavar="FILE|PRESET", help="A parity-check matrix, an experiment or a preset.")
    ],
) -> None:
    """Describe a code: n, k, rank, rate, degrees, girth."""
    from torchtwr.config.loading import find_preset, load_experiment

    if find_preset(source) or source.lower().endswith(".toml"):
        from torchtwr.config.building import describe_codes

        descriptions = describe_codes(load_experiment(source))
    else:
        from torchtwr.codes.files import load_code
        from torchtwr.codes.properties import describe_ldpc

        descriptions = {source: describe_ldpc(load_code(source))}
    console = make_console()
    for title, properties in descriptions.items():
        print_properties(console, title, properties)
