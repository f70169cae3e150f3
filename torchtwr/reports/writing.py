"""All the reports of a run's folder."""

from pathlib import Path

from torchtwr._util.io.atomic import write_atomically
from torchtwr.reports.board import write_board
from torchtwr.reports.contents import Report
from torchtwr.reports.plots import render_plot
from torchtwr.reports.required import shown_level
from torchtwr.reports.table import gains_csv, is_required_csv, required_csv, results_csv


def write_reports(folder: Path, report: Report, source: str) -> None:
    """source: the text of what the run was built from, for TensorBoard."""
    write_atomically(folder / "results.csv", results_csv(report.rows))
    if any(series.is_baseline for series in report.series):
        write_atomically(folder / "gains.csv", gains_csv(report.gains))
    else:
        (folder / "gains.csv").unlink(missing_ok=True)
    images = {}
    for metric in ("ber", "fer"):
        images[metric.upper()] = png = render_plot(report, metric)
        write_atomically(folder / f"{metric}.png", png)
    if picture := write_required(folder / "required.png", report):
        images["SNR needed"] = picture
    write_board(folder / "tensorboard", report, images, source)


def write_required(plot: Path, report: Report, metric: str | None = None) -> bytes | None:
    """Gives the picture, if a key is swept. The table goes beside it, and stays up to date once it exists."""
    table, picture = plot.with_suffix(".csv"), None
    if (has_table := is_required_csv(table)) and not report.is_swept:
        plot.unlink(missing_ok=True)
    if report.is_swept or report.target or has_table:
        write_atomically(table, required_csv(report))
    if report.is_swept:
        picture = render_plot(report, shown_level(report, metric), plot.suffix[1:].lower())
        write_atomically(plot, picture)
    return picture
