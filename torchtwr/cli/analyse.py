"""`torchtwr analyse`."""

import functools
from pathlib import Path
from typing import Annotated

from typer import Option

from torchtwr._util.errors import InputError, require_choice
from torchtwr._util.progress import slow_step
from torchtwr.cli.options import Curves, Overrides, Source, points_of
from torchtwr.cli.output import aligned, make_console

PARTS = ("spectrum", "union-bound", "capacity", "exit", "constellation")


def analyse(
    source: Source,
    only: Annotated[
        list[str] | None, Option(metavar="PART", help=f"One of {', '.join(PARTS)}. Repeatable.")
    ] = None,
    curves: Curves = None,
    db: Annotated[
        str | None, Option(metavar="3,4,5|1:0.5:4", help="The points of the union bound and the EXIT charts.")
    ] = None,
    overrides: Overrides = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Where to write. Default: runs/NAME/analysis.")
    ] = None,
) -> None:
    """Compute spectra, bounds, EXIT charts and the superimposed constellation."""
    from torchtwr.experiments.loading import load_experiment

    for part in only or []:
        require_choice("--only", part, PARTS)
    experiment = load_experiment(source, overrides or [])
    experiment = experiment.with_curves(curves) if curves else experiment
    experiment = experiment if db is None else experiment.with_points(points_of(db))

    from torchtwr._util.io.atomic import write_atomically
    from torchtwr.analysis.parts import Analysis
    from torchtwr.experiments.building import build_link, build_receiver
    from torchtwr.experiments.running import default_folder

    folder = out or default_folder(experiment) / "analysis"
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder. Choose another with --out.")
    links = {name: build_link(experiment, name) for name in experiment.curves}
    receiver_of = functools.cache(lambda name: build_receiver(experiment, name, links[name]))
    analysis = Analysis(experiment, links, receiver_of, exit_at_every_point=db is not None)
    chosen = {part: analysis.curves_of(part) for part in PARTS if not only or part in only}
    if not any(names for names, _ in chosen.values()):
        raise InputError("\n".join(reason for _, reasons in chosen.values() for reason in reasons))
    console = make_console()
    folder.mkdir(parents=True, exist_ok=True)
    console.print(experiment.title or experiment.name, style="bold")
    for part, (names, reasons) in chosen.items():
        console.print()
        for line in reasons:
            console.print(line)
        if names:
            with slow_step(f"Computing {part}"):
                report = getattr(analysis, part.replace("-", "_"))(names)
            console.print(report.heading, style="bold")
            for name, content in report.files.items():
                write_atomically(folder / name, content)
            for line in [*aligned(report.table), *(f"-> {folder / name}" for name in report.files)]:
                console.print(f"  {line}")
