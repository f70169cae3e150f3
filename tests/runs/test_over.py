"""Sweeps over parameters, from a file, the command line and Python."""

import csv
import math
import re
from pathlib import Path

import pytest
import torch
from matplotlib.figure import Figure
from support import experiment, q_function

import torchtwr as twr
from torchtwr.cli import main
from torchtwr.reports import plots, writing
from torchtwr.specs.documents import over_as_override

UNCODED = """
users = 1
[code]
type = "uncoded"
message_bits = 10
[sweep]
ebn0_db = [3, 5, 6, 7, 8]
frame_errors = 400
max_frames = 20_000
"""
SMALL = """
[code]
construction = "regular"
n = 48
[modulation]
type = "qpsk"
[sweep]
ebn0_db = [4]
"""
CODE = twr.regular_code(48)
LINK = twr.Link(CODE, "qpsk")


class Faded(twr.Channel):
    def __init__(self, depth):
        super().__init__()
        self.depth = depth

    def unit_gains(self, frames, symbols, generator):
        return 1 + self.depth * self.normal((frames, self.users, 1), generator)


class UnitGains(torch.nn.Module):
    def forward(self, samples, prior=None, last=None):
        return twr.Estimate(samples.new_ones(len(samples), 2, 1), samples.real.new_ones(len(samples)))


class Halved(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.exact, self.factor = twr.PairDemapper(LINK.constellations), torch.nn.Parameter(torch.tensor(0.5))

    def forward(self, observation, prior=None):
        return self.factor * self.exact(observation, prior)


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plots, "_DPI", 30)


@pytest.fixture
def no_reports(monkeypatch):
    monkeypatch.setattr(writing, "write_reports", lambda *_: None)


def command(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main(arguments)
    return stopped.value.code


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def fingerprints(results):
    return [curve.fingerprint for curve in results.plan.curves]


def test_required_csv_has_the_closed_form_and_the_run_names_what_is_not_crossed(capsys):
    Path("bpsk.toml").write_text(UNCODED)
    run = "run", "bpsk.toml", "--over", "code.message_bits=10,100", "--out", "run"
    assert command(*run) == 0
    assert re.search(r"FER 1e-2: joint-100\n", capsys.readouterr().out)
    rows = table("run/required.csv")
    assert list(rows[0]) == ["curve", "code.message_bits", "metric", "level", "db", "db_low", "db_high"]
    crossed = [
        (row["curve"], row["code.message_bits"], row["level"]) for row in rows if row["metric"] == "fer"
    ]
    assert crossed == [("joint-10", "10", "0.1"), ("joint-10", "10", "0.01"), ("joint-100", "100", "0.1")]
    for row in rows:
        bits = int(row["code.message_bits"]) if row["metric"] == "fer" else 1
        rate = 1 - (1 - q_function(math.sqrt(2 * 10 ** (float(row["db"]) / 10)))) ** bits
        assert rate == pytest.approx(float(row["level"]), rel=0.15)
        assert float(row["db_low"]) < float(row["db"]) < float(row["db_high"])

    # A finished run writes nothing, unless a report is gone.
    written = {
        path: path.stat().st_mtime_ns for path in Path("run").rglob("*") if path.suffix in (".png", ".csv")
    }
    assert command(*run) == 0 and written == {path: path.stat().st_mtime_ns for path in written}
    Path("run/required.png").unlink()
    assert command("run", "run/experiment.toml", "--out", "run") == 0
    assert Path("run/required.png").exists() and table("run/required.csv") == rows

    line = twr.load_results("run").plot_required(ax=Figure().add_subplot()).lines[-1]
    assert line.get_xydata().tolist() == [
        [int(row["code.message_bits"]), float(row["db"])] for row in rows if row["level"] == "0.1"
    ]
    assert command("plot", "run", "--curve", "joint", "--out", "all.pdf") == 0
    assert table("all-required.csv") == rows and Path("all-required.pdf").read_bytes().startswith(b"%PDF")
    assert command("run", "bpsk.toml", "--out", "run") == 0 and not Path("run/required.png").exists()
    assert {row["curve"] for row in table("run/required.csv")} == {"joint"}


def test_a_target_on_the_command_line_lifts_the_frames_and_db_turns_it_off(no_reports):
    Path("bpsk.toml").write_text(UNCODED.replace("20_000", "10"))
    assert command("run", "bpsk.toml", "--target", "FER=0.02", "--db", "20", "--save-frames", "failed") == 0
    results = twr.load_results("runs/bpsk")
    assert results[-1].fer < 0.02 < results[-2].fer and results.plan.target == ("fer", 0.02)
    assert [row.db for row in twr.run_experiment("runs/bpsk/experiment.toml", "other", db=[1])] == [1]
    assert command("run", "bpsk.toml", "--target", "0.02") == 2


def test_a_grid_is_the_curves_written_out_in_a_file_and_in_python(no_reports):
    over = {"channel.phase_deg": [0, 22.5], "modulation.labeling": ["natural"], "receiver": ["joint", "xor"]}
    by_hand = {}
    for phase in (0, 22.5):
        link = twr.Link(CODE, twr.Constellation("qpsk", "natural"), twr.FlatChannel(phase_deg=phase))
        for strategy in ("joint", "xor"):
            by_hand[f"joint-{phase}-natural-{strategy}"] = twr.Curve(twr.Receiver(link, strategy), link)
    expected = twr.simulate(None, by_hand, [4], frames=32)
    text = SMALL + '[sweep.over]\nchannel.phase_deg = "0:22.5:22.5"\n"modulation.labeling" = ["gray"]'
    changes = map(over_as_override, ["modulation.labeling=natural", "receiver=joint, xor"])
    for found in (
        twr.run_experiment(experiment(text, *changes), "run", frames=32),
        twr.simulate(LINK, twr.Receiver(LINK), [4], frames=32, over=over),
    ):
        assert fingerprints(found) == fingerprints(expected)
        assert [(row.curve, row.bit_errors) for row in found] == [
            (row.curve, row.bit_errors) for row in expected
        ]
        assert found.series[-1].legend == "joint, phase = 22.5°, labeling = natural, receiver = xor"


def test_own_parts_weights_and_baselines_follow_the_values():
    def receivers(link, iterations):
        learned = twr.Receiver(link, iterations=iterations, learn={"tanner": "scalar"})
        for weights in learned.parameters():
            weights.data.mul_(0.8)
        return {"own": twr.Receiver(link, detector=Halved(), iterations=iterations), "learned": learned}

    channels = {depth: Faded(depth) for depth in (0.1, 0.5)}
    baselines = {"xor": twr.Receiver(LINK, "xor")}
    over = {"channel": channels, "iterations": [3]}
    found = twr.simulate(LINK, receivers(LINK, 10), [4], frames=16, baselines=baselines, over=over)
    expected = []
    for link in (twr.Link(CODE, "qpsk", channel) for channel in channels.values()):
        expected += fingerprints(twr.simulate(link, receivers(link, 3), [4], frames=16, baselines=baselines))
    assert fingerprints(found) == expected and len(set(expected)) == 4
    assert found.series[-1].legend == "learned (xor), channel = 0.5, iterations = 3"


def test_an_own_estimator_stays_while_other_keys_vary():
    link = twr.Link(CODE, "qpsk", preamble=32)
    own, default = twr.Receiver(link, estimator=UnitGains()), twr.Receiver(link, estimator="pilots")
    found = twr.simulate(link, {"own": own, "default": default}, [4], frames=16, over={"iterations": [3]})
    expected = {
        name: twr.Receiver(link, estimator=each, iterations=3)
        for name, each in (("own", UnitGains()), ("default", "pilots"))
    }
    assert fingerprints(found) == fingerprints(twr.simulate(link, expected, [4], frames=16))
    with pytest.raises(twr.InputError, match="was given its estimator"):
        twr.simulate(link, {"own": own}, [4], frames=16, over={"assumed_phase_noise_deg": [1, 2]})


def test_values_pool_over_seeds_and_no_line_joins_two_experiments(no_reports):
    for folder, phases, seed, iterations in (("a", [0, 45], 0, 5), ("b", [0, 45], 1, 5), ("c", [90], 0, 2)):
        curve = twr.Curve(twr.Receiver(LINK, iterations=iterations), label="$G")
        twr.simulate(
            LINK, {"g": curve}, [4], folder, frames=16, seed=seed, over={"channel.phase_deg": phases}
        )
    pooled = twr.load_results("a", "b", "c")
    assert [(row.curve, row.frames) for row in pooled] == [("g-0", 32), ("g-45", 32), ("g-90", 16)]
    legend = pooled.plot_required(ax=Figure().add_subplot()).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["$G [a]", "$G [c]"]


def test_folders_with_a_value_in_common_give_one_line_and_decades_a_logarithmic_axis(no_reports):
    for seed, errors in enumerate(([1e-3], [1e-3, 0.1])):
        over = {"channel.estimation_error": errors}
        twr.simulate(LINK, twr.Receiver(LINK), [0, 3, 6], f"run{seed}", frames=32, seed=seed, over=over)
    axes = twr.load_results("run0", "run1").plot_required(ax=Figure().add_subplot())
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["joint"]
    assert axes.get_xscale() == "log"


def test_over_need_fit_only_the_chosen_curves():
    over = [over_as_override("assumed_phase_noise_deg=.5,4")]
    with pytest.raises(twr.InputError, match="genie"):
        twr.load_experiment("pilots-drift", over)
    for name in ("code-aided", "code-aided-4"):
        loaded = twr.load_experiment("pilots-drift", over, curves=[name])
        assert list(loaded.curves) == ["code-aided-0.5", "code-aided-4"]


@pytest.mark.parametrize("key", ["channel.phase_deg", "curves.sync-xor.channel.phase_deg"])
def test_a_value_that_a_sweep_would_override_is_not_passed_over_in_silence(key, capsys):
    with pytest.warns(UserWarning, match="channel.phase_deg has no effect.*--over"):
        experiment("wu-fig4", f"{key}=30")
    assert command("run", "wu-fig4", "--over", "iterations=2", "--over", "iterations=5") == 2
    assert "given twice" in capsys.readouterr().err


def test_set_reaches_a_family_or_one_of_its_values():
    changes = "curves.sync-xor.iterations=3", "curves.sync-xor-45.channel.phase_deg=30"
    loaded = experiment("wu-fig4", *changes).with_curves(["sync-xor", "async-xor-0"])
    assert [curve.iterations for curve in loaded.curves.values()] == [3, 3, 3, 20]
    assert [each["channel.phase_deg"] for each in loaded.swept_values().values()] == [0, 30, 90, 0]


def test_swept_files_are_found_beside_the_experiment():
    Path("codes").mkdir()
    for n in (48, 96):
        twr.save_alist(twr.regular_code(n), f"codes/{n}.alist")
    Path("codes/e.toml").write_text(SMALL + '[sweep.over]\n"code.file" = ["48.alist", "96.alist"]')
    assert twr.build_modules("codes/e.toml", "joint-96.alist")[0].n == 96
    loaded = twr.load_experiment("codes/e.toml", [over_as_override("code.file=codes/96.alist")])
    assert twr.build_modules(loaded)[0].n == 96


@pytest.mark.parametrize(
    ("over", "cause"),
    [
        ("phase_deg=0,45", "Did you mean 'channel.phase_deg'"),
        ("channel.phase=0,45", "Did you mean 'phase_deg'"),
        ("seed=1,2", "no key of the link or the receiver"),
        ("iterations=5,5.0", "5 stands twice"),
        ("iterations=0,1", "iterations has 0"),
        ("iterations=1:1:2000", "1,000 is the most"),
        ("iterations", "KEY=A,B,C"),
    ],
)
def test_a_mistake_in_over_is_named(over, cause):
    with pytest.raises(twr.InputError, match=cause):
        experiment(SMALL, over_as_override(over))


def changed_by_hand():
    receiver = twr.Receiver(LINK)
    receiver.early_stop = False
    return receiver


@pytest.mark.parametrize(
    ("link", "receiver", "over", "cause"),
    [
        (LINK, changed_by_hand(), {"iterations": [1]}, "cannot build this receiver again"),
        (
            LINK,
            twr.Receiver(LINK, decoder=twr.JointLDPCDecoder(CODE, iterations=3, early_stop=False)),
            {"iterations": [1]},
            "was given its decoder",
        ),
        (LINK, twr.Receiver(LINK, learn={"tanner": "per-iteration"}), {"iterations": [1]}, "do not fit"),
        (
            twr.Link(CODE, "qpsk", Faded(1)),
            twr.Receiver(LINK),
            {"channel.powers": [[1, 2]]},
            "Give the channels",
        ),
        (LINK, twr.Receiver(LINK), {"code.n": [96]}, "Give the codes"),
        (LINK, twr.Receiver(LINK), {"code": [CODE]}, "Give a mapping"),
        (LINK, twr.Receiver(LINK), {"channel.taps": [2]}, "unknown key taps"),
        (LINK, twr.Receiver(LINK), {"iterations": 3}, "list of values"),
        (LINK, twr.Receiver(LINK), ["iterations"], "over must be like"),
    ],
)
def test_simulate_refuses_what_it_cannot_vary(link, receiver, over, cause):
    with pytest.raises(twr.InputError, match=cause):
        twr.simulate(link, receiver, [4], frames=16, over=over)
