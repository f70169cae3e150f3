import numpy as np
import pytest
from scipy.stats import binomtest

from torchtwr.measure.counts import Errors
from torchtwr.measure.intervals import ber_interval, fer_interval

BITS = 504
BURSTS = {
    "constant": lambda rng, size: np.full(size, 20),
    "geometric": lambda rng, size: np.minimum(rng.geometric(1 / 25, size), BITS),
    # One burst in ten is 45 times as long as the others.
    "mixed": lambda rng, size: np.where(
        rng.random(size) < 0.1, rng.binomial(BITS, 0.3, size), rng.geometric(0.3, size)
    ),
}


def sums(bit_errors):
    return Errors(int((bit_errors > 0).sum()), int(bit_errors.sum()), int((bit_errors**2).sum()))


def coverage(draw, truth, repeats=1500):
    """`draw` gives the bit errors of some frames and the number of frames."""
    draws = (draw() for _ in range(repeats))
    intervals = (ber_interval(sums(errors), frames, BITS) for errors, frames in draws)
    return np.mean([low <= truth <= high for low, high in intervals])


@pytest.mark.parametrize(("errors", "frames"), [(0, 1), (0, 500), (1, 10), (100, 10**7), (40, 40)])
def test_fer_interval_is_clopper_pearson(errors, frames):
    expected = binomtest(errors, frames).proportion_ci(method="exact")
    assert fer_interval(errors, frames) == pytest.approx(tuple(expected), rel=1e-5)


@pytest.mark.parametrize("bursts", BURSTS)
@pytest.mark.parametrize(("mean_errors", "least", "most"), [(3, 0.95, 1), (20, 0.95, 1), (100, 0.94, 0.98)])
def test_ber_interval_covers_bursty_errors(bursts, mean_errors, least, most):
    rng, frames = np.random.default_rng(1), 10_000
    fer = mean_errors / frames
    truth = fer * BURSTS[bursts](rng, 10**6).mean() / BITS
    if (bursts, mean_errors) == ("mixed", 20):
        least = 0.84  # 13% of such samples hold no long burst at all
    assert least <= coverage(lambda: (BURSTS[bursts](rng, rng.binomial(frames, fer)), frames), truth) <= most


@pytest.mark.parametrize("bursts", BURSTS)
def test_ber_interval_covers_under_the_stopping_rule(bursts):
    rng, fer = np.random.default_rng(2), 0.01
    truth = fer * BURSTS[bursts](rng, 10**6).mean() / BITS

    def draw():
        return BURSTS[bursts](rng, 100), 100 + int(rng.negative_binomial(100, fer))

    assert 0.94 <= coverage(draw, truth) <= 0.985


@pytest.mark.parametrize("ber", [0.3, 0.01, 0.001])
def test_ber_interval_covers_independent_errors(ber):
    rng = np.random.default_rng(3)
    assert 0.94 <= coverage(lambda: (rng.binomial(BITS, ber, 200), 200), ber) <= 0.98


def test_no_errors_bound_the_ber_by_the_fer():
    assert ber_interval(Errors(), 1000, BITS) == pytest.approx((0, 1 - 0.025 ** (1 / 1000)))


@pytest.mark.parametrize("bits", [1, 2, 7, BITS])
def test_ber_interval_holds_the_estimate_in_corner_cases(bits):
    rng = np.random.default_rng(4)
    for _ in range(500):
        frames = int(rng.integers(1, 6))
        errors = rng.choice([0, 1, bits // 2, bits], frames)
        low, high = ber_interval(sums(errors), frames, bits)
        assert 0 <= low <= errors.mean() / bits <= high <= 1
        assert low < high
