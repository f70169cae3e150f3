"""The results of several runs together. Counts of one curve under different seeds add up."""

import os
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from torchtwr._util.errors import InputError, InputTypeError, nearest
from torchtwr._util.wording import worded
from torchtwr.measure.agreement import disagreement
from torchtwr.measure.counts import Counts
from torchtwr.runs.folder import COUNTS
from torchtwr.runs.plan import Plan, PlannedCurve, Stop
from torchtwr.runs.points import Point
from torchtwr.runs.results import Results, read_results, read_run, series_name, summarise
from torchtwr.runs.store import ProbeRecord, read_probes


@dataclass
class _Pool:
    """The points that the folders hold of one curve."""

    curve: PlannedCurve
    count: str
    folder: Path  # the first that has it
    record: ProbeRecord | None  # counts up to release 0.2.0 have none
    parts: dict[float, dict[int, tuple[Path, Point]]] = field(default_factory=dict)  # by dB and seed

    def takes(self, curve: PlannedCurve, record: ProbeRecord | None, folder: Path) -> bool:
        """Whether another folder's counts are of this curve."""
        if curve.name != self.curve.name:
            return False
        if record is None or self.record is None:
            return curve.fingerprint == self.curve.fingerprint
        if record.key != self.record.key:
            return False
        if reason := disagreement(self.record.probe, record.probe):
            warnings.warn(
                f"Curve {curve.name!r} of {folder} is not pooled with that of {self.folder}: {reason}.",
                stacklevel=1,
            )
        return reason is None

    def add(self, folder: Path, point: Point) -> None:
        by_seed, seed = self.parts.setdefault(point.db, {}), point.curve.seed
        if seed in by_seed:
            raise InputError(
                f"{by_seed[seed][0]} and {folder} hold the same frames of curve {self.curve.name!r} "
                f"(seed {seed}, {point.db:g} dB), which must not count twice. Leave one folder out, "
                + worded(
                    "or run with another seed.",
                    "choose other curves with --curve, or run with another --seed.",
                )
            )
        by_seed[seed] = folder, point

    @property
    def folders(self) -> set[Path]:
        return {folder for by_seed in self.parts.values() for folder, _ in by_seed.values()}

    def series_names(self, name: str) -> set[str]:
        points = [point for by_seed in self.parts.values() for _, point in by_seed.values()]
        return {series_name(name, stage) for point in points for stage in (None, *point.counts.stages)}

    def points(self, name: str, ending: str) -> list[Point]:
        """Under a curve of their own, whose rule a point has met if all its parts have met theirs.

        ending: what its label and family get, to differ from those in other folders.
        """
        stops, sums = {}, {}
        for db, by_seed in self.parts.items():
            parts = [point for _, point in by_seed.values()]
            sums[db] = sum((part.counts for part in parts), Counts())
            stops[db] = Stop(None, sum((p.counts.frames if p.finished else p.stop.max_frames) for p in parts))
        label, family = (each and each + ending for each in (self.curve.label, self.curve.family))
        curve = replace(self.curve, name=name, fingerprint=name, stops=stops, label=label, family=family)
        return [Point(curve, db, counts) for db, counts in sums.items()]


def load_results(*folders: str | os.PathLike[str], superseded: bool = False) -> Results:
    """The results that runs stored. Several folders are pooled and overlaid, as by `torchtwr plot`.

    superseded: also the curves that a later run has replaced or left out, named like "mine #1".

    >>> from torchtwr import Link, Receiver, load_results, regular_code, simulate
    >>> link = Link(regular_code(96))
    >>> for seed in (1, 2):
    ...     _ = simulate(link, Receiver(link), [3], f"runs/{seed}", frames=16, seed=seed)
    >>> load_results("runs/1", "runs/2")[0].frames
    32
    """
    if not folders or not all(isinstance(each, str | os.PathLike) for each in folders):
        raise InputTypeError(f"load_results takes the paths of one or more folders, but got {folders!r:.80}.")
    paths = list(map(Path, folders))
    return read_results(paths[0], superseded) if len(paths) == 1 else pool_runs(paths, (), superseded)


def pool_runs(folders: Sequence[Path], curves: Sequence[str] = (), superseded: bool = False) -> Results:
    """The latest run of each folder. Curves with one name, key and probe are pooled, the rest overlaid."""
    runs = [(folder, *read_run(folder, superseded)) for folder in folders]
    plans = [plan for _, plan, _ in runs]
    known = dict.fromkeys(
        name for plan in plans for curve in plan.curves for name in (curve.family, curve.name) if name
    )
    for name in curves:
        if name not in known:
            raise InputError(f"No folder has a curve {name!r}. {nearest(name, known)}")
    pools: list[_Pool] = []
    for folder, plan, points in runs:
        if plan.axis != plans[0].axis:
            raise InputError(
                f"{folders[0]} is on the axis {plans[0].axis} and {folder} on {plan.axis}. Plot them apart."
            )
        records = {record.fingerprint: record for record in read_probes(folder / COUNTS)}
        for curve in plan.curves:
            counted = [points[key] for key in map(curve.key, curve.stops) if points[key].counts.frames]
            if not counted or (curves and not {curve.name, curve.family} & set(curves)):
                continue
            record = records.get(curve.fingerprint)
            pool = next((each for each in pools if each.takes(curve, record, folder)), None)
            if pool is None:
                pool = _Pool(curve, plan.count, folder, record)
                pools.append(pool)
            pool.record = pool.record or record
            pool.curve = max(pool.curve, curve, key=_reach_of_bounds)
            for point in counted:
                pool.add(folder, point)
    if not pools:
        raise InputError(f"No frames are counted yet in {', '.join(map(str, folders))}.")

    names = _distinct_names(pools)
    pooled = [pool.points(name, _ending(pool, name, pools)) for pool, name in zip(pools, names, strict=True)]
    titles = {plan.title or plan.name for plan in plans}
    title = titles.pop() if len(titles) == 1 else ", ".join(dict.fromkeys(plan.name for plan in plans))
    count = pools[0].count if len({pool.count for pool in pools}) == 1 else ""
    target = plans[0].target if len({plan.target for plan in plans}) == 1 else None
    whole = Plan(title, title, plans[0].axis, count, "", [each[0].curve for each in pooled], target)
    return summarise(whole, {point.key: point for each in pooled for point in each})


def _ending(pool: _Pool, name: str, pools: Sequence[_Pool]) -> str:
    """A family's values from different folders may differ in more, so no line joins them unless the folders
    have one value in common."""
    family = [each for each in pools if pool.curve.family and each.curve.family == pool.curve.family]
    folders = {each.folder for each in family}
    if len(folders) < 2 or any(folders <= each.folders for each in family):
        return name.removeprefix(pool.curve.name)
    count = f", {pool.count}" if len({each.count for each in pools}) > 1 else ""
    are_distinct = len({folder.resolve().name for folder in folders}) == len(folders)
    return f"{count} [{pool.folder.resolve().name if are_distinct else pool.folder}]"


def _reach_of_bounds(curve: PlannedCurve) -> tuple[float, int]:
    return sum(line.db[-1] - line.db[0] for line in curve.lines), len(curve.marks)


def _distinct_names(pools: Sequence[_Pool]) -> list[str]:
    """Names say what is counted where that differs. Those that clash get their folder, or its whole path."""
    is_mixed = len({pool.count for pool in pools}) > 1
    plain = [f"{pool.curve.name}, {pool.count}" if is_mixed else pool.curve.name for pool in pools]
    names = list(plain)
    for labels in (
        [pool.folder.resolve().name for pool in pools],
        [str(pool.folder) for pool in pools],
        [f"{pool.folder} #{number}" for number, pool in enumerate(pools, start=1)],
    ):
        series = [pool.series_names(name) for pool, name in zip(pools, names, strict=True)]
        uses = Counter(name for each in series for name in each)
        for index, each in enumerate(series):
            if any(uses[name] > 1 for name in each):
                names[index] = f"{plain[index]} [{labels[index]}]"
    return names
