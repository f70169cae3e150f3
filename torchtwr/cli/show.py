"""`torchtwr show`."""

from typing import Annotated

import typer


def show(
    preset: Annotated[str, typer.Argument(metavar="PRESET", help="A name from `torchtwr list`.")],
) -> None:
    """Print a preset's TOML, to copy and edit."""
    from torchtwr.experiments.loading import preset_text

    # As bytes, since TOML is UTF-8 whatever the locale.
    typer.echo(preset_text(preset).encode(), nl=False)
