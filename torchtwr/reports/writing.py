"""All the reports of a run's folder."""

from pathlib import Path

from torchtwr._util.io.atomic import unless_held, write_atomically
from torchtwr.reports.board import write_board
from torchtwr.reports.contents import Report
from torchtwr.reports.plots import render_plot
from torchtwr.reports.required import shown_level
from torchtwr.reports.table import gains_csv, is_required_csv, required_csv, results_csv


def write_reports(folder: Path, report: Report, source: str) -> dict[Path, str]:
    """Gives the reports that another program holds, with the reasons. Those stay as they are.

    source: the text of what the run was built from, for TensorBoard.
    """
    held: dict[Path, str] = {}
    has_gains = any(series.is_baseline for series in report.series)
    images = {metric.upper(): render_plot(report, metric) for metric in ("ber", "fer")}
    files = {
        folder / "results.csv": results_csv(report.rows),
        folder / "gains.csv": gains_csv(report.gains) if has_gains else None,
        folder / "ber.png": images["BER"],
        folder / "fer.png": images["FER"],
    }
    with unless_held(folder / "required.csv", held):
        files |= required_files(folder / "required.png", report)
    if picture := files.get(folder / "required.png"):
        images["SNR needed"] = picture
    for path, content in files.items():
        with unless_held(path, held):
            write_or_remove(path, content)
    with unless_held(folder / "tensorboard", held):
        write_board(folder / "tensorboard", report, images, source)
    return held


def required_files(plot: Path, report: Report, metric: str | None = None) -> dict[Path, bytes | None]:
    """The picture, if a key is swept. The table goes beside it, and stays up to date once it exists."""
    table = plot.with_suffix(".csv")
    if report.is_swept:
        picture = render_plot(report, shown_level(report, metric), plot.suffix[1:].lower())
        return {table: required_csv(report), plot: picture}
    if is_required_csv(table):
        return {table: required_csv(report), plot: None}
    return {table: required_csv(report)} if report.target else {}


def write_or_remove(path: Path, content: bytes | None) -> None:
    if content is None:
        path.unlink(missing_ok=True)
    else:
        write_atomically(path, content)
