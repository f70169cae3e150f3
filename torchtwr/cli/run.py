"""`torchtwr run`."""

import os
import warnings
from pathlib import Path
from typing import Annotated

from typer import Option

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
    from torchtwr.config.loading import load_experiment
    from torchtwr.config.schema import Experiment

    def read() -> tuple[list[float] | None, Experiment]:
        changes = [*(overrides or []), *([] if seed is None else [f"seed={seed}"])]
        return None if db is None else points_of(db), load_experiment(source, changes)

    # Alone, a mistake shows before the slow imports. Under torchrun the ranks meet first, to print it once.
    known = None if "RANK" in os.environ else read()

    from torchtwr.cli.display import RunDisplay
    from torchtwr.config.running import default_folder, run_experiment
    from torchtwr.simulation.team import Follower, joined_team

    with joined_team() as team:
        if isinstance(team, Follower):
            warnings.simplefilter("ignore", UserWarning)  # rank 0 gives the same ones
        points, experiment = known or read()
        folder = out or default_folder(experiment)
        with RunDisplay(folder, team.size) as display:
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
