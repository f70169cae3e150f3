"""What TensorBoard shows of the validation. The logger's run is the trained receiver's."""

import math
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import TensorBoardLogger

from torchtwr.reports.board import forget_from
from torchtwr.reports.contents import Report, Row, Series
from torchtwr.reports.plots import draw_plot
from torchtwr.reports.tab.data import tab_summary
from torchtwr.training.base import TrainingBase


class Dashboards:
    def __init__(self, module: TrainingBase) -> None:
        self.module = module
        self._baseline_runs: dict[str, Any] = {}
        self._first_step = 0

    @property
    def _loggers(self) -> list[TensorBoardLogger]:
        return [each for each in self.module.loggers if isinstance(each, TensorBoardLogger)]

    @property
    def are_shown(self) -> bool:
        return bool(self._loggers and self.module.sweep.db and self.module.trainer.is_global_zero)

    @property
    def board(self) -> Any:
        return self._loggers[0].experiment

    def start(self) -> None:
        """Drops what an earlier attempt showed from the present step on."""
        self._first_step = self.module.global_step
        if self._loggers and self.module.trainer.is_global_zero:
            self._drop_later_steps(self.board)

    def _drop_later_steps(self, run: Any) -> None:
        writer = run._get_file_writer()
        if self._first_step or len(list(Path(run.log_dir).glob("events.out.tfevents.*"))) > 1:
            # The Python loader passes over the first such event of a run.
            for _ in range(2):
                writer.add_event(forget_from(self._first_step))

    def show(self, step: int, curves: dict[str, list[Row]]) -> None:
        """curves: the trained receiver's under "weighted", and its classical counterpart's."""
        metric = self.module.settings.metric
        report = self._report(curves)
        for series in report.series:
            run = self.board if series.name == "weighted" else self._baseline_run(series.name)
            for row in series.rows:
                if row.frame_errors:
                    tag = f"validation/log10 {metric.upper()} at {row.db:g} dB"
                    run.add_scalar(tag, math.log10(getattr(row, metric)), step)
            run.flush()
        self.board.add_figure(f"validation/{metric.upper()}", draw_plot(report, metric), step, close=False)
        for name, values in self.module.receiver.named_parameters():
            if values.numel():
                self.board.add_histogram(f"weights/{name}", values.detach().real, step)
        for name, rows in curves.items():
            # A tag for each step, since TensorBoard keeps only a sample of a tag's steps.
            tag, at = (f"step {step}", step) if name == "weighted" else ("classical", None)
            self._show_in_tab(tag, self._report({name: rows}), at)

    def show_baseline(self, name: str, rows: list[Row]) -> None:
        self._show_in_tab(name, self._report({name: rows}))

    def close(self) -> None:
        while self._baseline_runs:
            self._baseline_runs.popitem()[1].close()

    def _baseline_run(self, name: str) -> Any:
        if name not in self._baseline_runs:
            self._baseline_runs[name] = type(self.board)(f"{self._loggers[0].log_dir.rstrip('/')}/{name}")
            self._drop_later_steps(self._baseline_runs[name])
        return self._baseline_runs[name]

    def _show_in_tab(self, tag: str, report: Report, step: int | None = None) -> None:
        # SummaryWriter has no public way to add a summary of one's own.
        self.board._get_file_writer().add_summary(tab_summary(tag, report, step), self.module.global_step)
        self.board.flush()

    def _report(self, curves: dict[str, list[Row]]) -> Report:
        axis, count = self.module.link.axis, "codeword" if self.module.counts_codeword else "message"
        series = [Series(name, None, sorted(rows, key=lambda row: row.db)) for name, rows in curves.items()]
        return Report("", axis, count, series, gains=[], lines=[], marks=[], settings={})
