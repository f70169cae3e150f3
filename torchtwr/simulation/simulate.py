"""A sweep into a folder: every block is stored as it comes, and the reports follow."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from torchtwr.reports.writing import REPORTS, write_reports
from torchtwr.simulation.folder import COUNTS, claim_folder, keep_experiment
from torchtwr.simulation.interrupts import Interrupts
from torchtwr.simulation.plan import Plan, PointKey
from torchtwr.simulation.points import Point, replay
from torchtwr.simulation.results import Results, summarise
from torchtwr.simulation.store import read_blocks, read_plans
from torchtwr.simulation.sweep import missing_blocks
from torchtwr.simulation.team import Team
from torchtwr.simulation.workers import Trial, working_on

_REPORT_SECONDS = 60.0


class Observer:
    """Told how a run goes. This one keeps quiet."""

    def started(self, plan: Plan, points: Sequence[Point], threads: int) -> None:
        """`plan` is what was asked for, and `points` hold the counts that were stored already."""

    def advanced(self, point: Point) -> None:
        """The point has counted one more block."""

    def ended(self, results: Results) -> None:
        """The last reports are written, whether the run finished or not."""


def record_sweep(
    asked: Plan,
    trials: Mapping[str, Trial],
    experiment_text: str,
    folder: Path,
    threads: int,
    observer: Observer,
    add_bounds: Callable[[Plan, Sequence[Plan]], Plan] = lambda plan, _: plan,
    team: Team | None = None,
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
        claim_folder(folder, REPORTS) as store,
        working_on(team.queue, trials, threads),
        Interrupts() as signals,
    ):
        earlier = list(read_plans(folder / COUNTS))
        plan = replace(asked, experiment_file=keep_experiment(folder, experiment_text)).continuing(earlier)
        plan = add_bounds(plan, earlier)
        points = replay(plan, read_blocks(folder / COUNTS))
        keys = dict.fromkeys(curve.key(db) for curve in asked.curves for db in curve.stops)
        # The quick points of every curve come first, so a run that is cut short still gives a plot.
        wanted = [points[key] for key in sorted(keys, key=lambda key: key.db)]

        def report() -> Results:
            results = summarise(plan, points)
            write_reports(folder, results)
            return results

        if earlier[-1:] != [plan]:
            store.add_plan(plan)
        try:
            observer.started(asked, wanted, all_threads)
            reported = time.monotonic()
            for point, block in missing_blocks(wanted, team.queue, all_threads):
                with signals.held():
                    store.add_block(block)
                    point.offer(block)
                    if time.monotonic() - reported > _REPORT_SECONDS:
                        report()
                        reported = time.monotonic()
                observer.advanced(point)
            when_finished(points)
        finally:
            with signals.held():
                results = report()
                observer.ended(results)
    return results
