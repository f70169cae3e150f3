"""The SNR needed and its interval, against error rates that are formulas."""

import math

import numpy as np
import pytest
from scipy.special import erfcinv
from synthetic_curves import SHAPES, row

import torchtwr as twr
from torchtwr.measure.counts import Counts, Errors
from torchtwr.measure.crossings import required_snr

RUNS = 100
LEVELS = [("fer", 1e-2), ("ber", 1e-4)]


def intervals(draw_rows, metric, level):
    """[runs that cross the level, (db, low, high)]"""
    found = (required_snr([each.as_rate(metric) for each in draw_rows()], level) for _ in range(RUNS))
    return np.array([each for each in found if each])


def coverage(found, truth):
    return np.mean((found[:, 1] <= truth) & (truth <= found[:, 2]))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("metric", "level"), LEVELS)
@pytest.mark.parametrize("frame_errors", [10, 100, 10_000])
def test_with_a_target_the_interval_holds_the_truth(shape, metric, level, frame_errors):
    random, truth = np.random.default_rng(0), SHAPES[shape].needed(metric, level)
    found = intervals(lambda: SHAPES[shape].searched(metric, level, frame_errors, random), metric, level)
    widths = found[:, 2] - found[:, 1]
    assert len(found) >= 0.9 * RUNS and coverage(found, truth) >= 0.9
    assert abs(found[:, 0].mean() - truth) < max(0.01, np.median(widths) / 5)
    if shape == "uncoded" and frame_errors == 10_000:
        assert widths.max() < 0.1


@pytest.mark.parametrize("shape", ["uncoded", "rayleigh", "waterfall", "floor"])
@pytest.mark.parametrize(("metric", "level"), LEVELS)
@pytest.mark.parametrize("frame_errors", [20, 10_000])
@pytest.mark.parametrize(("step", "points"), [(0.25, 12), (1, 4), (2, 4), (3, 4), (1, 2), (3, 2)])
def test_on_a_grid_the_interval_holds_the_truth(shape, metric, level, frame_errors, step, points):
    random, truth = np.random.default_rng(0), SHAPES[shape].needed(metric, level)

    def draw_rows():
        grid = truth + step * (np.arange(points) - points // 2 + random.random())
        return SHAPES[shape].on_grid(grid, frame_errors, random)

    found = intervals(draw_rows, metric, level)
    assert len(found) >= RUNS / 4 and coverage(found, truth) >= 0.9


@pytest.mark.parametrize(("step", "bias", "width"), [(1, 0.003, 0.05), (2, 0.015, 0.2), (3, 0.04, 0.5)])
def test_on_a_coarse_grid_the_estimate_follows_the_bend_and_the_interval_is_narrow(step, bias, width):
    """A straight line through the log rates reads 0.02, 0.08 and 0.18 dB low."""
    random, shape = np.random.default_rng(0), SHAPES["uncoded"]
    truth = shape.needed("fer", 1e-2)

    def draw_rows():
        return shape.on_grid(truth + step * (np.arange(-2, 2) + random.random()), 10_000, random)

    found = intervals(draw_rows, "fer", 1e-2)
    assert abs(found[:, 0].mean() - truth) < bias and np.median(found[:, 2] - found[:, 1]) < width


def test_close_noisy_points_do_not_read_low():
    random, shape = np.random.default_rng(0), SHAPES["rayleigh"]
    truth = shape.needed("fer", 1e-2)
    found = intervals(lambda: shape.on_grid(truth + np.arange(-20, 21) / 10, 100, random), "fer", 1e-2)
    assert abs(found[:, 0].mean() - truth) < 0.15 and coverage(found, truth) >= 0.9


def test_a_real_link_needs_what_the_closed_form_says():
    link = twr.Link(twr.LDPCCode(np.zeros((0, 8))), users=1)
    truth = 20 * math.log10(erfcinv(2 * (1 - 0.9 ** (1 / 8))))
    results = twr.simulate(link, twr.Receiver(link), target={"fer": 0.1}, frame_errors=10_000, threads=1)
    (needed,) = results.required_db("fer", 0.1).values()
    assert needed.low < truth < needed.high < needed.low + 0.2


def test_any_counts_give_an_ordered_finite_interval_or_none():
    random = np.random.default_rng(0)
    for _ in range(1000):
        rates = []
        metric = random.choice(["ber", "fer"])
        for db in np.cumsum(random.choice([0.01, 1, 20], random.integers(1, 7))):
            frames, burst = int(random.choice([1, 10, 1000])), int(random.choice([1, 100]))
            errors = round(frames * random.choice([0, 0.01, 0.1, 0.5, 1]))
            counts = Counts(frames, Errors(errors, errors * burst, errors * burst**2))
            rates.append(row(db, counts).as_rate(metric))
        for level in (0.99, 0.1, 0.01):
            if needed := required_snr(rates, level):
                assert -math.inf < needed.low <= needed.db <= needed.high < math.inf
                assert rates[0].db <= needed.db <= rates[-1].db + 1e-9
