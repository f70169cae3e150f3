"""Which of a folder's counts each curve goes on from.

Counts are reused if they have the curve's key, and if their probe agrees with the curve's. Curves of one key
and different output get different fingerprints, so each keeps its counts.
"""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch

from torchtwr._util.errors import InputError
from torchtwr._util.fingerprints import fingerprint
from torchtwr._util.modules import is_ours
from torchtwr._util.progress import slow_step
from torchtwr.measure.agreement import disagreement
from torchtwr.measure.curve_runner import CurveRunner
from torchtwr.measure.probe import fixed_points
from torchtwr.runs.folder import COUNTS
from torchtwr.runs.plan import PlannedCurve
from torchtwr.runs.points import Point
from torchtwr.runs.store import ProbeRecord, StoreWriter, read_blocks, read_plans, read_probes

_CHANGES_NAMED = 3


class Reuse:
    """It reads the folder before that is locked, so that a part that fails its probe leaves no trace."""

    def __init__(self, folder: Path | None) -> None:
        self._path = None if folder is None else folder / COUNTS
        self._records: list[ProbeRecord] = []
        self._past: list[PlannedCurve] = []  # the latest first
        if self._path is not None and self._path.is_file():
            self._records = read_probes(self._path)
            self._past = [curve for plan in read_plans(self._path) for curve in plan.curves][::-1]
        self._stored = len(self._records)
        self._unsaved: dict[str, ProbeRecord] = {}  # by fingerprint, with the points that the folder lacks
        self._users: dict[str, CurveRunner] = {}  # by fingerprint, the first curve of this run that has it

    @slow_step("Probing the curves")
    def assign(self, runners: Sequence[CurveRunner], points: Sequence[Sequence[float]]) -> None:
        """Sets the runners' fingerprints. points: of each. A curve without any only looks for its counts."""
        keys = Counter(runner.definition.key for runner in runners)
        for runner, asked in zip(runners, points, strict=True):
            if self._path is not None or keys[runner.definition.key] > 1:
                runner.fingerprint = self._matching(runner, asked) or self._new(runner, asked)
                self._users.setdefault(runner.fingerprint, runner)
                if asked and (runner.definition.has_own_parts or keys[runner.definition.key] > 1):
                    self._cover(runner.fingerprint, asked)

    def check(self) -> None:
        """Once the folder is locked."""
        if self._path is not None and len(read_probes(self._path)) != self._stored:
            raise InputError(f"Another run has just used {self._path.parent}. Start this one again.")

    def save(self, store: StoreWriter, fingerprint: str) -> None:
        """Before the first counts. Our own parts are probed only now, while the threads are at work."""
        if fingerprint in self._unsaved:
            self._cover(fingerprint, ())
            store.add_probe(self._unsaved.pop(fingerprint))

    def cover_own_parts(self, points: Sequence[Point]) -> None:
        """A user's part may go by the SNR, so it is probed at every point. No block may be running."""
        for key in (point.key for point in points):
            if key.fingerprint in self._users and self._users[key.fingerprint].definition.has_own_parts:
                self._cover(key.fingerprint, [key.db])

    def _cover(self, fingerprint: str, asked: Sequence[float]) -> None:
        (record,) = (each for each in self._records if each.fingerprint == fingerprint)
        runner = self._users[fingerprint]
        points = set() if record.probe else set(fixed_points(runner.link))
        if runner.definition.has_own_parts:
            points |= set(asked) - record.probe.keys()
        if added := runner.probed(sorted(points), asked):
            record.probe.update(added)
            self._unsaved.setdefault(fingerprint, replace(record, probe={})).probe.update(added)

    def _matching(self, runner: CurveRunner, asked: Sequence[float]) -> str | None:
        records = [record for record in self._records if record.key == runner.definition.key]
        of_its_name = {curve.fingerprint for curve in self._past if curve.name == runner.name}
        for record in sorted(records, key=lambda record: record.fingerprint not in of_its_name):
            # Two parts of a user's may differ in rare frames alone, so in one run they never share counts.
            is_free = record.fingerprint not in self._users or not runner.definition.has_own_parts
            if is_free and not _changed(runner, record, asked):
                return record.fingerprint
        return None

    def _new(self, runner: CurveRunner, asked: Sequence[float]) -> str:
        key, description, _ = runner.definition
        earlier = sum(record.key == key for record in self._records)
        new = fingerprint(key, earlier) if earlier else key
        namesake = next(
            (each for each in self._past if (each.name, each.seed) == (runner.name, runner.seed)), None
        )
        if namesake is not None and self._repeats(runner, namesake):
            new = namesake.fingerprint
        elif any(each.fingerprint == new and self._has_float64_frames(runner, each) for each in self._past):
            new = fingerprint(key, "float32")
        if not asked:
            return new
        if namesake is not None and all(curve.fingerprint != new for curve in self._past):
            warnings.warn(
                f"Curve {runner.name!r} starts afresh: {self._reason(runner, namesake)}. Its earlier counts "
                f"stay: load_results(..., superseded=True) has them as '{runner.name} #{namesake.revision}'.",
                stacklevel=1,
            )
        self._records.append(ProbeRecord(new, key, description, {}))
        self._unsaved[new] = ProbeRecord(new, key, description, {})
        return new

    def _record_of(self, curve: PlannedCurve) -> ProbeRecord | None:
        return next((record for record in self._records if record.fingerprint == curve.fingerprint), None)

    def _repeats(self, runner: CurveRunner, old: PlannedCurve) -> bool:
        """Release 0.2.0 keyed our parts by their internals if they were given, or changed by hand. Its counts
        are this curve's if the first block with the most errors comes out exactly the same again."""
        modules = [runner.link, runner.link.channel, runner.receiver, *runner.receiver.parts]
        is_all_ours = all(
            is_ours(type(each)) and getattr(each, "check_rule", None) is None for each in modules
        )
        if not is_all_ours or not runner.definition.has_own_parts or runner.metrics:
            return False
        if self._path is None or self._record_of(old) or old.settings != runner.settings:
            return False
        return self._first_block_repeats(runner, old) is True

    def _has_float64_frames(self, runner: CurveRunner, old: PlannedCurve) -> bool:
        """Under a float64 default, release 0.2.0 drew other frames under the key of backend "torch"."""
        if torch.get_default_dtype() != torch.float64 or self._record_of(old) or old.seed != runner.seed:
            return False
        return self._first_block_repeats(runner, old) is False

    def _first_block_repeats(self, runner: CurveRunner, old: PlannedCurve) -> bool | None:
        """None if there is none."""
        assert self._path is not None
        blocks = [
            each for each in read_blocks(self._path) if each.key == old.key(each.key.db) and not each.number
        ]
        if not blocks:
            return None
        key, _, stored = max(blocks, key=lambda block: block.counts.errors.bits)
        again = CurveRunner.run(runner, key.db, 0, 0, stored.frames).summed()  # which saves no frames
        return (again.errors, again.stages) == (stored.errors, stored.stages)

    def _reason(self, runner: CurveRunner, old: PlannedCurve) -> str:
        record = self._record_of(old)
        if record is None:
            if runner.definition.has_own_parts:
                return "release 0.2.0 or earlier stored its counts without a probe, so this happens once"
            if torch.get_default_dtype() == torch.float64:
                return "its settings or weights have changed, or release 0.2.0 drew its frames in float64"
            return "its settings or weights have changed"
        if record.key == runner.definition.key:
            change = _changed(runner, record, ())
            return f"its output has changed, {change}" if change else "another curve has taken its counts"
        before, now = record.description, runner.definition.description
        changed = [name for name in now | before if before.get(name) != now.get(name)]
        more = len(changed) - _CHANGES_NAMED
        return f"{', '.join(changed[:_CHANGES_NAMED])}{f' and {more} more' if more > 0 else ''} changed"


def _changed(runner: CurveRunner, record: ProbeRecord, asked: Sequence[float]) -> str | None:
    probe = runner.probed(record.probe.keys(), asked)
    for db, numbers in record.probe.items():
        if numbers and not probe[db]:
            return f"it now fails at {db:g} dB"
    return disagreement(record.probe, probe)
