"""What `torchtwr run` prints: the settings, the progress and the closing table."""

import time
from collections.abc import Sequence
from pathlib import Path

from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from torchtwr.cli.output import board_command, make_console, print_properties
from torchtwr.cli.results import print_results
from torchtwr.runs.plan import Plan
from torchtwr.runs.points import Point
from torchtwr.runs.results import Results
from torchtwr.runs.runner import Observer

_AXIS_NAMES = {"ebn0_db": "Eb/N0", "esn0_db": "Es/N0", "snr_db": "SNR"}
_LOG_SECONDS = 30.0


class RunDisplay(Observer):
    """Bars on a terminal. In a log, a line per finished point and one every half minute."""

    def __init__(self, folder: Path, processes: int = 1) -> None:
        self._folder, self._processes = folder, processes
        self._console = make_console()
        self.shows_progress = self._console.is_interactive
        self._bars = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(bar_width=20),
            TimeElapsedColumn(),
            TextColumn("{task.fields[status]}", markup=False),
            console=self._console,
            transient=True,
            refresh_per_second=4,
        )
        self._tasks: dict[Point, TaskID] = {}
        self._logged = time.monotonic()

    def started(self, plan: Plan, points: Sequence[Point], threads: int) -> None:
        self._print_settings(plan, threads)
        self._points, self._grows = points, plan.target is not None
        self._done = sum(point.finished for point in points)
        if stored := sum(point.counts.frames for point in points):
            self._console.print(f"Resuming: {stored:,} frames are stored; {self._overall()} finished.")
        if self._console.is_interactive:
            self._total = self._bars.add_task(
                "all", total=len(points), completed=self._done, status=self._overall()
            )
            self._bars.start()

    def advanced(self, point: Point) -> None:
        self._done = (
            sum(each.finished for each in self._points) if self._grows else self._done + point.finished
        )
        name = f"{point.curve.name} at {point.db:g} dB"
        status = f"{point.counts.errors.frames:,} of {point.counts.frames:,} frames wrong"
        if self._console.is_interactive:
            if point not in self._tasks:
                self._tasks[point] = self._bars.add_task(name, total=1, status=status)
            self._bars.update(self._tasks[point], completed=point.progress, status=status)
            self._bars.update(
                self._total, total=len(self._points), completed=self._done, status=self._overall()
            )
            if point.finished:
                self._bars.remove_task(self._tasks.pop(point))
        elif point.finished or time.monotonic() - self._logged > _LOG_SECONDS:
            self._logged = time.monotonic()
            so_far = "" if point.finished else " so far"
            self._console.print(f"[{self._done}/{len(self._points)}] {name}: {status}{so_far}")

    def ended(self, results: Results) -> None:
        self.close()
        if not results.rows:
            return
        print_results(self._console, results)
        if not all(point.finished for point in self._points):
            self._console.print("\nStopped early. The same command goes on from here.")
        needed = [self._folder / "required.csv"] if results.report.is_swept or results.plan.target else []
        needed += [self._folder / "required.png"] if results.report.is_swept else []
        files = {
            "table": str(self._folder / "results.csv"),
            "plots": f"{self._folder / 'ber.png'}  {self._folder / 'fer.png'}",
            **({"SNR needed": "  ".join(map(str, needed))} if needed else {}),
            "TensorBoard": board_command(self._folder),
            "": "then open http://localhost:6006/#torchtwr",
        }
        print_properties(self._console, "\nFiles", files)

    def _overall(self) -> str:
        return f"{self._done} of {len(self._points)} points"

    def close(self) -> None:
        if self._bars.live.is_started:
            self._bars.stop()

    def _print_settings(self, plan: Plan, threads: int) -> None:
        """What all curves share stands once; then each curve's own settings."""
        curves = [curve for curve in plan.curves if curve.stops]
        axis = f"{_AXIS_NAMES.get(plan.axis, plan.axis)} (dB)"
        placed = plan.target and f"placed down to {plan.target}"
        settings = [
            curve.settings
            | {"seed": str(curve.seed), axis: placed or ", ".join(f"{db:g}" for db in curve.stops)}
            for curve in curves
        ]
        shared = {k: value for k, value in settings[0].items() if all(s.get(k) == value for s in settings)}
        frame_errors, max_frames = next(iter(curves[0].stops.values()))
        stop = f"{max_frames:,} frames"
        if frame_errors is not None:
            stop = f"{frame_errors:,} frame errors or {stop}"
        spread = f" in {self._processes} processes" if self._processes > 1 else ""
        common = shared | {"stop at": stop, "threads": f"{threads}{spread}"}
        print_properties(self._console, plan.title or plan.name, common)
        for curve, own in zip(curves, settings, strict=True):
            print_properties(self._console, curve.name, {k: v for k, v in own.items() if k not in shared})
        self._console.print()
