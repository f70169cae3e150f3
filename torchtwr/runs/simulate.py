"""Error rates of receivers on a link. Every run goes through here."""

import functools
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchtwr import __version__
from torchtwr._util.errors import InputError, InputTypeError, naming, require_choice, require_type
from torchtwr.link.link import Link
from torchtwr._util.modules import evaluating
from torchtwr._util.progress import slow_step
from torchtwr.receivers.receiver import Receiver
from torchtwr.reports.contents import Target
from torchtwr.specs.expansion import Combination, expanded, shown_values
from torchtwr.specs.sweeps import MAX_FRAMES, MAX_FRAMES_WITH_TARGET, SweepSettings
from torchtwr.runs.bounds import AskedBounds, add_bounds
from torchtwr.runs.gains import MIN_FRAME_ERRORS
from torchtwr.runs.plan import Plan, PlannedCurve, Stop
from torchtwr.runs.points import Point
from torchtwr.runs.results import Results, series_name
from torchtwr.runs.runner import Observer, run_sweep
from torchtwr.runs.saved_frames import SavingRunner, fill_missing_frames
from torchtwr.runs.search import target_stop
from torchtwr.runs.processes import Follower, ProcessGroup, joined_processes
from torchtwr.measure.curve_runner import CurveRunner, checked_device
from torchtwr.specs.link import LINK_KEYS
from torchtwr.specs.receivers import OPTIONS_OF, RECEIVER_KEYS


@dataclass(frozen=True)
class Curve:
    """For `simulate`: a receiver with its own link, points or label, or with bounds on its plot.

    With db=[] nothing is simulated, and the reports keep what the folder has of this curve.
    Curves of one `family` with different `values`, such as {"K": 3}, are reported as those of `over` are.

    >>> from torchtwr import Curve, Link, Receiver, regular_code, simulate
    >>> link = Link(regular_code(96))
    >>> [row.db for row in simulate(link, {"xor": Curve(Receiver(link, "xor"), db=[7])}, [3], frames=16)]
    [7.0]
    """

    receiver: Receiver
    link: Link | None = None
    db: float | Sequence[float] | None = None
    union_bound: bool = False
    capacity_bounds: bool = False
    label: str = ""
    family: str = ""
    values: Mapping[str, Any] | None = None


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
        threads: blocks that are simulated at once, so they call a module at the same time.
        count: the XOR "message" or "codeword" at the relay, or "end-to-end" after the `broadcast`.
        baselines: receivers to run beside each curve, for its paired gains. A learned one brings its own.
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
        limits = {
            "frames": frames,
            "frame_errors": frame_errors,
            "max_frames": (MAX_FRAMES_WITH_TARGET if target else MAX_FRAMES)
            if max_frames is None
            else max_frames,
            "target": target,
            "threads": threads,
        }
        sweep = SweepSettings.checked(**limits, seed=seed, count=count, broadcast=broadcast, title=title)
        if not isinstance(out, str | os.PathLike | None):
            raise InputTypeError(f"out must be a folder's path, but got {out!r:.60}.")
        if save_frames is not None:
            require_choice("--save-frames", save_frames, ("all", "failed"))
            if out is None:
                raise InputError("save_frames needs a folder in `out`.")
        folder, place = None if out is None else Path(out), checked_device(team.device(str(device)))
        build = functools.partial(
            CurveRunner,
            seed=sweep.seed,
            count=sweep.count,
            broadcast=sweep.broadcast,
            device=place,
            compile=compile,
            token=team.token if folder else "",
        )
        stop, level = _stop_and_target(sweep)
        runners, planned, bounds = [], [], {}
        curves = _curves(link, receivers, 0 if db is None and level else db)
        given = _by_name("baselines", baselines) if baselines else {}
        beside = dict.fromkeys(curves, given)
        if over is not None:
            curves, beside = _swept(curves, given, over)
        for name, curve in curves.items():
            with naming(f"{source.label}: curve {name!r}" if source else f"curve {name!r}"):
                runners.append(runner := build(name, curve.link, curve.receiver, baselines=beside[name]))  # type: ignore[arg-type]
                _require_fit(runner, runners[0], curves)
                planned.append(_planned(runner, curve, stop))
                bounds[name] = AskedBounds(runner.link, runner.count, curve.union_bound, curve.capacity_bounds)
        name = source.name if source else folder.resolve().name if folder else ""
        plan = Plan(name, sweep.title, runners[0].link.axis, sweep.count, "", planned, level)
        if not (runners := [runner for runner, curve in zip(runners, planned, strict=True) if curve.stops]):
            raise InputError("db must hold at least one point.")

        savers = (
            [SavingRunner(runner, folder, save_frames) for runner in runners] if folder and save_frames else []
        )
        working = {runner.fingerprint: runner for runner in savers or runners}
        threads = sweep.threads or team.default_threads(str(place))
        # What all processes of a run must agree on, under the words that a refusal uses.
        identity = {f"curve {runner.name!r}": runner.fingerprint for runner in runners}
        identity |= {
            "the seed": str(seed),
            "--save-frames": str(save_frames),
            "torchtwr's version": __version__,
        }
        with evaluating(*(module for runner in runners for module in runner.modules)):
            if isinstance(team, Follower):
                return team.serve(identity, working, threads)
            team.admit(identity)
            return run_sweep(
                plan,
                working,
                folder,
                threads,
                observer or Observer(),
                team,
                keep_source=source.keep if source else None,
                add_bounds=functools.partial(add_bounds, bounds),
                when_finished=functools.partial(_fill_frames, savers),
            )


def _by_name(what: str, values: Any) -> Mapping[str, Any]:
    if (
        not isinstance(values, Mapping)
        or not values
        or not all(isinstance(name, str) and name for name in values)
    ):
        raise InputTypeError(
            f'{what} must map names to receivers, like {{"joint": Receiver(link)}}, but got {values!r:.60}.'
        )
    return values


def _curves(
    link: Link | None,
    receivers: Mapping[str, Receiver | Curve] | Receiver,
    db: float | Sequence[float] | None,
) -> dict[str, Curve]:
    """Each with its link and its points."""
    given = {receivers.settings.receiver: receivers} if isinstance(receivers, Receiver) else receivers
    curves = {
        name: each if isinstance(each, Curve) else Curve(each)
        for name, each in _by_name("receivers", given).items()
    }
    return {
        name: replace(each, link=each.link or link, db=db if each.db is None else each.db)
        for name, each in curves.items()
    }


def _swept(
    curves: Mapping[str, Curve], baselines: Mapping[str, Receiver], over: Mapping[str, Any]
) -> tuple[dict[str, Curve], dict[str, Mapping[str, Receiver]]]:
    """A curve for each combination of values, and its baselines, which follow the link's values."""
    if not isinstance(over, Mapping) or not all(isinstance(key, str) for key in over):
        raise InputTypeError(f'over must be like {{"channel.phase_deg": [0, 45]}}, but got {over!r:.60}.')
    beside: dict[str, Mapping[str, Receiver]] = {}

    def vary(family: str, curve: Curve, combination: Combination) -> Curve:
        require_type("link", curve.link, Link)
        assert curve.link is not None
        of_receiver = {key: value for key, value in combination.values.items() if key in RECEIVER_KEYS}
        of_link = {key: value for key, value in combination.values.items() if key not in RECEIVER_KEYS}
        link = curve.link.replace(**of_link) if of_link else curve.link
        beside[combination.name(family)] = {key: _varied(each, link, {}) for key, each in baselines.items()}
        return replace(
            curve,
            receiver=_varied(curve.receiver, link, of_receiver),
            link=link,
            family=curve.family or family,
            values={**(curve.values or {}), **combination.shown},
        )

    return expanded(curves, over, [*LINK_KEYS, *RECEIVER_KEYS], vary), beside


def _varied(receiver: Receiver, link: Link, changes: Mapping[str, Any]) -> Receiver:
    require_type("The receiver", receiver, Receiver, "Put your own parts in Receiver(link, detector=...).")
    spec = receiver.spec
    for role in (role for role in OPTIONS_OF if getattr(spec, role) is not None and role not in changes):
        # Options are for the default parts, so over those of a given part every curve would be the same.
        for key in sorted(changes.keys() & OPTIONS_OF[role]):
            raise InputError(
                f"over {key}: this receiver was given its {role}. "
                f'Give one for each value: {{"{role}": {{1: a, 2: b}}}}.'
            )
    return receiver.replace(link, **changes)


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
def _fill_frames(savers: Sequence[SavingRunner], points: Sequence[Point]) -> None:
    for saver in savers:
        for point in points:
            if point.key.fingerprint == saver.fingerprint:
                fill_missing_frames(saver, point.db, point.counts.frames, point.counts.gpus)
