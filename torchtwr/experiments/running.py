"""Running an experiment into a folder."""

import functools
import hashlib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchtwr._util.errors import InputError
from torchtwr._util.io.atomic import unless_held, warn_of_held, write_atomically
from torchtwr.experiments.building import build_modules
from torchtwr.experiments.loading import dump_experiment, load_experiment
from torchtwr.runs.curves import Curve
from torchtwr.runs.folder import COUNTS
from torchtwr.runs.processes import ProcessGroup
from torchtwr.runs.results import Results
from torchtwr.runs.runner import Observer
from torchtwr.runs.simulate import Source, simulate
from torchtwr.specs.experiment import Experiment
from torchtwr.specs.points import parse_points

EXPERIMENT = "experiment.toml"


def run_experiment(
    experiment: Experiment | str | Path,
    folder: str | Path | None = None,
    *,
    curves: Sequence[str] | None = None,
    db: float | Sequence[float] | None = None,
    frames: int | None = None,
    device: str = "cpu",
    backend: str = "auto",
    threads: int | None = None,
    compile: bool = False,
    save_frames: str | None = None,
    observer: Observer | None = None,
    team: ProcessGroup | None = None,
) -> Results:
    """Does what `torchtwr run` does with a preset, a file or a loaded experiment.

    >>> from torchtwr import run_experiment
    >>> rows = run_experiment("quickstart", "runs/first", curves=["jcnc"], db=[8], frames=16)
    >>> rows[0].curve, rows[0].frames
    ('jcnc', 16)
    """
    if not isinstance(experiment, Experiment):
        experiment = load_experiment(experiment)
    folder = default_folder(experiment) if folder is None else Path(folder)
    chosen = experiment.with_curves([curves] if isinstance(curves, str) else curves) if curves else experiment
    if db is not None:
        chosen = chosen.with_points(_numbers(db))
    built, values = {}, experiment.swept_values()
    for name, curve in experiment.curves.items():
        # Only their fingerprints tell whether the stored curves that were not chosen still belong here.
        if name in chosen.curves or (folder / COUNTS).exists():
            link, receiver = build_modules(experiment, name, backend=backend)
            points = chosen.points_of(name) if name in chosen.curves else []
            shown = curve.model_dump(
                include={"union_bound", "capacity_bounds", "label", "family"}, exclude_none=True
            )
            built[name] = Curve(receiver, link, points, values=values[name], **shown)
    text = ("" if frames is None else f"# Run with --frames {frames}\n") + dump_experiment(chosen)
    return simulate(
        None,
        built,
        None,
        folder,
        frames=frames,
        frame_errors=experiment.sweep.frame_errors,
        max_frames=chosen.sweep.max_frames,
        target=chosen.sweep.target.identity() if chosen.sweep.target else None,
        device=device,
        threads=threads,
        **experiment.model_dump(include={"seed", "count", "broadcast", "title"}),
        compile=compile,
        save_frames=save_frames,
        observer=observer,
        team=team or ProcessGroup(),
        source=Source(experiment.name, experiment.source, functools.partial(keep_experiment, text=text)),
    )


def _numbers(db: Any) -> list[float]:
    try:
        if isinstance(db, str):
            return parse_points(db)
        return [float(each) for each in (db if np.iterable(db) else [db])]
    except (TypeError, ValueError) as error:
        raise InputError(f"db must hold numbers, but got {db!r:.60}: {error}") from None


def default_folder(experiment: Experiment) -> Path:
    return Path("runs") / experiment.name


def keep_experiment(folder: Path, text: str) -> str:
    """Keep a resolved experiment for good, and as experiment.toml. Gives its path within the folder."""
    content = text.encode()
    kept = _kept_name(content)
    if not (folder / kept).exists():
        (folder / kept).parent.mkdir(exist_ok=True)
        write_atomically(folder / kept, content)
    held: dict[Path, str] = {}
    with unless_held(folder / EXPERIMENT, held):
        _replace_latest(folder, content)
    warn_of_held(held)
    return kept


def _replace_latest(folder: Path, content: bytes) -> None:
    latest, kept = folder / EXPERIMENT, _kept_name(content)
    # A file with no copy among the kept ones was written or edited by the user.
    if latest.exists() and not (folder / _kept_name(latest.read_bytes())).exists():
        warnings.warn(
            f"{latest} is your own and stays as it is; the resolved experiment is {folder / kept}.",
            stacklevel=1,
        )
    elif not latest.exists() or latest.read_bytes() != content:
        write_atomically(latest, content)


def _kept_name(content: bytes) -> str:
    return f"resolved/{hashlib.sha256(content).hexdigest()[:12]}.toml"
