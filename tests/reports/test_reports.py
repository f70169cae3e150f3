import csv
import io
import math
import os
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from support import tab_documents
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchtwr._util.io.atomic import write_atomically
from torchtwr.analysis.marks import Line, Mark
from torchtwr.reports import plots
from torchtwr.reports.board import write_board
from torchtwr.reports.contents import columns_of
from torchtwr.reports.plots import draw_plot, render_plot
from torchtwr.reports.styles import styles
from torchtwr.reports.table import results_csv
from torchtwr.runs.results import read_results

SAMPLE = read_results(Path(__file__).parents[1] / "samples" / "run-v1").report
ROWS = SAMPLE.series[0].rows  # at −2, 0.5 and 40 dB; the last has no errors
AWKWARD_NAMES = ["two words", "a/b", "a_b", "../up", "..", r"$\frac$", "=1+1", "_low", 'x,"y"', "é" * 200]


@pytest.fixture(autouse=True)
def small_plots(monkeypatch):
    monkeypatch.setattr(plots, "_DPI", 40)


def named(names, rows=ROWS, revision=1):
    first = SAMPLE.series[0]
    series = [
        replace(first, name=n, revision=revision, rows=[replace(row, curve=n) for row in rows]) for n in names
    ]
    return replace(SAMPLE, series=series)


def board(folder):
    return EventAccumulator(str(folder)).Reload()


def test_csv_has_the_columns_and_exact_values():
    lines = list(csv.DictReader(io.StringIO(results_csv(SAMPLE.rows).decode())))
    assert ",".join(lines[0]) == (
        "curve,axis,db,frames,frame_errors,bits,bit_errors,ber,ber_low,ber_high,fer,fer_low,fer_high,"
        "seconds,finished,long"
    )
    assert [line["curve"] for line in lines] == ["a"] * 3 + ["a (first)"] * 3
    assert [line["long"] for line in lines] == [str(row.events["long"]) for row in ROWS] + [""] * 3
    for line in lines:
        assert float(line["ber"]) == int(line["bit_errors"]) / int(line["bits"])
        assert float(line["ber_low"]) <= float(line["ber"]) < float(line["ber_high"])


def test_csv_keeps_names_as_text():
    lines = csv.DictReader(io.StringIO(results_csv(named(AWKWARD_NAMES, ROWS[:1]).rows).decode()))
    assert [line["curve"] for line in lines] == [name.replace("=", "'=") for name in AWKWARD_NAMES]


@pytest.mark.parametrize("metric", ["ber", "fer"])
def test_plot_shows_rates_bars_and_bounds(metric):
    (axes,) = draw_plot(named(["a"]), metric).axes
    by_marker = {line.get_marker(): line for line in axes.lines}
    rates = [getattr(row, metric) for row in ROWS[:2]]
    np.testing.assert_array_equal(by_marker["o"].get_ydata(), [*rates, math.nan])
    assert by_marker["v"].get_xydata().tolist() == [[40, getattr(ROWS[2], f"{metric}_high")]]
    ends = [getattr(ROWS[0], f"{metric}_{end}") for end in ("low", "high")]
    np.testing.assert_allclose(axes.collections[0].get_segments()[0][:, 1], ends)


def test_plot_takes_lines_of_its_metric_and_marks():
    lines = [Line("union", "fer", [0, 9], [1e-2, 1e-30]), Line("other", "ber", [0], [1])]
    figure = draw_plot(replace(named(["a"], ROWS[:2]), lines=lines, marks=[Mark("capacity", -5)]), "fer")
    (axes,) = figure.axes
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["a", "union"]
    assert [text.get_text() for text in axes.texts] == ["capacity"]
    assert axes.get_xlim()[0] < -5
    assert axes.get_ylim()[0] > 1e-4


def test_twelve_series_with_awkward_names_are_told_apart():
    results = named([*AWKWARD_NAMES, "k", "l"], ROWS[:2])
    (legend,) = draw_plot(results, "ber").legends
    assert [text.get_text() for text in legend.get_texts()][:9] == AWKWARD_NAMES[:9]
    assert len({line.get_color() for line in legend.get_lines()}) == 12
    assert len({line.get_marker() for line in legend.get_lines()}) == 12
    with matplotlib.rc_context({"text.usetex": True}):
        assert render_plot(results, "ber").startswith(b"\x89PNG")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("results", [named([]), named(["a"], ROWS[2:])], ids=["no rows", "no errors"])
def test_plot_without_errors_draws_quietly(results):
    assert render_plot(results, "ber").startswith(b"\x89PNG")


def test_board_has_scalars_by_db_images_and_settings(tmp_path):
    write_board(tmp_path, SAMPLE, {"BER": render_plot(SAMPLE, "ber")}, "seed = 7")
    scalars = board(tmp_path / "a").Scalars("curves (set Smoothing to 0)/log10 BER vs EbN0 (1,000 = 1 dB)")
    assert [event.step for event in scalars] == [-2000, 500]
    assert [10**event.value for event in scalars] == pytest.approx([row.ber for row in ROWS[:2]])
    assert board(tmp_path / "a").Tags()["scalars"] == board(tmp_path / "a (first)").Tags()["scalars"]
    overview = board(tmp_path)
    assert overview.Images("plots/BER")[0].encoded_image_string.startswith(b"\x89PNG")
    assert b"seed = 7" in overview.Tensors("settings/experiment")[0].tensor_proto.string_val[0]


def test_board_has_each_metric_under_any_name_wherever_a_point_has_it(tmp_path):
    names = ["name", "label", "metrics", "a/b", "x", "x_low_low", "x_low_high"]
    lone, full = {}, {}
    for number, name in enumerate(names):
        lone |= zip(columns_of(name), (number, None, None), strict=True)
        full |= zip(columns_of(name), (-number, -number - 1, 0.5), strict=True)
    rows = [replace(row, values=values) for row, values in zip(ROWS, ({}, lone, full), strict=True)]
    write_board(tmp_path, named(["a"], rows), {}, "")

    (series,) = tab_documents(tmp_path)["sweep"]["series"]
    assert series["name"] == series["label"] == "a"
    assert [metric["name"] for metric in series["metrics"]] == names
    events = board(tmp_path / "a")
    assert len(events.Tags()["scalars"]) == 4 + 3 * len(names)
    for number, metric in enumerate(series["metrics"]):
        for column, wanted in {
            "mean": {500: number, 40000: -number},
            "mean_low": {40000: -number - 1},
            "mean_high": {40000: 0.5},
        }.items():
            assert metric[column] == [wanted.get(step) for step in (-2000, 500, 40000)]
            tag = f"metrics (set Smoothing to 0)/{metric['name']}: {column} vs EbN0 (1,000 = 1 dB)"
            assert {event.step: event.value for event in events.Scalars(tag)} == wanted


def test_board_is_replaced_on_a_rerun_and_other_files_stay(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    write_board(tmp_path, named(["a", "b"]), {}, "")
    write_board(tmp_path, named(["a"], ROWS[1:]), {}, "")
    scalars = board(tmp_path / "a").Scalars("rates/FER vs EbN0 (1,000 = 1 dB)")
    assert [event.step for event in scalars] == [500]
    write_board(tmp_path, named(["a"], revision=2), {}, "")
    assert {path.name for path in tmp_path.iterdir() if "tfevents" not in path.name} == {"a #2", "notes.txt"}


def test_replaced_event_files_are_emptied_and_go_with_a_later_report(tmp_path):
    def filled():
        return [path.stat().st_size > 0 for path in sorted((tmp_path / "a").iterdir())]

    for _ in range(3):
        write_board(tmp_path, named(["a"]), {}, "")
    assert filled() == [False, False, True]
    for path in (tmp_path / "a").iterdir():
        os.utime(path, (0, 0))
    write_board(tmp_path, named(["a"]), {}, "")
    assert filled() == [False, True]


def test_every_name_gets_its_own_folder_inside_the_board(tmp_path):
    write_board(tmp_path / "board", named(AWKWARD_NAMES), {}, "")
    assert len(list(tmp_path.glob("board/*/*tfevents*"))) == len(AWKWARD_NAMES)
    assert [path.name for path in tmp_path.iterdir()] == ["board"]


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def no_space(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "results.csv"
    path.write_text("old")
    monkeypatch.setattr("os.fsync", no_space)
    with pytest.raises(OSError, match=r"results\.csv"):
        write_atomically(path, b"new")
    assert {file: file.read_text() for file in tmp_path.iterdir()} == {path: "old"}


def test_a_receiver_has_one_colour_and_a_variant_one_line():
    labels = ["Viterbi", "List", "List, M = 4", "Viterbi, M = 4", "Viterbi (iteration 2)", r"$\frac$ (1, 2)"]
    report = named("abcdef", ROWS[:2])
    series = [replace(each, label=label) for each, label in zip(report.series, labels, strict=True)]
    (legend,) = draw_plot(replace(report, series=series), "ber").legends
    assert [text.get_text() for text in legend.get_texts()] == [labels[i] for i in (0, 3, 4, 1, 2, 5)]
    colours, dashes, markers = zip(*styles(labels), strict=True)
    assert [colours.index(each) for each in colours] == [0, 1, 1, 0, 0, 5]
    assert [dashes.index(each) for each in dashes] == [0, 0, 2, 2, 4, 0]
    assert len(set(markers)) == 6
    assert [line.get_color() for line in legend.get_lines()] == [colours[i] for i in (0, 3, 4, 1, 2, 5)]
    assert len({style.colour for style in styles(["a, 1", "a, 2"])}) == 2


def test_a_curve_that_another_covers_is_drawn_wider():
    report = named("abc", ROWS[:2])
    apart = replace(report.series[1], rows=[replace(row, ber=row.ber / 2) for row in ROWS[:2]])
    (legend,) = draw_plot(replace(report, series=[report.series[0], apart, report.series[2]]), "ber").legends
    covered, alone, covering = (line.get_linewidth() for line in legend.get_lines())
    assert covered > 2 * alone == 2 * covering
    lowest, middle, top = (line.get_linewidth() for line in draw_plot(report, "ber").legends[0].get_lines())
    assert lowest > middle > top
