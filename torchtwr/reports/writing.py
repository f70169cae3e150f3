"""All the reports of a run's folder."""

from pathlib import Path

from torchtwr.io.atomic import write_atomically
from torchtwr.reports.board import write_board
from torchtwr.reports.contents import Report, is_baseline
from torchtwr.reports.plots import render_plot
from torchtwr.reports.table import gains_csv, results_csv


def write_reports(folder: Path, report: Report, source: str) -> None:
    """source: the text of what the run was built from, for TensorBoard."""
    write_atomically(folder / "results.csv", results_csv(report.rows))
    if any(is_baseline(series.stage) for series in report.series):
        write_atomically(folder / "gains.csv", gains_csv(report.gains))
    else:
        (folder / "gains.csv").unlink(missing_ok=True)
    images = {}
    for metric in ("ber", "fer"):
        images[metric.upper()] = png = render_plot(report, metric)
        write_atomically(folder / f"{metric}.png", png)
    write_board(folder / "tensorboard", report, images, source)
