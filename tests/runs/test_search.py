"""A sweep that places its own points, on links whose error rate is a formula."""

import math

import numpy as np
import pytest
import torch
from support import q_function

from torchtwr import InputError, LDPCCode, Link, Receiver, load_results, simulate
from torchtwr.measure.counts import CURVE
from torchtwr.measure.frame_stats import FrameStats
from torchtwr.reports import writing
from torchtwr.reports.contents import Target
from torchtwr.runs.plan import Plan, PlannedCurve, Stop
from torchtwr.runs.runner import Observer, run_sweep
from torchtwr.runs.search import target_stop

BLOCK, BITS, BURST = 2048, 500, 20


class Formula:
    gpu_model = None

    def __init__(self, fer, frames_allowed=math.inf):
        self.fer, self.frames_allowed, self.frames_run = fer, frames_allowed, 0

    def run(self, db, block, start=0, stop=None):
        if self.frames_run >= self.frames_allowed:
            raise ZeroDivisionError
        wrong = np.random.default_rng([round(20 * db) + 10_000, block]).random(BLOCK)[start:stop] < self.fer(
            db
        )
        self.frames_run += len(wrong)
        return FrameStats({CURVE: torch.from_numpy(BURST * wrong)})


def waterfall(top, width):
    return lambda db: q_function((db - top) / width)


def search(trial, target, start=0.0, folder=None, threads=1, names="a"):
    stop = target_stop(Stop(100, 10**12), target := Target(*target))
    curves = [PlannedCurve(name, "f", 0, BLOCK, BITS, {}, {start: stop}) for name in names]
    plan = Plan("", "", "ebn0_db", "message", "", curves, target)
    return run_sweep(plan, {"f": trial}, folder, threads, Observer())


def counts(results):
    return [(row.db, row.frames, row.frame_errors) for row in results]


@pytest.fixture(autouse=True)
def no_reports(monkeypatch):
    monkeypatch.setattr(writing, "write_reports", lambda *_: None)


@pytest.mark.parametrize(
    ("fer", "start", "target", "db", "tolerance"),
    [
        (waterfall(2, 0.4), 0, ("fer", 1e-4), 2 + 0.4 * 3.719, 0.05),
        (waterfall(2, 0.4), 30, ("fer", 1e-3), 2 + 0.4 * 3.090, 0.05),
        (waterfall(17.3, 0.06), 0, ("fer", 1e-3), 17.3 + 0.06 * 3.090, 0.03),
        (waterfall(-7, 1), 0, ("ber", 1e-3 * BURST / BITS), -7 + 3.090, 0.1),
        (waterfall(2, 1), 0, ("fer", 0.8), 2 - 0.842, 0.2),
        (lambda db: 1 / (1 + 10 ** (db / 10)), 0, ("fer", 1e-3), 30, 1),
    ],
    ids=["usual", "from too high", "steep", "ber", "above the top", "fading"],
)
def test_the_points_cover_the_waterfall_and_end_just_below_the_target(fer, start, target, db, tolerance):
    results = search(trial := Formula(fer), target, start)
    assert results.required_db(*target)["a"].db == pytest.approx(db, abs=tolerance)
    rates = [getattr(row, target[0]) for row in results]
    assert 0.45 < results[0].fer < 0.98 and len(results) < 14
    assert sum(rate <= target[1] for rate in rates) in (1, 2) and results[-1].frame_errors >= 10
    assert trial.frames_run < 30 * BLOCK + 4 * 100 / fer(db)


@pytest.mark.parametrize("floor", [0.01, 0.9])
def test_an_error_floor_ends_the_search(floor):
    results = search(Formula(lambda db: max(floor, waterfall(2, 0.4)(db))), ("fer", 1e-4))
    assert results.required_db("fer", 1e-4) == {"a": None} and results[-1].db < 25


def test_a_search_goes_the_same_way_on_threads_and_after_interruptions(tmp_path):
    fer, target = waterfall(2, 0.4), ("fer", 1e-2)
    unbroken = search(once := Formula(fer), target)
    assert counts(search(Formula(fer), target, threads=3, names="ab")) == 2 * counts(unbroken)
    trials = [Formula(fer, 3 * BLOCK) for _ in range(3)]
    for trial in trials:
        with pytest.raises(ZeroDivisionError):
            search(trial, target, folder=tmp_path)
    assert counts(search(last := Formula(fer), target, folder=tmp_path)) == counts(unbroken)
    assert sum(trial.frames_run for trial in [*trials, last]) == once.frames_run
    stored = (tmp_path / "counts.jsonl").read_bytes()
    assert counts(search(Formula(fer, 0), target, folder=tmp_path)) == counts(load_results(tmp_path))
    assert (tmp_path / "counts.jsonl").read_bytes() == stored
    deeper = search(Formula(fer), ("fer", 1e-3), folder=tmp_path)
    assert deeper[-1].fer < 1e-3 and {row.db for row in unbroken} < {row.db for row in deeper}


def test_a_search_stored_without_refinements_keeps_its_counts(tmp_path, monkeypatch):
    def fer(db):
        return waterfall(2, 0.4)(db) + 8e-3

    with monkeypatch.context() as patch:  # as release 0.2.0 searched
        patch.setattr("torchtwr.runs.search._MAX_REFINEMENTS", 0)
        stored = counts(search(Formula(fer), ("fer", 1e-2), folder=tmp_path))
    resumed = counts(search(trial := Formula(fer), ("fer", 1e-2), folder=tmp_path))
    assert set(stored) < set(resumed)
    assert trial.frames_run <= sum(frames for _, frames, _ in set(resumed) - set(stored))


def test_uncoded_bpsk_reaches_its_target_where_the_closed_form_does():
    link = Link(LDPCCode(np.zeros((0, 200))), users=1)
    results = simulate(link, Receiver(link), target={"ber": 1e-4}, frame_errors=400)
    (need,) = [need for need in results.required if (need.metric, need.level) == ("ber", 1e-4)]
    assert need.db == pytest.approx(10 * math.log10(3.719**2 / 2), abs=0.1)
    with pytest.warns(UserWarning, match="Allow more frames"):
        simulate(link, Receiver(link), target={"fer": 1e-4}, max_frames=50)
    for target in ({"ser": 0.1}, {"fer": 0}, {"fer": 0.1, "ber": 0.1}, 1e-3):
        with pytest.raises(InputError, match="target"):
            simulate(link, Receiver(link), target=target)
