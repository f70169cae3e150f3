import csv
import shutil
from pathlib import Path

import pytest
from support import tab_documents

from torchtwr.cli import main
from torchtwr.measure.counts import Counts, Errors
from torchtwr.reports import plots
from torchtwr.runs.folder import claim_folder
from torchtwr.runs.plan import Plan, PlannedCurve, Stop
from torchtwr.runs.pooling import pool_runs
from torchtwr.runs.results import read_results
from torchtwr.runs.store import Block


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plots, "_DPI", 40)


def block_counts(db, luck):
    wrong = 400 // 10**db + luck
    stages = {"unweighted": Errors(2 * wrong, 6 * wrong, 20 * wrong)}
    overlaps = {"unweighted": (wrong, 9 * wrong)}
    return Counts(1000, Errors(wrong, 3 * wrong, 11 * wrong), stages, {"slip": luck}, 1.0, overlaps)


def make_run(
    folder, seed=0, curves=None, points=(0, 1), lucks=(0,), axis="ebn0_db", count="message", lacking=0
):
    """A block for each luck. `curves` gives the fingerprints by name."""
    stops = dict.fromkeys(points, Stop(None, 1000 * len(lucks) + lacking))
    made = [
        PlannedCurve(name, mark, seed, 1000, 50, {}, stops) for name, mark in (curves or {"a": "f"}).items()
    ]
    with claim_folder(Path(folder), []) as store:
        store.add_plan(Plan("fake", "A fake link", axis, count, "", made))
        for key in (curve.key(db) for curve in made for db in points):
            for number, luck in enumerate(lucks):
                store.add_block(Block(key, number, block_counts(key.db, luck)))
    return Path(folder)


def plot(*arguments, status=0):
    with pytest.raises(SystemExit) as stopped:
        main(["plot", *arguments])
    assert stopped.value.code == status


def test_pooled_seeds_equal_one_run_of_all_their_blocks():
    pooled = pool_runs([make_run("one", 1, lucks=[1, 2]), make_run("two", 2, lucks=[7])])
    whole = read_results(make_run("whole", lucks=[1, 2, 7]))
    assert pooled.rows == whole.rows
    assert pooled.gains == whole.gains != []
    assert (pooled.rows[0].frame_errors, pooled.rows[0].events) == (1210, {"slip": 10})


def test_points_are_joined_and_one_cut_short_stays_unfinished():
    runs = [
        make_run("one", points=[0, 1]),
        make_run("two", points=[2]),
        make_run("cut", 1, points=[1], lacking=5),
    ]
    found = [(row.db, row.frames, row.finished) for row in pool_runs(runs).series[0].rows]
    assert found == [(0, 1000, True), (1, 2000, False), (2, 1000, True)]


def test_other_experiments_are_overlaid_under_distinct_names():
    def names(*runs, curves=()):
        return [series.name for series in pool_runs(runs, curves).series if not series.stage]

    first = make_run("x/run", curves={"a": "f", "b": "g"})
    assert names(first, make_run("other", curves={"a": "h"})) == ["a [run]", "b", "a [other]"]
    assert names(first, make_run("y/run", curves={"a": "h"}), curves=["a"]) == ["a [x/run]", "a [y/run]"]
    assert names(first, make_run("z", curves={"b (unweighted)": "h"})) == [
        "a",
        "b [run]",
        "b (unweighted) [z]",
    ]
    counted_otherwise = make_run("w", curves={"a": "h"}, count="codeword")
    assert names(first, counted_otherwise, curves=["a"]) == ["a, message", "a, codeword"]


@pytest.mark.parametrize(("suffix", "magic"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_the_picture_and_its_tables_are_written(suffix, magic):
    make_run("one", 1), make_run("two", 2)
    plot("one", "two", "--out", f"new/both.{suffix}", "--metric", "fer")
    assert Path(f"new/both.{suffix}").read_bytes().startswith(magic)
    rows = csv.DictReader(Path("new/both.csv").read_text().splitlines())
    assert [row["frames"] for row in rows] == ["2000"] * 4
    assert "a,unweighted,fer" in Path("new/both-gains.csv").read_text()


def test_an_older_run_gets_the_data_of_the_tab_once_and_one_that_cannot_is_still_drawn(capsys):
    make_run("one", 1), make_run("two", 2)
    Path("two/tensorboard").write_text("in the way")
    plot("one", "two")
    assert "two gets no data" in capsys.readouterr().err and Path("plot.png").exists()
    assert tab_documents("one/tensorboard")["sweep"]["series"][0]["frames"] == [1000, 1000]  # not pooled
    plot("one")
    assert len(list(Path("one/tensorboard").iterdir())) == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["one", "./one"], "same frames"),
        (["one", "copy"], "same frames"),
        (["one", "longer"], "same frames"),
        (["one", "snr"], "snr_db"),
        (["one", "missing"], "no run's folder"),
        (["empty"], "No frames"),
        (["one", "--curve", "aa"], "Did you mean 'a'"),
        (["one", "--metric", "ser"], "--metric"),
        (["one", "--out", "plot.jpg"], ".svg"),
        (["one", "--out", "one/results.png"], "belongs to the run"),
        (["one", "--out", "mine.png"], "mine.csv"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(capsys, arguments, cause):
    shutil.copytree(make_run("one"), "copy")
    make_run("longer", lucks=[0, 1])
    make_run("snr", 1, axis="snr_db")
    make_run("empty", lucks=[], lacking=5)
    Path("mine.csv").write_text("mine")
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    plot(*arguments, status=2)
    assert cause in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before
