"""`torchtwr list` and `torchtwr show`."""

from typing import Annotated

import typer

from torchtwr.cli.output import aligned


def list_presets() -> None:
    """List the presets."""
    from torchtwr.experiments.loading import preset_names, preset_summary

    for line in aligned([(name, preset_summary(name)) for name in preset_names()], left_columns=2):
        print(line)


def show(
    preset: Annotated[str, typer.Argument(metavar="PRESET", help="A name from `torchtwr list`.")],
) -> None:
    """Print a preset's TOML, to copy and edit."""
    from torchtwr.experiments.loading import preset_text

    # As bytes, since TOML is UTF-8 whatever the locale.
    typer.echo(preset_text(preset).encode(), nl=False)
