"""What the releases stored still opens and resumes. The samples are never made again."""

import csv
import importlib
import json
import shutil

import built_curves
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from first_blocks import SAMPLES, counts_of, json_lines, stored
from processes import skip_drawing
from rounding import assert_as_recorded, kernels_in_use, other_rounding
from support import tab_documents
from torch.testing import assert_close

import torchtwr as twr
from torchtwr.experiments.recipes import load_recipe, train_recipe
from torchtwr.receivers.weights import read_weights

# A sweep over the phase, with a learned curve, its baselines, an iteration and events. 0.2.0 was interrupted
# within a point, and then finished a copy of the folder.
STOPPED = SAMPLES / "run-v2" / "stopped"
FINISHED = SAMPLES / "run-v2" / "finished"
# From built_curves.own_detector, with db=[3, 5] and frames=256.
WITH_OWN_PART = SAMPLES / "run-own-v2"
# The release interpolated along a straight line, which read low, and left that error out of its intervals.
# tests/runs/test_required.py and test_gains.py hold these columns to closed forms.
CORRECTED_GAINS = ("gain_db", "gain_low", "gain_high")
CORRECTED = {"results.csv": (), "gains.csv": CORRECTED_GAINS, "required.csv": ("db", "db_low", "db_high")}
TESTBED = ["code.n=48", "modulation.preamble=32"]


def table(path):
    with path.open(newline="") as file:
        return [
            {column: number_or_text(cell) for column, cell in row.items()} for row in csv.DictReader(file)
        ]


def number_or_text(cell):
    try:
        return float(cell)
    except ValueError:
        return cell


def assert_holds(new, old):
    """All that the release wrote is there, in its order. Tables may have gained keys."""
    if isinstance(old, dict):
        assert [key for key in new if key in old] == list(old)
        for key in old:
            assert_holds(new[key], old[key])
    elif isinstance(old, list):
        for new_item, old_item in zip(new, old, strict=True):
            assert_holds(new_item, old_item)
    elif isinstance(old, float):
        assert new == pytest.approx(old, rel=1e-9, abs=0)  # scipy's last digits depend on its version
    else:
        assert new == old


def without(columns, rows):
    return [{column: cell for column, cell in row.items() if column not in columns} for row in rows]


def run_again(sample, tmp_path, monkeypatch):
    skip_drawing(monkeypatch)
    folder = shutil.copytree(sample, tmp_path / "finished")
    twr.run_experiment(folder / "experiment.toml", folder, threads=1)
    return folder


def test_a_finished_run_counts_nothing_more_and_gives_the_same_reports(kernels, tmp_path, monkeypatch):
    unreported = shutil.ignore_patterns("*.csv", "tensorboard")
    folder = run_again(shutil.copytree(FINISHED, tmp_path / "bare", ignore=unreported), tmp_path, monkeypatch)
    assert stored(folder, "block") == stored(FINISHED, "block")
    for name, corrected in CORRECTED.items():
        assert_holds(new := table(folder / name), without(corrected, table(FINISHED / name)))
        assert set(corrected) <= set(new[0])
    documents = tab_documents(FINISHED / "tensorboard")
    documents["sweep"]["gains"] = without(CORRECTED_GAINS, documents["sweep"]["gains"])
    assert_holds(tab_documents(folder / "tensorboard"), documents)


def test_a_stopped_run_resumes_as_it_did_in_the_release(kernels, tmp_path, monkeypatch):
    folder = run_again(STOPPED, tmp_path, monkeypatch)
    assert (folder / "counts.jsonl").read_bytes().startswith((STOPPED / "counts.jsonl").read_bytes())
    added = stored(folder, "block")[len(stored(STOPPED, "block")) :]
    recorded = json_lines(SAMPLES / "run-v2" / "resumed-blocks.jsonl")
    for block, old in zip(added, recorded, strict=True):
        records = old.pop("counts")
        assert {key: block[key] for key in old} == old
        assert_as_recorded(counts_of(block), records)

    series = tab_documents(folder / "tensorboard")["sweep"]["series"]
    old_series = tab_documents(FINISHED / "tensorboard")["sweep"]["series"]
    assert [(each["name"], each["frames"]) for each in series] == [
        (each["name"], each["frames"]) for each in old_series
    ]


def test_a_stopped_run_opens_with_what_its_tab_showed():
    results = twr.load_results(STOPPED)
    shown = tab_documents(STOPPED / "tensorboard")["sweep"]["series"]
    assert list(dict.fromkeys(row.curve for row in results)) == [series["name"] for series in shown]
    for series in shown:
        rows = [row for row in results if row.curve == series["name"]]
        for column in series.keys() - {"name", "label"}:
            assert_holds([getattr(row, column) for row in rows], series[column])


@pytest.mark.parametrize("folder", [FINISHED, WITH_OWN_PART], ids=lambda folder: folder.name)
def test_stored_counts_load_with_the_rates_and_intervals_of_the_release(folder):
    for row, old in zip(twr.load_results(folder), table(folder / "results.csv"), strict=True):
        filled = {column: cell for column, cell in old.items() if cell != ""}
        found = {column: row.events.get(column, getattr(row, column, None)) for column in filled}
        assert_holds(found, filled)


def test_stored_counts_load_with_the_gains_of_the_release():
    gains, rows = twr.load_results(FINISHED).gains, table(FINISHED / "gains.csv")
    assert_holds([gain._asdict() for gain in gains], without(CORRECTED_GAINS, rows))
    for gain, old in zip(gains, rows, strict=True):
        assert gain.gain_low <= old["gain_db"] <= gain.gain_high


@pytest.mark.parametrize("sample", ["training-v1", "training-v2"])
def test_a_training_that_was_stopped_half_way_resumes_to_the_same_weights(sample, tmp_path):
    folder = shutil.copytree(SAMPLES / sample, tmp_path / "run")
    steps = []

    class Counting(pl.Callback):
        def on_train_batch_start(self, trainer, *_):
            steps.append(trainer.global_step)

    trained = train_recipe(load_recipe(str(folder / "recipe.toml")), folder, callbacks=[Counting()])
    resumed = read_weights(trained.weights)
    unbroken = read_weights(folder / "finished.safetensors")
    assert steps == list(range(10, 20))
    assert resumed.fingerprint == unbroken.fingerprint
    if sample == "training-v2":  # 0.1.0 tuned no baseline
        assert resumed.tuning == unbroken.tuning
    # Without fused products, or on another platform, the release moves the weights by up to 1.2e-7.
    repeats = kernels_in_use() in ("avx2", "avx512") and not other_rounding(kernels_in_use())
    assert_close(resumed.tensors, unbroken.tensors, atol=0 if repeats else 1e-5, rtol=0)


def waveform(folder, user):
    return np.fromfile(folder / f"{user}.sigmf-data", "<c8")


def test_a_testbed_sends_the_same_messages_and_waveforms(tmp_path):
    sample = SAMPLES / "messages-v2"
    twr.write_waveforms(twr.load_experiment("testbed", TESTBED), 3, tmp_path, samples_per_symbol=2, gap=5)
    with np.load(tmp_path / "messages.npz") as new, np.load(sample / "messages.npz") as old:
        for key in old:
            np.testing.assert_array_equal(new[key], old[key], strict=True)
    for user in "ab":
        # The pulse is filtered in float32, whose last bit depends on how scipy was compiled.
        np.testing.assert_allclose(waveform(tmp_path, user), waveform(sample, user), atol=3e-7, rtol=0)
        name = f"{user}.sigmf-meta"
        assert_holds(json.loads((tmp_path / name).read_text()), json.loads((sample / name).read_text()))


def test_stored_waveforms_decode_to_their_messages():
    sample = SAMPLES / "messages-v2"
    capture = 0.3 * waveform(sample, "a") + 0.2j * waveform(sample, "b")
    found = twr.decode_samples(twr.load_experiment("testbed", TESTBED), capture, samples_per_symbol=2)
    with np.load(sample / "messages.npz") as sent:
        np.testing.assert_array_equal(found.bits, sent["true_bits"])


@pytest.mark.parametrize(
    "place",
    [
        "errors.InputError",
        "config.building.build_modules",
        "config.loading.load_experiment",
        "config.running.run_experiment",
        "simulation.simulate.simulate",
        "simulation.simulate.Curve",
        "simulation.results.Results",
        "simulation.pooling.load_results",
    ],
)
def test_a_public_name_can_be_imported_from_its_old_module(place):
    module, _, name = place.rpartition(".")
    assert getattr(importlib.import_module(f"torchtwr.{module}"), name) is getattr(twr, name)


@pytest.mark.filterwarnings("error::UserWarning")
def test_counts_with_a_probe_and_a_metric_resume(kernels, tmp_path, monkeypatch):
    if torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        pytest.skip("torch draws other noise than the sample's")
    skip_drawing(monkeypatch)
    folder = shutil.copytree(SAMPLES / "probe-v1", tmp_path / "run")
    results = built_curves.probed_run(folder, 64)
    assert [stored(folder, kind) for kind in ("block", "probe")] == [
        stored(SAMPLES / "probe-v1", kind) for kind in ("block", "probe")
    ]
    fresh = built_curves.probed_run(None, 64)
    for row, again in zip(results, fresh, strict=True):
        assert row.values == pytest.approx(again.values, rel=0.02)
