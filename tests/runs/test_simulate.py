import os
import pickle
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from own_parts import CODE, Network, Scaled, ScaledMinSum, Turned, Wrapped, min_sum, small_link
from processes import skip_drawing
from scipy.special import erfcinv
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchtwr as twr


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    skip_drawing(monkeypatch)


def errors(results):
    return {series.name: [(row.frames, row.bit_errors) for row in series.rows] for series in results.series}


def test_python_and_a_file_give_one_curve_and_resume_each_other():
    from_file = twr.run_experiment("learned-gspa4", "run", db=3, frames=100)
    link = twr.Link(twr.euclidean_code(16), channel=twr.FlatChannel(phase_deg=np.int64(45)))
    receiver = twr.Receiver(link, iterations=5, algorithm="max-log", constant=0.35)
    twr.load_weights(receiver, "learned-gspa4")
    assert twr.simulate(link, {"learned": receiver}, 3, "run", frames=100) == from_file  # the seconds too
    assert errors(twr.simulate(link, {"learned": receiver}, torch.tensor([3]), frames=100)) == errors(
        from_file
    )
    assert len(from_file) == 5 and twr.load_results("run") == from_file == pickle.loads(
        pickle.dumps(from_file)
    )


def test_without_a_folder_nothing_is_written():
    assert twr.simulate(small_link(), twr.Receiver(small_link(), "xor"), range(2), frames=8)[1].curve == "xor"
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("parts", "change"),
    [
        (
            lambda: {"detector": Scaled(factor=0.3)},
            lambda link, receiver: receiver.detector.factor.data.fill_(2),
        ),
        (
            lambda: {"check_rule": ScaledMinSum()},
            lambda _, receiver: receiver.parts[1].check_rule.factor.data.fill_(0.5),
        ),
        (
            lambda: {"decoder": Wrapped(twr.LDPCDecoder(CODE))},
            lambda _, receiver: setattr(receiver.parts[1].inner, "iterations", 1),
        ),
        (dict, lambda link, _: setattr(link.channel, "turn", 1j)),
    ],
)
@pytest.mark.filterwarnings("error")
def test_own_parts_resume_until_they_change(parts, change):
    def built():
        link = small_link(channel=Turned())
        return link, twr.Receiver(link, "xor", **parts())

    def run(link, receiver, out="run"):
        return twr.simulate(link, {"mine": receiver}, [3], out, frames=200)

    first = run(*built())
    link, receiver = built()
    assert run(link, receiver) == first
    change(link, receiver)
    with pytest.warns(UserWarning, match="starts afresh: .*(factor|iterations|turn) changed"):
        second = run(link, receiver)
    assert errors(first) != errors(second) == errors(run(link, receiver, None))
    assert EventAccumulator("run/tensorboard/mine #2").Reload().Tags()["scalars"]


@pytest.mark.parametrize(
    ("parts", "baselines"),
    [
        ({"detector": Scaled(factor=0.2), "iterations": 3}, {"unweighted": {"iterations": 3}}),
        ({"check_rule": ScaledMinSum()}, {"unweighted": {}}),
        (
            {"decoder": Wrapped(twr.LDPCDecoder(CODE, 30, schedule="layered", learn="scalar"))},
            {"unweighted": {"iterations": 30, "schedule": "layered"}},
        ),
        (
            {"decoder": twr.LDPCDecoder(CODE, 4, algorithm="max-log", learn="scalar")},
            {
                "unweighted": {"decoder": twr.LDPCDecoder(CODE, 4, algorithm="max-log")},
                "exact": {"iterations": 4},
            },
        ),
        ({"check_rule": min_sum}, {}),
    ],
)
def test_learned_parts_bring_their_classical_baseline(parts, baselines):
    link = small_link()
    found = errors(twr.simulate(link, {"mine": twr.Receiver(link, "xor", **parts)}, 3, frames=300))
    assert list(found) == ["mine", *(f"mine ({name})" for name in baselines)]
    for name, options in baselines.items():
        assert (
            errors(twr.simulate(link, twr.Receiver(link, "xor", **options), 3, frames=300))["xor"]
            == found[f"mine ({name})"]
        )


def test_the_baseline_on_many_taps_is_mmse_and_on_an_unknown_memory_none():
    class Echo(Turned):
        def forward(self, symbols, gains, noise_variance, generator):
            return super().forward(
                torch.cat([symbols, symbols[..., :1]], 2), gains, noise_variance, generator
            )

    class Shortened(Scaled):
        def forward(self, observation, prior=None):
            return self.inner(observation)[:, :48]

    link = small_link(channel=twr.MultipathChannel(profile=[1] * 10))
    mine = twr.Receiver(link, detector=Scaled(twr.MMSEDetector(["bpsk"] * 2, 3, 12, per_user=True)))
    own, baseline = errors(twr.simulate(link, mine, 3, frames=50)).values()
    assert own == baseline
    link = small_link(channel=Echo())
    with pytest.warns(UserWarning, match="no baseline.*48 samples, but got 49"):
        assert len(twr.simulate(link, twr.Receiver(link, detector=Shortened()), 3, frames=9)) == 1


def test_a_detector_that_only_holds_one_of_ours_gains_nothing():
    link = small_link(channel=twr.MultipathChannel([1, 0.5], [0.3, 1], powers=(1, 4)))
    mine = twr.Receiver(link, "xor", detector=Scaled(twr.MMSEDetector(["bpsk"] * 2)))
    own, baseline = errors(twr.simulate(link, mine, 10, frames=100)).values()
    assert own == baseline


def test_the_users_get_the_gains_that_a_channel_of_ones_own_reports():
    class Rotating(Turned):
        def forward(self, symbols, gains, noise_variance, generator):
            turn = self.normal((len(gains), 1, 1), generator).sgn()
            return super().forward(symbols, gains * turn, noise_variance, generator)

    link = small_link(channel=Rotating())
    assert twr.simulate(link, twr.Receiver(link), 12, frames=64, count="end-to-end")[0].bit_errors == 0


def test_a_given_baseline_gets_paired_gains_and_is_part_of_the_fingerprint():
    def run(iterations):
        baselines = {"=jcnc": twr.Receiver(link, "xor", iterations=iterations)}
        return twr.simulate(link, twr.Receiver(link), [2, 5, 8], "run", frames=2000, baselines=baselines)

    link = small_link()
    results = run(10)
    (gain,) = [each for each in results.gains if (each.metric, each.level) == ("fer", 0.1)]
    needed = results.required_db("fer", 0.1)
    assert gain.gain_low > 0.5 and gain.gain_db == pytest.approx(
        needed["joint (=jcnc)"].db - needed["joint"].db
    )
    assert "joint,'=jcnc,fer" in Path("run/gains.csv").read_text()
    assert errors(run(1))["joint (=jcnc)"] != errors(results)["joint (=jcnc)"]


def test_modules_run_in_eval_mode_and_come_back_as_they_were():
    link = small_link()
    receiver = twr.Receiver(link, detector=Network())
    before = {name: values.clone() for name, values in receiver.state_dict().items()}
    runs = [errors(twr.simulate(link, receiver, 3, frames=3000, threads=threads)) for threads in (1, 3)]
    assert runs[0] == runs[1] and all(part.training for part in receiver.modules())
    torch.testing.assert_close(receiver.state_dict(), before)


def test_the_required_snr_holds_that_of_the_closed_form():
    link = twr.Link(twr.LDPCCode(np.zeros((0, 100))), users=1)
    truth, held = 20 * np.log10(erfcinv(2e-2)), 0
    for seed in range(40):
        results = twr.simulate(link, twr.Receiver(link), [4, 4.5, 20], frames=400, seed=seed, threads=1)
        db, low, high = results.required_db("ber", 1e-2)["joint"]
        held += low < truth < high
        assert low < db < high < low + 0.7
    assert held >= 35 and results.required_db("ber", 1e-6) == results.required_db("ber", 0.4) == {
        "joint": None
    }


def test_results_go_to_pandas_and_onto_given_axes():
    link = small_link()
    results = twr.simulate(link, {"_a $x": twr.Receiver(link)}, [1, 3], frames=100)
    table = results.to_pandas()
    assert table["ber"].tolist() == [row.ber for row in results] and table["finished"].all()
    axes = Figure().add_subplot()
    axes.semilogy([1, 3], [1e-6, 1e-7], label="theory")
    assert results.plot("fer", ax=axes) is axes and axes.get_ylim()[0] <= 1e-7
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["theory", "_a $x"]
    assert [row.fer for row in results] in [list(line.get_ydata()) for line in axes.lines]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"receivers": [twr.Receiver(small_link())]}, "must map names to receivers"),
        ({"receivers": {"a": Scaled()}}, "curve 'a': The receiver must be of type Receiver, but got Scaled"),
        ({"link": small_link("qpsk")}, "built for a link with modulation"),
        ({"link": small_link(interleave=True)}, "built for a link with interleave False"),
        ({"db": []}, "at least one point"),
        ({"db": [float("inf")]}, "db has inf"),
        ({"frame_errors": 0}, "frame_errors has 0"),
        ({"count": "bits"}, "'message', 'codeword' or 'end-to-end'"),
        ({"out": None, "save_frames": "all"}, "needs a folder"),
    ],
)
def test_a_mistake_is_named_before_a_folder_is_made(changes, cause):
    arguments = {
        "link": small_link(),
        "receivers": {"a": twr.Receiver(small_link())},
        "db": [3],
        "out": "run",
    }
    with pytest.raises(twr.InputError, match=cause):
        twr.simulate(**arguments | changes)
    assert not Path("run").exists()


SCRIPT = """
import os, pickle, warnings
import torchtwr as twr
from own_parts import Scaled, Turned, min_sum, small_link
from torchtwr.reports import writing

def results(out):
    link, factor = small_link(channel=Turned()), 0.8
    mine = twr.Receiver(link, "xor", detector=Scaled(factor=0.5))
    closed = twr.Receiver(link, "xor", check_rule=lambda incoming: factor * min_sum(incoming))
    with warnings.catch_warnings(action="ignore"):
        return [twr.simulate(link, {"mine": each}, [2, 4], out, frames=5000) for each in (mine, closed)]

if __name__ == "__main__":
    writing.write_reports = lambda *_: None
    with open(os.environ["RANK"], "wb") as file:
        pickle.dump(results("run"), file)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the loopback interface is named for Linux")
def test_under_torchrun_every_rank_gets_the_results_of_one_process():
    Path("script.py").write_text(SCRIPT)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launch = (
        f"-m torch.distributed.run --master-addr 127.0.0.1 --master-port {port} --nproc-per-node 2 script.py"
    )
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": str(Path(__file__).parents[1])}
    subprocess.run([sys.executable, *launch.split()], env=environment, check=True, timeout=300)
    exec(SCRIPT, names := {"__name__": "alone"})
    alone = list(map(errors, names["results"](None)))
    for rank in "01":
        assert list(map(errors, pickle.loads(Path(rank).read_bytes()))) == alone
