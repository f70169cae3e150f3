"""One picture of several runs, with its numbers beside it."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from torchtwr._util.errors import InputError, require_choice
from torchtwr._util.io.atomic import write_atomically
from torchtwr._util.progress import slow_step
from torchtwr.reports.board import add_tab, lacks_tab
from torchtwr.reports.contents import REPORTS
from torchtwr.reports.plots import render_plot
from torchtwr.reports.table import gains_csv, is_required_csv, results_csv
from torchtwr.reports.writing import required_files, write_or_remove
from torchtwr.runs.folder import COUNTS
from torchtwr.runs.pooling import pool_runs
from torchtwr.runs.results import Results, read_results


@slow_step("Plotting")
def plot_runs(
    folders: Sequence[Path], out: Path, metric: str, curves: Sequence[str] = (), superseded: bool = False
) -> tuple[Results, dict[str, Path]]:
    """Gives the pooled results, and the files written by their kind."""
    require_choice("--metric", metric, ("ber", "fer"))
    file_format = out.suffix[1:].lower()
    if file_format not in ("png", "svg", "pdf"):
        raise InputError(f"--out must end in .png, .svg or .pdf, but got {out}.")
    results = pool_runs(folders, curves, superseded)
    files = {"plot": out, "table": out.with_suffix(".csv"), "gains": out.with_name(f"{out.stem}-gains.csv")}
    for path in files.values():
        if path.name in REPORTS and (path.parent / COUNTS).exists():
            raise InputError(f"{path} belongs to the run in that folder. Choose another name with --out.")
    for path, heading in (
        (files["table"], results_csv([])),
        (files["gains"], gains_csv([]).partition(b",ms_")[0]),
    ):
        if path.exists() and not path.read_bytes().startswith(heading.strip()):
            raise InputError(
                f"{path} is no table of torchtwr's, and would be replaced. Choose another --out."
            )

    report, needed = results.report, out.with_name(f"{out.stem}-required{out.suffix}")
    table = needed.with_suffix(".csv")
    if (report.is_swept or report.target) and table.exists() and not is_required_csv(table):
        raise InputError(f"{table} is no table of torchtwr's, and would be replaced. Choose another --out.")

    out.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(out, render_plot(report, metric, file_format))
    write_atomically(files["table"], results_csv(results.rows))
    if results.gains:
        write_atomically(files["gains"], gains_csv(results.gains))
    else:
        files.pop("gains").unlink(missing_ok=True)
    for path, content in required_files(needed, report, metric).items():
        write_or_remove(path, content)
    if report.is_swept:
        files["plot of the SNR needed"] = needed
    if report.is_swept or report.target:
        files["SNR needed"] = table
    for folder in folders:
        _give_tab(folder)
    return results, files


def _give_tab(folder: Path) -> None:
    """An older run gets the data of TensorBoard's "Error rates" tab, if its folder can be written."""
    try:
        if lacks_tab(folder / "tensorboard"):
            add_tab(folder / "tensorboard", read_results(folder).report)
    except OSError as error:
        warnings.warn(f"{folder} gets no data for TensorBoard's tab: {error.strerror}.", stacklevel=1)
