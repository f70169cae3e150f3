"""Running an experiment into a folder."""

from collections.abc import Sequence
from pathlib import Path

from torchtwr.errors import InputError
from torchtwr.experiments.loading import dump_experiment, load_experiment
from torchtwr.experiments.schema import Experiment
from torchtwr.experiments.trial import Trial, build_trials
from torchtwr.reports.bounds import RunBounds
from torchtwr.reports.recording import Observer, record_sweep
from torchtwr.simulation.folder import COUNTS
from torchtwr.simulation.plan import Curve, Plan, Stop
from torchtwr.simulation.results import Row
from torchtwr.simulation.workers import usable_cores


def run_experiment(
    experiment: Experiment | str | Path,
    folder: str | Path | None = None,
    *,
    curves: Sequence[str] | None = None,
    db: Sequence[float] | None = None,
    frames: int | None = None,
    device: str = "cpu",
    backend: str = "auto",
    threads: int | None = None,
    observer: Observer | None = None,
) -> list[Row]:
    """Do what `torchtwr run` does with a preset, a file or a loaded experiment. Gives results.csv's rows."""
    for name, value in (("frames", frames), ("threads", threads)):
        if value is not None and (not isinstance(value, int) or value < 1):
            raise InputError(f"{name} must be a whole number of at least 1, got {value!r}.")
    if isinstance(experiment, str | Path):
        experiment = load_experiment(experiment)
    folder = default_folder(experiment) if folder is None else Path(folder)
    chosen = experiment.with_curves([curves] if isinstance(curves, str) else curves) if curves else experiment
    if db is not None:
        chosen = chosen.with_points([float(value) for value in db])
    trials = build_trials(chosen, device, backend)

    sweep = chosen.sweep
    stop = Stop(sweep.frame_errors, sweep.max_frames) if frames is None else Stop(None, frames)
    asked = {trial.name: _curve(trial, chosen.points_of(trial.name), stop) for trial in trials}
    links = {trial.name: trial.link for trial in trials}
    others = [name for name in experiment.curves if name not in asked]
    if others and (folder / COUNTS).exists():
        # Only their fingerprints tell whether the stored curves still belong to this experiment.
        for trial in build_trials(experiment.with_curves(others), device, backend):
            asked[trial.name], links[trial.name] = _curve(trial, [], stop), trial.link
    bounds = RunBounds(experiment, links)
    in_order = [asked[name] for name in experiment.curves if name in asked]
    plan = Plan(chosen.name, chosen.title, sweep.axis, chosen.count, "", in_order)

    text = dump_experiment(chosen)
    if frames is not None:
        text = f"# Run with --frames {frames}\n{text}"
    by_fingerprint = {trial.fingerprint: trial for trial in trials}
    threads, observer = threads or usable_cores(), observer or Observer()
    return record_sweep(plan, by_fingerprint, text, folder, threads, observer, bounds).rows


def default_folder(experiment: Experiment) -> Path:
    return Path("runs") / experiment.name


def _curve(trial: Trial, points: Sequence[float], stop: Stop) -> Curve:
    stops = {db + 0.0: stop for db in points}  # the sum turns −0.0 into 0.0
    return Curve(
        trial.name,
        trial.fingerprint,
        trial.seed,
        trial.block_frames,
        trial.bits_per_frame,
        trial.settings,
        stops,
    )
