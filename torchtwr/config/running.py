"""Running an experiment into a folder."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from torchtwr import __version__
from torchtwr.analysis.bounds import RunBounds
from torchtwr.config.loading import dump_experiment, load_experiment
from torchtwr.config.schema import Experiment
from torchtwr.errors import InputError, require_choice
from torchtwr.simulation.folder import COUNTS
from torchtwr.simulation.plan import Curve, Plan, PointKey, Stop
from torchtwr.simulation.points import Point
from torchtwr.simulation.results import Row, series_name
from torchtwr.simulation.saving import SavingTrial, fill_missing_frames
from torchtwr.simulation.simulate import Observer, record_sweep
from torchtwr.simulation.team import Follower, Team
from torchtwr.simulation.trial import Trial, build_trials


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
    compile: bool = False,
    save_frames: str | None = None,
    observer: Observer | None = None,
    team: Team | None = None,
) -> list[Row]:
    """Do what `torchtwr run` does with a preset, a file or a loaded experiment. Gives results.csv's rows."""
    for name, value in (("frames", frames), ("threads", threads)):
        if value is not None and (not isinstance(value, int) or value < 1):
            raise InputError(f"{name} must be a whole number of at least 1, got {value!r}.")
    if save_frames is not None:
        require_choice("--save-frames", save_frames, ("all", "failed"))
    if isinstance(experiment, str | Path):
        experiment = load_experiment(experiment)
    folder = default_folder(experiment) if folder is None else Path(folder)
    chosen = experiment.with_curves([curves] if isinstance(curves, str) else curves) if curves else experiment
    if db is not None:
        chosen = chosen.with_points([float(value) for value in db])
    team = team or Team()
    device = team.device(device)
    threads = threads or team.default_threads(device)
    trials = build_trials(chosen, device, backend, compile=compile)
    _require_distinct_series(experiment, trials)
    savers = [SavingTrial(trial, folder, save_frames) for trial in trials] if save_frames else []
    by_fingerprint = {trial.fingerprint: trial for trial in savers or trials}
    if isinstance(team, Follower):
        team.serve(_identity(trials, save_frames), by_fingerprint, threads)
        return []
    team.admit(_identity(trials, save_frames))

    sweep = chosen.sweep
    stop = Stop(sweep.frame_errors, sweep.max_frames) if frames is None else Stop(None, frames)
    asked = {trial.name: _curve(trial, chosen.points_of(trial.name), stop) for trial in trials}
    links = {trial.name: trial.link for trial in trials}
    others = [name for name in experiment.curves if name not in asked]
    if others and (folder / COUNTS).exists():
        # Only their fingerprints tell whether the stored curves still belong to this experiment.
        kept = build_trials(experiment.with_curves(others), device, backend, compile=compile)
        _require_distinct_series(experiment, kept)
        for trial in kept:
            asked[trial.name], links[trial.name] = _curve(trial, [], stop), trial.link
    bounds = RunBounds(experiment, links)
    in_order = [asked[name] for name in experiment.curves if name in asked]
    plan = Plan(chosen.name, chosen.title, sweep.axis, chosen.count, "", in_order)

    text = dump_experiment(chosen)
    if frames is not None:
        text = f"# Run with --frames {frames}\n{text}"

    def fill_frames(points: Mapping[PointKey, Point]) -> None:
        for saver in savers:
            curve = asked[saver.name]
            for point in curve.stops:
                fill_missing_frames(saver, point, points[curve.key(point)].counts.frames)

    observer = observer or Observer()
    results = record_sweep(plan, by_fingerprint, text, folder, threads, observer, bounds, team, fill_frames)
    return results.rows


def default_folder(experiment: Experiment) -> Path:
    return Path("runs") / experiment.name


def _identity(trials: Sequence[Trial], save_frames: str | None) -> dict[str, str]:
    """What all processes of a run must agree on, under the words that a refusal uses."""
    return {f"curve {trial.name!r}": trial.fingerprint for trial in trials} | {
        "the seed": str(trials[0].seed),
        "--save-frames": str(save_frames),
        "torchtwr's version": __version__,
    }


def _require_distinct_series(experiment: Experiment, trials: Sequence[Trial]) -> None:
    for trial in trials:
        iterations = [f"iteration {each}" for each in experiment.curve(trial.name).reported_iterations]
        for name in (series_name(trial.name, stage) for stage in (*trial.rivals, *iterations)):
            if name in experiment.curves:
                raise InputError(
                    f"{experiment.source}: the curve {name!r} has the name of a series that the curve "
                    f"{trial.name!r} adds to the results. Rename one of the two."
                )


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
