"""Runs the points of a plan. In a folder every block is stored as it comes, and the reports follow."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from torchtwr._util.io.atomic import warn_of_held
from torchtwr._util.progress import Step, slow_step
from torchtwr._util.signals import Interrupts
from torchtwr.measure.curve_runner import CurveRunner
from torchtwr.reports.contents import REPORTS
from torchtwr.reports.freshness import are_fresh, mark_fresh
from torchtwr.runs.folder import COUNTS, claim_folder
from torchtwr.runs.plan import Plan, PointKey
from torchtwr.runs.points import Point, replay
from torchtwr.runs.processes import ProcessGroup
from torchtwr.runs.results import Results, summarise
from torchtwr.runs.reuse import Reuse
from torchtwr.runs.scheduler import missing_blocks
from torchtwr.runs.search import Search
from torchtwr.runs.store import Block, read_blocks, read_plans
from torchtwr.runs.workers import working_on

_REPORT_SECONDS = 60.0


class Observer:
    """Told how a run goes. This one keeps quiet."""

    shows_progress = False

    def started(self, plan: Plan, points: Sequence[Point], threads: int) -> None:
        """`plan` is what was asked for, and `points` hold the counts that were stored already.

        With a target, `points` grows as they are placed.
        """

    def advanced(self, point: Point) -> None:
        """The point has counted one more block."""

    def ended(self, results: Results) -> None:
        """The last reports are written, whether the run finished or not."""


def run_sweep(
    asked: Plan,
    runners: Mapping[str, CurveRunner],
    folder: Path | None,
    threads: int,
    observer: Observer,
    team: ProcessGroup | None = None,
    *,
    reuse: Reuse | None = None,
    keep_source: Callable[[Path], str] | None = None,
    add_bounds: Callable[[Plan, Sequence[Plan]], Plan] = lambda plan, _: plan,
    when_finished: Callable[[Sequence[Point]], None] = lambda _: None,
) -> Results:
    """Finish the points of `asked`, with `runners` keyed by fingerprint.

    The reports also keep the points that the folder has from earlier runs of the same curves, so `asked`
    lists a curve without points to keep it in view. `add_bounds` gets the whole plan and the earlier ones.
    `when_finished` gets the points that were asked for, with the folder still locked and no block running.
    """
    team = team or ProcessGroup()
    reuse = reuse or Reuse(None)
    all_threads = threads + team.remote_threads

    def stored() -> Iterable[Block]:
        return read_blocks(folder / COUNTS) if folder else []

    with (
        claim_folder(folder, REPORTS) if folder else nullcontext() as store,
        working_on(team.queue, runners, threads),
        Interrupts() as signals,
        nullcontext(Step(""))
        if getattr(observer, "shows_progress", False)
        else slow_step("Simulating") as step,
    ):
        reuse.check()
        earlier = list(read_plans(folder / COUNTS)) if folder else []
        kept = keep_source(folder) if folder and keep_source else ""
        asked = replace(asked, experiment_file=kept)
        search = Search(asked, stored()) if asked.target else None
        plan: Plan | None = None
        points: dict[PointKey, Point] = {}
        wanted: list[Point] = []
        warned_of: set[Path] = set()

        def next_round() -> list[Point]:
            """Brings the plan up to date, and gives the points to work on. A search takes many rounds."""
            nonlocal plan, points
            waiting, placed = (search.next_points(), search.plan) if search else (None, asked)
            past = [*earlier, *([plan] if plan else [])]
            latest = add_bounds(placed.continuing(earlier), past)
            if store and past[-1:] != [latest]:
                store.add_plan(latest)
            points = (points if plan else replay(latest, stored())) | (search.points if search else {})
            plan, keys = latest, dict.fromkeys(curve.key(db) for curve in placed.curves for db in curve.stops)
            # The quick points of every curve come first, so a run that is cut short still gives a plot.
            wanted[:] = [points[key] for key in sorted(keys, key=lambda key: key.db)]
            return wanted if waiting is None else waiting

        def report() -> Results:
            assert plan is not None
            results = summarise(plan, points)
            if folder and not are_fresh(folder / COUNTS):
                from torchtwr.reports.writing import write_reports  # slow to import

                source = (folder / kept).read_text(encoding="utf-8") if kept else ""
                if held := write_reports(folder, results.report, source):
                    warn_of_held({path: reason for path, reason in held.items() if path not in warned_of})
                    warned_of.update(held)
                else:
                    mark_fresh(folder / COUNTS)
            return results

        working = next_round()
        try:
            observer.started(asked, wanted, all_threads)
            reported = measured = time.monotonic()
            while working:
                reuse.cover_own_parts(working)
                for point, block in missing_blocks(working, team.queue, all_threads):
                    if store:
                        reuse.save(store, block.key.fingerprint)
                    with signals.held():
                        if store:
                            store.add_block(block)
                        if search:
                            search.remember(block)
                        point.offer(block)
                        if time.monotonic() - reported > _REPORT_SECONDS:
                            report()
                            reported = time.monotonic()
                    if points.get(point.key) is point:  # and not a probe
                        observer.advanced(point)
                    if not search and (point.finished or time.monotonic() - measured > 1):
                        step.share = sum(each.progress for each in wanted) / len(wanted)
                        measured = time.monotonic()
                working = next_round() if search else []
            assert plan is not None
            if store:
                for curve in asked.curves:  # also those that had all their counts
                    reuse.save(store, curve.fingerprint)
            when_finished(wanted)
            team.share(plan, points)
        finally:
            with signals.held():
                results = report()
                observer.ended(results)
    return results
