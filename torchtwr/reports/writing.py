"""All the reports of a run's folder."""

from pathlib import Path

from torchtwr.io.atomic import write_atomically
from torchtwr.reports.board import write_board
from torchtwr.reports.plots import render_plot
from torchtwr.reports.table import gains_csv, results_csv
from torchtwr.simulation.gains import RIVALS
from torchtwr.simulation.results import Results

REPORTS = ("results.csv", "gains.csv", "ber.png", "fer.png", "tensorboard")


def write_reports(folder: Path, results: Results) -> None:
    write_atomically(folder / "results.csv", results_csv(results.rows))
    if any(series.stage in RIVALS for series in results.series):
        write_atomically(folder / "gains.csv", gains_csv(results.gains))
    else:
        (folder / "gains.csv").unlink(missing_ok=True)
    images = {}
    for metric in ("ber", "fer"):
        images[metric.upper()] = png = render_plot(results, metric)
        write_atomically(folder / f"{metric}.png", png)
    experiment = (folder / results.plan.experiment_file).read_text(encoding="utf-8")
    write_board(folder / "tensorboard", results, images, experiment)
