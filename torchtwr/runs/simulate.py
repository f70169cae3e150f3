"""Error rates of receivers on a link. Every run goes through here."""

import functools
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchtwr import __version__
from torchtwr._util.errors import InputError, InputTypeError, naming, require_choice, require_type
from torchtwr._util.modules import evaluating
from torchtwr._util.progress import slow_step
from torchtwr._util.wording import worded
from torchtwr.link.link import Link
from torchtwr.measure.crossings import MIN_FRAME_ERRORS
from torchtwr.measure.curve_runner import CurveRunner, checked_device
from torchtwr.measure.frame_stats import BUILT_IN_METRICS, Metric
from torchtwr.receivers.offsets import EVENTS
from torchtwr.receivers.receiver import Receiver
from torchtwr.reports.contents import Row, Target, columns_of
from torchtwr.runs.bounds import add_bounds, require_bounds
from torchtwr.runs.curves import Curve, by_name, complete_curves, swept_curves
from torchtwr.runs.plan import Plan, PlannedCurve, Stop
from torchtwr.runs.points import Point
from torchtwr.runs.processes import Follower, ProcessGroup, joined_processes
from torchtwr.runs.results import Results, series_name
from torchtwr.runs.reuse import Reuse
from torchtwr.runs.runner import Observer, run_sweep
from torchtwr.runs.saved_frames import SavingRunner, fill_missing_frames
from torchtwr.runs.search import target_stop
from torchtwr.specs.expansion import shown_values
from torchtwr.specs.sweeps import MAX_FRAMES, MAX_FRAMES_WITH_TARGET, SweepSettings


class Source(NamedTuple):
    """What a run was built from, if that is not the caller's own code."""

    name: str
    label: str  # for messages
    keep: Callable[[Path], str]  # puts a copy into the run's folder, and gives its path from there


def simulate(
    link: Link | None,
    receivers: Mapping[str, Receiver | Curve] | Receiver,
    db: float | Sequence[float] | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    frames: int | None = None,
    frame_errors: int = 100,
    max_frames: int | None = None,
    over: Mapping[str, Any] | None = None,
    target: Mapping[str, float] | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
    threads: int | None = None,
    count: str = "message",
    broadcast: str = "re-encoded",
    baselines: Mapping[str, Receiver] | None = None,
    metrics: Mapping[str, Metric] | None = None,
    title: str = "",
    compile: bool = False,
    save_frames: str | None = None,
    distributed: bool = True,
    observer: Observer | None = None,
    team: ProcessGroup | None = None,
    source: Source | None = None,
) -> Results:
    """Counts the errors of each receiver at each point. Receivers on one link see the same frames.

    Args:
        out: a folder for the counts, tables, plots and TensorBoard files. A run goes on from what it holds.
        frames: exactly so many at each point. Otherwise a point stops at frame_errors or at max_frames,
            which is 100,000 by default, or what the target needs.
        over: values for keys of the link or receiver, as {"channel.phase_deg": [0, 45]}. Each is a curve.
        target: as {"fer": 1e-4}. The sweep places its own points down to there, searching from `db`.
        threads: blocks that are simulated at once. Each thread has its own copy of your parts.
        count: the XOR "message" or "codeword" at the relay, or "end-to-end" after the `broadcast`.
        baselines: receivers to run beside each curve, for its paired gains. A learned one brings its own.
        metrics: by name, f(frames, received) -> [frames]. The mean and its 95% interval are stored, and
            make the columns NAME, NAME_low and NAME_high. "iterations" is built in.
        distributed: under torchrun all processes must make this call, and share the work. False works alone.
        observer, team, source: for the command line.

    The modules run in eval mode, and stay on their own device.

    >>> from torchtwr import FlatChannel, Link, Receiver, regular_code, simulate
    >>> link = Link(regular_code(96), "qpsk", FlatChannel(phase_deg=45))
    >>> results = simulate(link, {"joint": Receiver(link)}, [3, 4], frames=200)
    >>> [(row.curve, row.db, row.frames) for row in results]
    [('joint', 3.0, 200), ('joint', 4.0, 200)]
    """
    with nullcontext(team or ProcessGroup()) if team or not distributed else joined_processes() as team:
        if max_frames is None:
            max_frames = MAX_FRAMES_WITH_TARGET if target else MAX_FRAMES
        limits = {"frames": frames, "frame_errors": frame_errors, "max_frames": max_frames, "target": target}
        counting = {"seed": seed, "count": count, "broadcast": broadcast}
        sweep = SweepSettings.checked(**limits, **counting, threads=threads, title=title)
        if not isinstance(out, str | os.PathLike | None):
            raise InputTypeError(f"out must be a folder's path, but got {out!r:.60}.")
        if save_frames is not None:
            require_choice(worded("save_frames", "--save-frames"), save_frames, ("all", "failed"))
            if out is None:
                raise InputError("save_frames needs a folder in `out`.")
        folder, place = None if out is None else Path(out), checked_device(team.device(str(device)))
        options: dict[str, Any] = sweep.model_dump(include=set(counting))
        options |= {"device": place, "compile": compile, "metrics": _checked_metrics(metrics)}
        stop, level = _stop_and_target(sweep)
        runners, planned = [], []
        curves = complete_curves(link, receivers, 0 if db is None and level else db)
        given = by_name("baselines", baselines) if baselines else {}
        beside = dict.fromkeys(curves, given)
        if over is not None:
            curves, beside = swept_curves(curves, given, over)
        for name, curve in curves.items():
            with naming(f"{source.label}: curve {name!r}" if source else f"curve {name!r}"):
                runner = CurveRunner(name, curve.link, curve.receiver, baselines=beside[name], **options)  # type: ignore[arg-type]
                runners.append(
                    SavingRunner(runner, folder, save_frames) if folder and save_frames else runner
                )
                _require_fit(runner, runners[0], curves)
                planned.append(_planned(runner, curve, stop))
                require_bounds(curve, runner.link, runner.count)
        points = [list(curve.stops) for curve in planned]
        working = [runner for runner, asked in zip(runners, points, strict=True) if asked]
        if not working:
            raise InputError("db must hold at least one point.")
        threads = _threads(runners, sweep.threads or team.default_threads(str(place)))
        # What all processes of a run must agree on, under the words that a refusal uses.
        identity = {f"curve {runner.name!r}": runner.definition.key for runner in runners}
        identity |= {
            "the seed": str(seed),
            worded("save_frames", "--save-frames"): str(save_frames),
            "torchtwr's version": __version__,
        }
        with evaluating(*(module for runner in runners for module in runner.modules)):
            if isinstance(team, Follower):
                return team.serve(identity, working, threads)
            reuse = Reuse(folder)
            reuse.assign(runners, points)
            planned = [
                replace(curve, fingerprint=runner.fingerprint)
                for curve, runner in zip(planned, runners, strict=True)
            ]
            name = source.name if source else folder.resolve().name if folder else ""
            plan = Plan(name, sweep.title, runners[0].link.axis, sweep.count, "", planned, level)
            team.admit(identity, working)
            return run_sweep(
                plan,
                {runner.fingerprint: runner for runner in working},
                folder,
                threads,
                observer or Observer(),
                team,
                reuse=reuse,
                keep_source=source.keep if source else None,
                add_bounds=functools.partial(add_bounds, curves),
                when_finished=functools.partial(_fill_frames, working),
            )


def _checked_metrics(metrics: Mapping[str, Metric] | None) -> Mapping[str, Metric]:
    if metrics is None:
        return {}
    entries = metrics.items() if isinstance(metrics, Mapping) else [("", None)]
    if not all(isinstance(name, str) and name and callable(metric) for name, metric in entries):
        raise InputTypeError(
            f'metrics must map names to functions, like {{"name": f}}, but got {metrics!r:.60}.'
        )
    taken = {*(field.name for field in fields(Row)), *EVENTS, *vars(Row)}
    for name in (*BUILT_IN_METRICS, *metrics):
        for column in filter(taken.__contains__, columns_of(name)):
            raise InputError(f"The metric {name!r} needs the column {column!r}, which is taken. Rename it.")
        taken.update(columns_of(name))
    return metrics


def _threads(runners: Sequence[CurveRunner], asked: int) -> int:
    for runner in runners:
        if runner.copy_failure and asked > 1:
            warnings.warn(
                f"Curve {runner.name!r} has a part that cannot be copied for each thread "
                f"({runner.copy_failure}), so the run takes one thread.",
                stacklevel=3,
            )
            return 1
    return asked


def _stop_and_target(sweep: SweepSettings) -> tuple[Stop, Target | None]:
    stop = Stop(sweep.frame_errors, sweep.max_frames) if sweep.frames is None else Stop(None, sweep.frames)
    if sweep.target is None:
        return stop, None
    target = Target(*sweep.target.identity().popitem())
    if target.metric == "fer" and stop.max_frames * target.level < MIN_FRAME_ERRORS:
        warnings.warn(
            f"At {target}, {stop.max_frames:,} frames have fewer than {MIN_FRAME_ERRORS} errors, "
            "so a curve may end above the target. Allow more frames.",
            stacklevel=3,
        )
    return target_stop(stop, target), target


def _require_fit(runner: CurveRunner, first: CurveRunner, names: Mapping[str, Curve]) -> None:
    if runner.link.axis != first.link.axis:
        raise InputError(
            f"Its link has the axis {runner.link.axis}, but that of {first.name!r} has {first.link.axis}."
        )
    for name in (series_name(runner.name, stage) for stage in runner.stages):
        if name in names:
            raise InputError(
                f"The curve {name!r} has the name of a series that this one adds to the results. "
                "Rename one of the two."
            )


def _planned(runner: CurveRunner, curve: Curve, stop: Stop) -> PlannedCurve:
    require_type("label", curve.label, str)
    require_type("family", curve.family, str)
    require_type("values", given := curve.values or {}, Mapping)
    values = {str(key): shown_values("", [value])[0] for key, value in given.items()}
    family = curve.family or runner.name if values else ""
    stops = {db + 0.0: stop for db in SweepSettings.checked(db=curve.db).db}  # the sum turns −0.0 into 0.0
    sizes = runner.block_frames, runner.bits_per_frame
    planned = PlannedCurve(runner.name, runner.fingerprint, runner.seed, *sizes, runner.settings, stops)
    return replace(planned, label=curve.label, family=family, values=values)


@slow_step("Saving frames")
def _fill_frames(runners: Sequence[CurveRunner], points: Sequence[Point]) -> None:
    for saver in (runner for runner in runners if isinstance(runner, SavingRunner)):
        for point in points:
            if point.key.fingerprint == saver.fingerprint:
                fill_missing_frames(saver, point.db, point.counts.frames, point.counts.gpus)
