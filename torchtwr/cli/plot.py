"""`torchtwr plot`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torchtwr.cli.options import Curves
from torchtwr.cli.output import make_console, print_properties


def plot(
    folders: Annotated[list[Path], Argument(metavar="DIR...", help="The folders of runs.")],
    out: Annotated[
        Path, Option(metavar="FILE.png|svg|pdf", help="The picture. Its numbers go to FILE.csv.")
    ] = Path("plot.png"),
    metric: Annotated[str, Option(metavar="ber|fer", help="The rate to draw.")] = "ber",
    curves: Curves = None,
    superseded: Annotated[
        bool, Option("--superseded", help="Also the curves that a later run has replaced.")
    ] = False,
) -> None:
    """Overlay runs, and pool those that differ only in their seed."""
    from torchtwr.cli.overlay import plot_runs
    from torchtwr.cli.results import print_results

    results, files = plot_runs(folders, out, metric, curves or (), superseded)
    console = make_console()
    print_results(console, results, metric)
    print_properties(console, "\nFiles", {kind: str(path) for kind, path in files.items()})
