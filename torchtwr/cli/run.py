"""`torchtwr run`."""

import os
import re
import warnings
from contextlib import closing
from pathlib import Path
from typing import Annotated

from typer import Option

from torchtwr._util.errors import InputError
from torchtwr.cli.options import Backend, Curves, Device, Overrides, Source, points_of, whole_number


def run(
    source: Source,
    out: Annotated[Path | None, Option(metavar="DIR", help="The run's folder. Default: runs/NAME.")] = None,
    curves: Curves = None,
    db: Annotated[
        str | None, Option(metavar="3,4,5|1:0.5:4", help="These points in place of the sweep's.")
    ] = None,
    frames: Annotated[
        int | None, Option(metavar="N", parser=whole_number, help="Exactly N frames at each point.")
    ] = None,
    seed: Annotated[int | None, Option(metavar="N", help="In place of the experiment's seed.")] = None,
    overrides: Overrides = None,
    over: Annotated[
        list[str] | None,
        Option(metavar="KEY=A,B,C", help="A curve for each value of a key. Repeatable, for a grid."),
    ] = None,
    target: Annotated[
        str | None, Option(metavar="fer=1e-4|ber=1e-6", help="Place the points, down to this rate.")
    ] = None,
    device: Device = "cpu",
    backend: Backend = "auto",
    threads: Annotated[
        int | None,
        Option(metavar="N", help="Blocks at once per process. Default: its share of the cores; 1 on CUDA."),
    ] = None,
    compile: Annotated[bool, Option("--compile", help="Put the inner steps through torch.compile.")] = False,
    save_frames: Annotated[
        str | None, Option(metavar="all|failed", help="Also write these frames, under DIR/frames.")
    ] = None,
) -> None:
    """Simulate an experiment, or go on with it. Under torchrun, the processes share the work."""
    from torchtwr.experiments.loading import load_experiment
    from torchtwr.specs.documents import over_as_override
    from torchtwr.specs.experiment import Experiment

    def read() -> tuple[list[float] | None, Experiment]:
        keys = [each.partition("=")[0].strip() for each in over or []]
        for key in {key for key in keys if keys.count(key) > 1}:
            raise InputError(f"--over {key} is given twice. List all its values in one.")
        changes = [*_target_as_overrides(target), *(overrides or []), *map(over_as_override, over or [])]
        changes += [] if seed is None else [f"seed={seed}"]
        points = None if db is None else points_of(db)
        experiment = load_experiment(source, changes, curves=curves or ())
        if target and points:  # the search starts there
            return None, experiment.with_points(points, keep_target=True)
        return points, experiment

    # Alone, a mistake shows before the slow imports. Under torchrun the ranks meet first, to print it once.
    known = None if "RANK" in os.environ else read()

    from torchtwr.cli.display import RunDisplay
    from torchtwr.experiments.running import default_folder, run_experiment
    from torchtwr.runs.processes import Follower, joined_processes

    with joined_processes() as team:
        if isinstance(team, Follower):
            warnings.simplefilter("ignore", UserWarning)  # rank 0 gives the same ones
        points, experiment = known or read()
        folder = out or default_folder(experiment)
        with closing(RunDisplay(folder, team.size)) as display:
            run_experiment(
                experiment,
                folder,
                curves=curves,
                db=points,
                frames=frames,
                device=device,
                backend=backend,
                threads=threads,
                compile=compile,
                save_frames=save_frames,
                observer=display,
                team=team,
            )


def _target_as_overrides(target: str | None) -> list[str]:
    """The file's max_frames was chosen for its own points, so it gives way."""
    from torchtwr.specs.sweeps import MAX_FRAMES_WITH_TARGET

    if target is None:
        return []
    if not re.fullmatch(r"\s*[bf]er\s*=.+", target.lower()):
        raise InputError(f"--target takes fer=LEVEL or ber=LEVEL, such as fer=1e-4, but got {target!r}.")
    return [f"sweep.target.{target.lower().strip()}", f"sweep.max_frames={MAX_FRAMES_WITH_TARGET}"]
