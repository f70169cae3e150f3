"""Finishing the points of a plan. In a folder every block is stored as it comes, and the reports follow."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from torchtwr.interrupts import Interrupts
from torchtwr.progress import Step, slow_step
from torchtwr.reports.contents import REPORTS
from torchtwr.simulation.folder import COUNTS, claim_folder
from torchtwr.simulation.plan import Plan, PointKey
from torchtwr.simulation.points import Point, replay
from torchtwr.simulation.results import Results, summarise
from torchtwr.simulation.store import read_blocks, read_plans
from torchtwr.simulation.sweep import missing_blocks
from torchtwr.simulation.team import Team
from torchtwr.simulation.trial import Trial
from torchtwr.simulation.workers import working_on

_REPORT_SECONDS = 60.0


class Observer:
    """Told how a run goes. This one keeps quiet."""

    shows_progress = False

    def started(self, plan: Plan, points: Sequence[Point], threads: int) -> None:
        """`plan` is what was asked for, and `points` hold the counts that were stored already."""

    def advanced(self, point: Point) -> None:
        """The point has counted one more block."""

    def ended(self, results: Results) -> None:
        """The last reports are written, whether the run finished or not."""


def record_sweep(
    asked: Plan,
    trials: Mapping[str, Trial],
    folder: Path | None,
    threads: int,
    observer: Observer,
    team: Team | None = None,
    *,
    keep_source: Callable[[Path], str] | None = None,
    add_bounds: Callable[[Plan, Sequence[Plan]], Plan] = lambda plan, _: plan,
    when_finished: Callable[[Mapping[PointKey, Point]], None] = lambda _: None,
) -> Results:
    """Finish the points of `asked`, with `trials` keyed by fingerprint.

    The reports also keep the points that the folder has from earlier runs of the same curves, so `asked`
    lists a curve without points to keep it in view. `add_bounds` gets the whole plan and the earlier ones.
    `when_finished` is called with the folder still locked and no block running.
    """
    team = team or Team()
    all_threads = threads + team.remote_threads
    with (
        claim_folder(folder, REPORTS) if folder else nullcontext() as store,
        working_on(team.queue, trials, threads),
        Interrupts() as signals,
        nullcontext(Step(""))
        if getattr(observer, "shows_progress", False)
        else slow_step("Simulating") as step,
    ):
        earlier = list(read_plans(folder / COUNTS)) if folder else []
        kept = keep_source(folder) if folder and keep_source else ""
        plan = add_bounds(replace(asked, experiment_file=kept).continuing(earlier), earlier)
        points = replay(plan, read_blocks(folder / COUNTS) if folder else [])
        keys = dict.fromkeys(curve.key(db) for curve in asked.curves for db in curve.stops)
        # The quick points of every curve come first, so a run that is cut short still gives a plot.
        wanted = [points[key] for key in sorted(keys, key=lambda key: key.db)]

        def report() -> Results:
            results = summarise(plan, points)
            if folder:
                from torchtwr.reports.writing import write_reports  # slow to import

                write_reports(
                    folder, results.report, (folder / kept).read_text(encoding="utf-8") if kept else ""
                )
            return results

        if store and earlier[-1:] != [plan]:
            store.add_plan(plan)
        try:
            observer.started(asked, wanted, all_threads)
            reported = measured = time.monotonic()
            for point, block in missing_blocks(wanted, team.queue, all_threads):
                with signals.held():
                    if store:
                        store.add_block(block)
                    point.offer(block)
                    if time.monotonic() - reported > _REPORT_SECONDS:
                        report()
                        reported = time.monotonic()
                observer.advanced(point)
                if point.finished or time.monotonic() - measured > 1:
                    step.share, measured = (
                        sum(each.progress for each in wanted) / len(wanted),
                        time.monotonic(),
                    )
            when_finished(points)
            team.share(plan, points)
        finally:
            with signals.held():
                results = report()
                observer.ended(results)
    return results
