"""Values per frame: the built-in iterations, and a user's metrics."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from first_blocks import SAMPLES, stored
from own_parts import CODE, Scaled, Wrapped, small_link
from processes import skip_drawing
from scipy import stats

import torchtwr as twr
from torchtwr.measure.counts import Moments
from torchtwr.measure.intervals import mean_interval

LINK = small_link()


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    skip_drawing(monkeypatch)


def wrong_bits(frames, received):
    return ((received.message < 0) != frames.xor_message).flatten(1).sum(1)


def run(metrics, out=None, receiver=None, **options):
    receivers = {"a": receiver or twr.Receiver(LINK)}
    return twr.simulate(
        LINK, receivers, [3], out, metrics=metrics, **{"frames": 1500, "threads": 2} | options
    )


def test_a_metric_has_the_mean_and_students_interval_of_its_values():
    seen = []

    def size(frames, received):
        seen.append(received.message.abs().mean((1, 2)).double().numpy())
        return seen[-1]

    (row,) = run({"size": size})
    values = np.concatenate(seen)
    expected = stats.t.interval(0.95, len(values) - 1, values.mean(), stats.sem(values))
    assert len(values) == 1500
    assert (row.size, row.size_low, row.size_high) == pytest.approx((values.mean(), *expected), rel=1e-9)


def test_an_event_has_the_interval_of_the_fer_even_if_it_never_happens():
    metrics = {"fails": lambda *both: wrong_bits(*both) > 0, "never": lambda *both: wrong_bits(*both) < 0}
    (row,) = run(metrics)
    assert (row.fails, row.fails_low, row.fails_high) == (row.fer, row.fer_low, row.fer_high)
    assert (row.never, row.never_high) == (0, pytest.approx(1 - 0.025 ** (1 / 1500)))
    assert mean_interval(Moments(1, 2.5, 6.25)) == (None, None)


@pytest.mark.parametrize("count", ["message", "end-to-end"])
def test_metrics_are_stored_resumed_and_pooled_for_every_series(count):
    def counted(frames, out, seed=0):
        receiver = twr.Receiver(LINK, detector=Scaled(factor=0.3))
        return run({"=wrong": wrong_bits}, out, receiver, frames=frames, seed=seed, count=count)

    counted(700, "one")
    resumed = counted(1500, "one")
    assert [row.values for row in resumed] == [row.values for row in counted(1500, None)]
    assert resumed[0].values["=wrong"] > resumed[1].values["=wrong"]
    if count == "message":
        assert [row.values["=wrong"] for row in resumed] == [row.bit_errors / 1500 for row in resumed]
    other = counted(500, "two", seed=1)
    pooled = twr.load_results("one", "two")[0]
    for column in ("=wrong", "iterations"):
        assert pooled.values[column] == pytest.approx(
            0.75 * resumed[0].values[column] + 0.25 * other[0].values[column]
        )
    (line, _) = csv.DictReader(Path("one/results.csv").read_text().splitlines())
    assert float(line["'=wrong_high"]) == resumed.to_pandas()["=wrong_high"][0]


def test_a_changed_metric_starts_afresh_and_a_run_without_finds_its_counts_again():
    def more_than(bits):
        return {"m": lambda *both: wrong_bits(*both) > bits}

    plain = run(None, "run")
    with pytest.warns(UserWarning, match="metric m"):
        first = run(more_than(0), "run")
    with pytest.warns(UserWarning, match=r"its m differ in \d+ of 16 frames"):
        second = run(more_than(3), "run")
    assert first[0].fer == first[0].m > second[0].m
    with pytest.warns(UserWarning, match="metric m changed"):
        run({"m": lambda *both: wrong_bits(*both) > 3}, "run")
    blocks = stored(Path("run"), "block")
    assert run(None, "run")[0].bit_errors == plain[0].bit_errors
    assert stored(Path("run"), "block") == blocks


def test_a_metric_that_edits_its_arguments_changes_nothing():
    def wiping(frames, received):
        for each in (frames.messages, frames.observation.samples, received.message, received.iterations):
            each.zero_()
        return received.iterations

    options = {"baselines": {"same": twr.Receiver(LINK)}}
    found = run({"wiping": wiping, "wrong": wrong_bits}, **options)
    for row, plain in zip(found, run(None, **options), strict=True):
        assert (row.bit_errors, row.iterations) == (plain.bit_errors, plain.iterations)
        assert row.wrong == row.bit_errors / row.frames


def test_iterations_are_the_decoders_summed_over_the_passes():
    heard = LINK(64, 3.0, torch.Generator().manual_seed(0)).observation
    receiver = twr.Receiver(LINK, "xor")
    llr = twr.PairDemapper(LINK.constellations)(heard)
    llr = llr[..., [0, 3]].logsumexp(-1) - llr[..., [1, 2]].logsumexp(-1)
    assert torch.equal(receiver(heard).iterations, twr.LDPCDecoder(CODE)(llr).iterations.float())

    (row,) = run(None, receiver=twr.Receiver(LINK, iterations=4, outer_iterations=3, early_stop=False))
    assert (row.iterations, row.iterations_low, row.iterations_high) == (12, 12, 12)
    (row,) = run(None, receiver=twr.Receiver(LINK, iterations=1, outer_iterations=12))
    assert row.iterations == pytest.approx(
        run(None, receiver=twr.Receiver(LINK, iterations=12))[0].iterations, abs=0.1
    )

    link = twr.Link(twr.ConvolutionalCode(["5", "7"], 8))
    assert twr.simulate(link, twr.Receiver(link), [3], frames=16)[0].iterations == 1


def test_an_own_decoder_has_iterations_only_if_it_tells():
    def iterations(*fields):
        return run(None, receiver=twr.Receiver(LINK, "xor", decoder=Wrapped(twr.LDPCDecoder(CODE), fields)))[
            0
        ].iterations

    assert iterations("message") is None
    assert iterations("message", "iterations") == run(None, receiver=twr.Receiver(LINK, "xor"))[0].iterations


def test_the_mean_of_a_resumed_point_is_over_the_frames_that_have_the_value(kernels):
    folder = shutil.copytree(SAMPLES / "run-v2" / "stopped", "old")
    assert twr.load_results(folder)[0].iterations is None
    results = twr.run_experiment(Path(folder, "experiment.toml"), folder, threads=1)
    last = stored(Path(folder), "block")[-1]
    name = next(curve.name for curve in results.plan.curves if curve.fingerprint == last["fingerprint"])
    blocks = [
        each
        for each in stored(Path(folder), "block")
        if all(each[key] == last[key] for key in ("fingerprint", "db"))
    ]
    frames, total, _ = np.sum([each["values"][""]["iterations"] for each in blocks if "values" in each], 0)
    assert (
        next(row for row in results if (row.curve, row.db) == (name, last["db"])).iterations == total / frames
    )


def test_a_baseline_may_be_named_like_an_iteration():
    baselines = {"iteration 1": twr.Receiver(LINK, "xor")}
    twr.simulate(LINK, twr.Receiver(LINK), [2, 5, 8], "run", frames=2000, baselines=baselines)
    assert {gain.over for gain in twr.load_results("run").gains} == {"iteration 1"}
    iterating = twr.Receiver(LINK, outer_iterations=2, report_iterations=True)
    assert not twr.simulate(LINK, iterating, [2, 5, 8], frames=2000).gains
    with pytest.raises(twr.InputError, match="named like the baseline 'iteration 1'"):
        twr.simulate(LINK, iterating, [2], baselines=baselines)


@pytest.mark.parametrize(
    ("metrics", "cause"),
    [
        (
            {"m": lambda frames, received: received.message},
            r"'m' must give .* shape \[16\], but gave .* \[16, 1, 24\]",
        ),
        ({"m": lambda frames, received: 1.0}, r"but gave .* shape \[\]"),
        ({"m": lambda frames, received: None}, "but gave None"),
        ({"m": lambda frames, received: frames.gains[:, 0, 0]}, "complex64"),
        ({"m": lambda *both: wrong_bits(*both) * torch.nan}, "but gave nan"),
        ({"ber": wrong_bits}, "column 'ber', which is taken"),
        ({"iterations": wrong_bits}, "'iterations.*taken"),
        ({"offset_wrong": wrong_bits}, "taken"),
        ({"m": wrong_bits, "m_low": wrong_bits}, "column 'm_low'"),
        ({"m": 3}, "must map names to functions"),
        ([wrong_bits], "must map names to functions"),
    ],
)
def test_a_bad_metric_is_named_and_the_folder_stays_as_it_was(metrics, cause):
    run(None, "run", frames=16)
    before = Path("run/counts.jsonl").read_bytes()
    with pytest.raises(twr.InputError, match=cause):
        run(metrics, "run")
    assert Path("run/counts.jsonl").read_bytes() == before
