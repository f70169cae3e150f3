import os
import resource
import shutil
import signal
import threading
import tracemalloc
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from torchtwr._util.errors import InputError
from torchtwr.experiments.running import keep_experiment
from torchtwr.measure.counts import CURVE, SeriesKey
from torchtwr.measure.frame_stats import FrameStats
from torchtwr.reports import writing
from torchtwr.runs import runner
from torchtwr.runs.folder import claim_folder
from torchtwr.runs.plan import Plan, PlannedCurve, Stop
from torchtwr.runs.results import read_results

SAMPLE = Path(__file__).parents[1] / "samples" / "run-v1"
BLOCK = 16


class FakeTrial:
    """Bursts of 1 to 9 bit errors, with FER = 10^(−dB/10) / 2."""

    gpu_model = ""

    def __init__(self, name="a", variant=0, seed=0):
        self.name, self.variant, self.seed = name, variant, seed
        self.fingerprint = f"{variant:016x}"
        self.frames_run = 0
        self.on_block = lambda block: None

    def block(self, db, block):
        rng = np.random.default_rng([self.variant, self.seed, round(1000 + 10 * db), block])
        return (rng.random(BLOCK) < 10 ** (-db / 10) / 2) * rng.integers(1, 10, BLOCK)

    def run(self, db, block, start=0, stop=None):
        self.on_block(block)
        errors = torch.from_numpy(self.block(db, block)[start:stop])
        self.frames_run += len(errors)
        series = {CURVE: errors, SeriesKey("baseline", "first"): errors + 1}
        return FrameStats(series, {"long": errors > 5})

    def expected(self, db, frame_errors, max_frames):
        errors = np.zeros(0, int)
        while len(errors) < max_frames and (frame_errors is None or (errors > 0).sum() < frame_errors):
            errors = np.append(errors, self.block(db, len(errors) // BLOCK))[:max_frames]
        return len(errors), (errors > 0).sum(), errors.sum()


def sweep(folder, trials, points=(0.0, 10.0), stop=(20, 1000), threads=1, text="seed = 0\n", only=None):
    stops = dict.fromkeys(points, Stop(*stop))
    curves = [
        PlannedCurve(t.name, t.fingerprint, t.seed, BLOCK, 50, {}, stops if only in (None, t.name) else {})
        for t in trials
    ]
    plan = Plan("fake", "A fake link", "ebn0_db", "message", "", curves)
    by_fingerprint = {trial.fingerprint: trial for trial in trials}
    keep = partial(keep_experiment, text=text)
    return runner.run_sweep(plan, by_fingerprint, folder, threads, runner.Observer(), keep_source=keep)


def counts(results):
    final = [row for series in results.series if not series.stage for row in series.rows]
    return {(row.curve, row.db): (row.frames, row.frame_errors, row.bit_errors) for row in final}


def timeless(results):
    return [replace(row, seconds=0) for row in results.rows]


@pytest.fixture(autouse=True)
def reported(monkeypatch):
    """What would go into the reports. Drawing them is slow, and has its own tests."""
    written = []
    monkeypatch.setattr(writing, "write_reports", lambda _, results, *__: written.append(results))
    return written


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("stop", [(20, 1000), (1, 5), (None, 100), (10**6, 64)])
def test_points_stop_by_the_rule_whatever_the_threads(tmp_path, threads, stop):
    trials, points = [FakeTrial("a"), FakeTrial("b", 1)], (-2.0, 0.5, 10.0, 40.0)
    results = sweep(tmp_path, trials, points, stop, threads)
    assert counts(results) == {(t.name, db): t.expected(db, *stop) for t in trials for db in points}
    assert read_results(tmp_path).plan == results.plan
    assert timeless(read_results(tmp_path)) == timeless(results)


def test_a_slow_block_holds_up_no_other_thread(tmp_path):
    slow, quick, overtaken = FakeTrial("slow"), FakeTrial("quick", 1), threading.Event()
    waits = []
    slow.on_block = lambda _: waits.append(overtaken.wait(20))
    quick.on_block = lambda _: quick.frames_run == 49 * BLOCK and overtaken.set()
    curves = [
        PlannedCurve(t.name, t.fingerprint, 0, BLOCK, 50, {}, {0.0: Stop(None, blocks * BLOCK)})
        for t, blocks in ((slow, 1), (quick, 50))
    ]
    plan = Plan("fake", "", "ebn0_db", "message", "", curves)
    runner.run_sweep(plan, {t.fingerprint: t for t in (slow, quick)}, tmp_path, 2, runner.Observer())
    assert waits == [True]


def test_an_error_in_a_block_ends_the_run_and_keeps_the_counts(tmp_path):
    trial = FakeTrial()
    trial.on_block = lambda block: 1 / (3 - block)
    with pytest.raises(ZeroDivisionError):
        sweep(tmp_path, [trial], [0.0], (None, 1000))
    assert counts(read_results(tmp_path)) == {("a", 0): trial.expected(0, None, 3 * BLOCK)}


def test_stages_and_events_are_counted_on_the_same_frames(tmp_path):
    trial = FakeTrial()
    final, first = sweep(tmp_path, [trial], [0.0], (None, 2 * BLOCK)).rows
    assert first.curve == "a (first)"
    assert (first.frames, first.bit_errors) == (final.frames, final.bit_errors + final.frames)
    assert final.events == {"long": sum((trial.block(0, block) > 5).sum() for block in (0, 1))}


def test_only_missing_frames_are_simulated(tmp_path):
    # Frames asked for, and those that the store lacks by then.
    for frames, missing in [(20, 20), (20, 0), (25, 5), (64, 39), (48, 0), (25, 0), (40, 8), (22, 2)]:
        trial = FakeTrial()
        results = sweep(tmp_path, [trial], [0.0], (None, frames))
        assert counts(results) == {("a", 0): trial.expected(0, None, frames)}
        assert trial.frames_run == missing


def test_the_same_command_again_changes_nothing(tmp_path):
    sweep(tmp_path, [FakeTrial()])
    stored = (tmp_path / "counts.jsonl").read_bytes()
    sweep(tmp_path, [FakeTrial()])
    assert (tmp_path / "counts.jsonl").read_bytes() == stored


@pytest.mark.parametrize("change", [{"variant": 1}, {"seed": 1}])
def test_a_changed_curve_neither_mixes_nor_wipes(tmp_path, change):
    before = sweep(tmp_path, [FakeTrial()], text="old = 1\n")
    changed = FakeTrial(**change)
    assert counts(sweep(tmp_path, [changed], [0.0], text="new = 1\n")) == {
        ("a", 0): changed.expected(0, 20, 1000)
    }
    assert {path.read_text() for path in (tmp_path / "resolved").iterdir()} == {"old = 1\n", "new = 1\n"}
    again = FakeTrial()
    assert timeless(sweep(tmp_path, [again])) == timeless(before)
    assert again.frames_run == 0


def test_earlier_curves_and_points_stay_unless_they_changed(tmp_path):
    before = counts(sweep(tmp_path, [FakeTrial("a"), FakeTrial("b", 1), FakeTrial("c", 2)]))
    trials = [FakeTrial("a"), FakeTrial("b", 1), FakeTrial("c", 3)]
    after = counts(sweep(tmp_path, trials, [5.0], (None, 7), only="a"))
    kept = {key: value for key, value in before.items() if key[0] != "c"}
    assert after == kept | {("a", 5): trials[0].expected(5, None, 7)}


def test_curves_that_differ_only_in_name_share_their_frames(tmp_path):
    twins = [FakeTrial("a"), FakeTrial("b")]
    sweep(tmp_path, twins, [0.0], (None, 20))
    found = counts(sweep(tmp_path, twins, [0.0], (None, 40), only="b"))
    assert found["a", 0] == found["b", 0] == twins[0].expected(0, None, 40)
    assert sum(twin.frames_run for twin in twins) == 40


def test_a_store_cut_anywhere_resumes_to_the_same_counts(tmp_path):
    whole = sweep(tmp_path, [FakeTrial()], threads=2)
    path = tmp_path / "counts.jsonl"
    stored = path.read_bytes()
    header = stored.index(b"\n")
    for cut in [header, len(stored) - 1, *np.random.default_rng(0).integers(header, len(stored), 15)]:
        path.write_bytes(stored[:cut])
        assert timeless(sweep(tmp_path, [FakeTrial()], threads=2)) == timeless(whole)
        assert path.read_bytes().startswith(stored[: stored.rfind(b"\n", 0, cut) + 1])
        assert timeless(read_results(tmp_path)) == timeless(whole)


def test_a_damaged_record_is_named_and_simulated_again(tmp_path):
    whole = sweep(tmp_path, [FakeTrial()])
    path = tmp_path / "counts.jsonl"
    lines = path.read_bytes().split(b"\n")
    lines[3] = lines[3][:40] + bytes(20)
    path.write_bytes(b"\n".join(lines))
    with pytest.warns(UserWarning, match="line 4"):
        assert timeless(sweep(tmp_path, [FakeTrial()])) == timeless(whole)


def test_a_full_disk_loses_nothing(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"counts\.jsonl"):
            sweep(tmp_path, [FakeTrial()], [10.0], (None, 800))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    stored, trial = read_results(tmp_path).rows[0].frames, FakeTrial()
    assert counts(sweep(tmp_path, [trial], [10.0], (None, 800))) == {("a", 10): trial.expected(10, None, 800)}
    assert 0 < stored == 800 - trial.frames_run


@pytest.mark.parametrize(
    ("number", "error"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_a_signal_leaves_the_reports_up_to_date(tmp_path, reported, number, error):
    trial = FakeTrial()
    trial.on_block = lambda block: block == 20 and os.kill(os.getpid(), number)
    # A shell's background job starts with SIGINT ignored.
    interrupt_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(error):
            sweep(tmp_path, [trial], [0.0], (None, 10**6), threads=2)
    finally:
        signal.signal(signal.SIGINT, interrupt_handler)
    assert timeless(reported[-1]) == timeless(read_results(tmp_path))
    assert not reported[-1].rows[0].finished
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_workers_use_one_torch_thread_and_the_setting_comes_back(tmp_path):
    trial, seen, before = FakeTrial(), set(), torch.get_num_threads()
    trial.on_block = lambda _: seen.add(torch.get_num_threads())
    torch.set_num_threads(3)
    try:
        sweep(tmp_path, [trial], threads=2)
        assert (seen, torch.get_num_threads()) == ({1}, 3)
    finally:
        torch.set_num_threads(before)


def test_memory_does_not_grow_with_the_sweep(tmp_path):
    def peak(blocks):
        tracemalloc.start()
        sweep(tmp_path, [FakeTrial()], [0.0], (None, blocks * BLOCK), threads=2)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(10)
    short = peak(100)
    peak(600)
    assert peak(1000) < short + 100_000


def test_a_second_run_in_the_folder_is_refused(tmp_path):
    with claim_folder(tmp_path, []), pytest.raises(InputError, match="Another run"):
        sweep(tmp_path, [FakeTrial()])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("counts.jsonl", '{"format":"torchtwr-counts","version":2}\ntorn', "format version 2"),
        ("counts.jsonl", "[1, 2]", "not a file of torchtwr counts"),
        ("results.csv", "mine", r"would replace its results\.csv"),
    ],
)
def test_files_of_others_are_refused_and_untouched(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        sweep(tmp_path, [FakeTrial()])
    assert (tmp_path / name).read_text() == content


def test_the_users_experiment_file_is_kept(tmp_path):
    (tmp_path / "experiment.toml").write_text("# mine\n")
    for _ in range(2):
        with pytest.warns(UserWarning, match="your own"):
            sweep(tmp_path, [FakeTrial()])
    assert (tmp_path / "experiment.toml").read_text() == "# mine\n"


def test_a_version_1_folder_is_read_and_resumed(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "run")
    with (folder / "counts.jsonl").open("a") as file:
        file.write('{"type":"a later kind of record"}\n')
    stored = read_results(folder)
    assert counts(stored) == {("a", -2.0): (32, 26, 114), ("a", 0.5): (40, 21, 110), ("a", 40.0): (40, 0, 0)}
    trial = FakeTrial()
    assert timeless(sweep(folder, [trial], [-2.0, 0.5, 40.0], (20, 40))) == timeless(stored)
    assert trial.frames_run == 0
