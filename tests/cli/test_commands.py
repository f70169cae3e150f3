import csv
import os
import re
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
from processes import forked, skip_drawing, status, wait_for_lines
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchtwr import __version__
from torchtwr.benchmark.suites import SUITES
from torchtwr.cli import main
from torchtwr.experiments.loading import preset_names, preset_text
from torchtwr.experiments.running import run_experiment
from torchtwr.runs.results import read_results

HAMMING = Path(__file__).parents[1] / "samples" / "matrices" / "hamming_7_4.alist"
TINY = """
[code]
type = "ldpc"
file = "hamming.alist"
[modulation]
type = "bpsk"
[channel]
type = "flat"
[sweep]
ebn0_db = [0, 2]
frame_errors = 10
max_frames = 500
[curves.joint]
[curves."[b] $x/y"]
receiver = "xor"
"""


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    (tmp_path / "hamming.alist").write_bytes(HAMMING.read_bytes())
    (tmp_path / "tiny.toml").write_text(TINY)
    clash = TINY.replace("[curves.joint]", '[curves."joint (constant)"]\n[curves.joint]\nconstant = 0.8')
    (tmp_path / "clash.toml").write_text(clash)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def torchtwr(capsys):
    def call(*arguments, status=0):
        with pytest.raises(SystemExit) as stopped:
            main(list(arguments))
        printed = capsys.readouterr()
        assert stopped.value.code == status, printed.err
        return printed

    return call


def table(folder):
    with (folder / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    return {(row["curve"], float(row["db"])): (int(row["frames"]), int(row["bit_errors"])) for row in rows}


def test_version_list_and_show(torchtwr):
    assert torchtwr("--version").out == f"torchtwr {__version__}\n"
    assert [line.split()[0] for line in torchtwr("list").out.splitlines()] == preset_names()
    assert torchtwr("show", "quickstart").out == preset_text("quickstart")


@pytest.mark.parametrize("arguments", [["run", "--help"], ["list"], ["show", "quickstart"]])
def test_quick_commands_import_nothing_slow(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "torchtwr", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.split("|")[-1].strip().split(".")[0] for line in log.splitlines()}
    assert "typer" in imported
    assert not imported & {"torch", "matplotlib", "scipy", "tensorboard"}


@pytest.mark.parametrize("source", ["hamming.alist", "tiny.toml"])
def test_code_describes_a_matrix_or_an_experiment(torchtwr, source):
    lines = [line.split() for line in torchtwr("code", source).out.splitlines()]
    assert ["k", "4"] in lines
    assert ["girth", "4"] in lines


def test_quickstart_fills_its_folder(torchtwr, tmp_path):
    printed = torchtwr("run", "quickstart", "--db", "-2,0.5", "--frames", "5").out
    folder, curves = tmp_path / "runs" / "quickstart", ["g-jcnc", "jcnc", "p-scd", "s-scd"]
    frames = {key: frames for key, (frames, _) in table(folder).items()}
    assert frames == {(curve, db): 5 for curve in curves for db in (-2, 0.5)}
    assert all((folder / name).stat().st_size for name in ("ber.png", "fer.png", "experiment.toml"))
    assert EventAccumulator(str(folder / "tensorboard" / "jcnc")).Reload().Tags()["scalars"]
    assert "runs/quickstart/results.csv" in printed
    assert "\x1b" not in printed


def test_curve_and_db_add_to_a_folder_and_a_change_starts_afresh(torchtwr, tmp_path, monkeypatch):
    skip_drawing(monkeypatch)
    folder = tmp_path / "runs" / "tiny"
    assert "[b] $x/y at 2 dB" in torchtwr("run", "tiny.toml").out
    before = table(folder)
    torchtwr("run", "tiny.toml", "--curve", "joint", "--db", "1", "--frames", "3")
    after = table(folder)
    assert after.pop(("joint", 1))[0] == 3
    assert after == before
    torchtwr("run", "tiny.toml", "--curve", "joint", "--db", "0", "--set", "channel.phase_deg=40")
    assert list(table(folder)) == [("joint", 0)]


def test_the_resolved_experiment_repeats_the_run_on_other_threads(torchtwr, tmp_path, monkeypatch):
    skip_drawing(monkeypatch)
    torchtwr("run", "tiny.toml", "--out", "one", "--seed", "3", "--threads", "1")
    rows = run_experiment(tmp_path / "one" / "experiment.toml", "two", threads=3)
    assert {(row.curve, row.db): (row.frames, row.bit_errors) for row in rows} == table(tmp_path / "one")
    assert read_results(tmp_path / "two").plan.curves[0].seed == 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "missing.toml"], "missing.toml"),
        (["run", "tiny.toml", "--db", "1;2"], "--db"),
        (["run", "tiny.toml", "--db", "nan"], "--db"),
        (["run", "tiny.toml", "--frames", "0"], "frames"),
        (["run", "tiny.toml", "--threads", "0"], "threads"),
        (["run", "tiny.toml", "--curve", "jiont"], "jiont"),
        (["run", "tiny.toml", "--set", "sweep.max_frame=5"], "max_frames"),
        (["run", "tiny.toml", "--device", "abacus"], "abacus"),
        (["run", "tiny.toml", "--backend", "abacus"], "abacus"),
        (["run", "tiny.toml", "--out", "tiny.toml"], "not a folder"),
        (["run", "tiny.toml", "--out", "tiny.toml/below"], "tiny.toml"),
        (["run", "tiny.toml", "--save-frames", "some"], "--save-frames"),
        (["run", "clash.toml"], "'joint (constant)' has the name of a series"),
        (["show", "quickstrat"], "quickstart"),
        (["code", "missing.alist"], "missing.alist"),
    ],
)
def test_a_mistake_is_a_short_message_and_status_2(torchtwr, tmp_path, arguments, cause):
    message = torchtwr(*arguments, status=2).err
    assert cause in message
    assert len([line for line in message.splitlines() if not line.startswith("warning:")]) <= 2
    assert not (tmp_path / "runs").exists()


def test_a_warning_is_one_plain_line(torchtwr, monkeypatch):
    def warn():
        warnings.warn("two\n  lines", stacklevel=1)
        return []

    monkeypatch.setattr("torchtwr.experiments.loading.preset_names", warn)
    assert torchtwr("list").err == "warning: two lines\n"


@pytest.mark.parametrize(("number", "expected"), [(signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_a_killed_run_resumes_to_the_counts_of_an_unbroken_one(tmp_path, monkeypatch, number, expected):
    skip_drawing(monkeypatch)
    command = ["run", "tiny.toml", "--out", "cut", "--curve", "joint", "--db", 0, "--frames", 10**12]
    with forked(command, tmp_path / "log", prepare=lambda: None) as process:
        wait_for_lines(tmp_path / "cut", 6, process)
        os.kill(process.pid, number)
        assert status(process) == expected
    (row,) = read_results(tmp_path / "cut").rows
    if number == signal.SIGTERM:
        assert table(tmp_path / "cut") == {("joint", 0): (row.frames, row.bit_errors)}
    for folder in ("cut", "whole"):
        run_experiment("tiny.toml", folder, curves=["joint"], db=[0], frames=row.frames + 1001)
    assert table(tmp_path / "cut") == table(tmp_path / "whole")


def test_bench_times_every_suite(kernels, torchtwr, monkeypatch):
    monkeypatch.setattr("torchtwr.benchmark.timing.SHORTEST_TURN_SECONDS", 0)
    printed = torchtwr("bench", "--backend", "native", "--batch", "2", "--rounds", "1").out
    assert all(f"\n{name}: " in printed for name in SUITES)
    assert re.search(r"G-SPA16 weighted, native +[\d,]+ +[\d.]+x +G-SPA16, native", printed)
