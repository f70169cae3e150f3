import csv
from pathlib import Path

import pytest
from processes import skip_drawing
from support import experiment, fer, q_function, trial

import torchtwr
from torchtwr._util.errors import InputError
from torchtwr.analysis import bounds
from torchtwr.analysis import exit as exit_analysis
from torchtwr.analysis import plots as analysis_plots
from torchtwr.cli import main
from torchtwr.experiments.building import build_link
from torchtwr.experiments.running import run_experiment
from torchtwr.reports import writing
from torchtwr.reports.plots import draw_plot
from torchtwr.runs.plan import Mark, Plan, PlannedCurve
from torchtwr.runs.results import read_results

SMALL = """
[code]
type = "convolutional"
generators = ["5", "7"]
message_bits = 10
[sweep]
ebn0_db = [4, 6]
[curves.one]
union_bound = true
capacity_bounds = true
[curves.two]
algorithm = "viterbi"
union_bound = true
capacity_bounds = true
"""


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(exit_analysis, "POSITIONS", 1 << 11)
    monkeypatch.setattr(analysis_plots, "_DPI", 40)
    skip_drawing(monkeypatch)
    Path("small.toml").write_text(SMALL)

    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        return stop.value.code, "".join(capsys.readouterr())

    return call


def rows_of(name):
    return list(csv.DictReader(Path("runs/small/analysis", name).read_text().splitlines()))


def test_analyse_writes_every_part_and_a_run_may_follow(command):
    status, text = command("analyse", "small.toml")
    assert status == 0
    assert 'exit does not apply to two: algorithm = "viterbi"' in text
    pictures = {path.stem for path in Path("runs/small/analysis").glob("*.png")}
    assert pictures == {"spectrum", "union-bound", "capacity", "exit-one", "constellation-one"}
    lightest = rows_of("spectrum.csv")[1]
    assert (lightest["weight"], float(lightest["log10_count"])) == ("5", pytest.approx(1))
    assert [row["xor_labels"] for row in rows_of("constellation.csv")[:3]] == ["0", "1", "0"]
    assert command("run", "small.toml", "--frames", "4")[0] == 0
    stored = read_results(Path("runs/small")).plan
    assert [float(row["db"]) for row in rows_of("capacity.csv")[::2]] == [mark.db for mark in stored.marks]
    written = [float(row["fer"]) for row in rows_of("union-bound.csv")]
    assert written == pytest.approx(2 * stored.lines[0].values)


def test_python_gives_the_numbers_of_the_command(command):
    settings = ["--set", "seed=3", "--set", "curves.one.outer_iterations=2"]
    assert command("analyse", "small.toml", "--curve", "one", "--db", "4,6", *settings)[0] == 0
    link = torchtwr.Link(torchtwr.ConvolutionalCode(["5", "7"], 10))

    def column(file, name, **where):
        return [float(row[name]) for row in rows_of(file) if where.items() <= row.items()]

    fer = torchtwr.union_bound(link, column("union-bound.csv", "db"))
    assert fer == pytest.approx(column("union-bound.csv", "fer"), rel=1e-12)
    points = column("information-rates.csv", "db", bound="cut-set bound")
    for name, rates in torchtwr.information_rates(link, points).items():
        assert rates.round(4).tolist() == column("information-rates.csv", "rate", bound=name)
    chart = torchtwr.exit_chart(link, torchtwr.Receiver(link, outer_iterations=2), [6, 4], seed=3)
    found = {
        ("decoder", ""): chart.decoder.extrinsic,
        ("detector", "4.0"): chart.detector[4].extrinsic,
        ("decoder step", "6.0"): chart.trajectory[6][:, 1],
    }
    for (part, db), values in found.items():
        assert values.round(4).tolist() == column("exit.csv", "extrinsic", part=part, db=db)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--only", "exot"], "--only must be one of"),
        (["--only", "union-bound", "--set", 'modulation.type="qpsk"'], "needs BPSK"),
        (["--curve", "three"], "no curve 'three'"),
        (["--out", "small.toml"], "is a file"),
    ],
)
def test_mistakes_write_nothing(command, arguments, cause):
    status, text = command("analyse", "small.toml", *arguments)
    assert (status, cause in text, Path("runs").exists()) == (2, True, False)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["channel.phase_deg=[0, 10]"], "fixed phase"),
        (['channel.type="rayleigh"'], "flat channel"),
        (['count="end-to-end"'], "at the relay"),
        (['channel={type="multipath", profile=[1, 1]}', "curves.one.union_bound=false"], "capacity_bounds"),
    ],
)
def test_a_run_refuses_a_bound_before_it_starts(tmp_path, overrides, cause):
    with pytest.raises(InputError, match=cause):
        run_experiment(experiment(SMALL, *overrides), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_bounds_are_stored_drawn_once_and_not_computed_again(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "write_reports", lambda *_: None)
    run_experiment(experiment(SMALL), tmp_path, frames=4)
    first = (tmp_path / "counts.jsonl").read_bytes()
    monkeypatch.setattr(bounds, "rates_of", None)
    with monkeypatch.context() as patch:
        patch.setattr(bounds, "union_bound", None)
        run_experiment(experiment(SMALL), tmp_path, frames=4)
        assert (tmp_path / "counts.jsonl").read_bytes() == first
        run_experiment(experiment(SMALL), tmp_path, frames=4, curves=["two"])
    run_experiment(experiment(SMALL), tmp_path, frames=4, db=[8])
    results = read_results(tmp_path)
    assert [(line.name, line.db[0], line.db[-1]) for line in results.plan.lines] == [("union bound", 4, 8)]
    marked = {
        key: [text.get_text() for text in draw_plot(results.report, key).axes[0].texts]
        for key in ("ber", "fer")
    }
    assert marked == {"ber": [], "fer": ["XOR-decoding bound", "cut-set bound"]}


def test_a_bound_that_is_never_reached_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "write_reports", lambda *_: None)
    text = 'users = 1\n[code]\ntype = "uncoded"\n[sweep]\nebn0_db = [4]\n[curves.a]\ncapacity_bounds = true'
    with pytest.warns(UserWarning, match="no SNR reaches its capacity"):
        run_experiment(experiment(text), tmp_path, frames=4)
    (legend,) = draw_plot(read_results(tmp_path).report, "fer").legends
    assert "capacity: never reached" in [text.get_text() for text in legend.get_texts()]


def test_marks_that_differ_carry_their_curves():
    marks = {"a": 1.0, "b": 1.001, "c": 2.0}
    curves = [PlannedCurve(name, "", 0, 1, 1, {}, {}, marks=[Mark("cut", db)]) for name, db in marks.items()]
    assert Plan("", "", "", "", "", curves).marks == [Mark("cut (a, b)", 1.0), Mark("cut (c)", 2.0)]


def test_union_bound_is_on_the_axis_of_the_simulation():
    repetition = trial(SMALL, "users=1", 'code.generators=["1", "1"]', "code.message_bits=1")
    assert bounds.union_bound(repetition.link, 3) == pytest.approx(q_function((2 * 10**0.3) ** 0.5))
    pair = trial(SMALL, "channel.powers=[1, 0.5]", "channel.phase_deg=90", curve="two")
    assert 0.7 < fer(pair, 6, 40_000) / bounds.union_bound(pair.link, 6) < 1.1


@pytest.mark.parametrize(("preset", "expected"), [("chen-fig3", [8.84, 5.11]), ("chen-fig4", [14.32, 6.95])])
def test_bounds_of_16qam_agree_with_an_independent_computation(preset, expected):
    """That one took the rate as 2 bits, without the tail."""
    link = build_link(experiment(preset, "code.terminate=false"), "msew")
    marks = bounds.capacity_marks(link, bounds.rates_of(link))
    assert [mark.db for mark in marks] == pytest.approx(expected, abs=0.03)
