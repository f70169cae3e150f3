"""The command line. A command imports torch and other slow modules only when it runs."""

import atexit
import gc
import io
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from torchtwr import __version__
from torchtwr._util.errors import InputError
from torchtwr._util.signals import arm_watchdog
from torchtwr._util.wording import naming_flags
from torchtwr.cli.analyse import analyse
from torchtwr.cli.bench import bench
from torchtwr.cli.code import code
from torchtwr.cli.decode import decode
from torchtwr.cli.plot import plot
from torchtwr.cli.presets import list_presets, show
from torchtwr.cli.run import run
from torchtwr.cli.train import train
from torchtwr.cli.transmit import transmit

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("list")(list_presets)
for command in (show, run, plot, code, train, bench, transmit, decode, analyse):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"torchtwr {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Simulate two-way relay channels with physical-layer network coding."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit. A user's mistake is a plain message and status 2."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a console may lack the characters of a name
    if arguments is None:
        arm_watchdog()
        # Imports make many objects and no garbage. Searching them, then and at exit, takes a second.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    with warnings.catch_warnings(), naming_flags():
        warnings.showwarning = _print_warning
        try:
            app(arguments, prog_name="torchtwr")
        except (InputError, OSError) as error:
            print(f"error: {_describe(error)}", file=sys.stderr)
            sys.exit(2)
        except (MemoryError, RuntimeError) as error:
            if not isinstance(error, MemoryError) and not re.search(
                "allocate memory|out of memory", str(error)
            ):
                raise
            print(
                "error: Out of memory. Use a shorter frame, a smaller trellis or list, or fewer threads.",
                file=sys.stderr,
            )
            sys.exit(2)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error)


def _print_warning(message: Warning | str, *_: object, **__: object) -> None:
    print("warning:", *str(message).split(), file=sys.stderr)
