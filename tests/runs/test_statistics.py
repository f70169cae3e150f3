import numpy as np
import pytest
from scipy.stats import beta, binomtest, sem, t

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


@pytest.mark.parametrize("frames", [2, 3, 5, 12, 200])
def test_ber_interval_of_gaussian_noise_is_students(frames):
    """With errors in every frame, and so many that the skew is gone, the textbook's interval remains."""
    bits = 10**9
    errors = 10**8 + 10**5 * (np.arange(frames, dtype=object) % 3)
    rates = (errors / bits).astype(float)
    expected = t.interval(0.95, frames - 1, scale=sem(rates))
    found = np.array(ber_interval(sums(errors), frames, bits)) - rates.mean()
    assert np.diff(found) == pytest.approx(np.diff(expected), rel=1e-3)
    assert found == pytest.approx(expected, rel=5e-3)


def clopper_pearson(hits, trials):
    return beta.ppf(0.025, hits, trials - hits + 1), beta.ppf(0.975, hits + 1, trials - hits)


def test_ber_interval_is_never_narrower_than_that_of_independent_bits():
    """Ten equal frames show no spread. The quantiles are from the tables, Student's for 9 degrees."""
    widening = (2.262157 / 1.959964) ** 2
    expected = clopper_pearson(70 / widening, 10 * BITS / widening)
    assert ber_interval(sums(np.full(10, 7)), 10, BITS) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("bursts", "frames", "quantile", "unseen"),
    [
        # A typical burst is (4 + 16 + 36) / 12 bits long. 100 / 3 of them, and 7 frames in 10 are clean.
        ([2, 4, 6], 10, 2.262157, 56 / 12 * 100 / 3 * 0.7**2),
        # No burst is taken to be longer than half a frame.
        ([10, 30, 50, 110], 41, 2.021075, BITS / 2 * (37 / 41) ** 2),
        # With 100 frame errors it is one typical burst.
        ([5, 15] * 50, 1001, 1.962339, 12.5 * (901 / 1001) ** 2),
    ],
)
def test_ber_interval_of_bursts_as_worked_by_hand(bursts, frames, quantile, unseen):
    errors = np.pad(bursts, (0, frames - len(bursts)))
    bits = frames * BITS

    def interval(total, variance):
        """A binomial on n trials has the variance rate * (1 - rate) / n."""
        rate = total / bits
        trials = rate * (1 - rate) / (variance / bits**2) * (1.959964 / quantile) ** 2
        return clopper_pearson(rate * trials, trials)

    variance = frames * errors.var(ddof=1)
    low, _ = interval(errors.sum(), variance)
    _, high = interval(errors.sum() + unseen, variance + unseen**2)
    assert ber_interval(sums(errors), frames, BITS) == pytest.approx((low, high), rel=1e-5)


def test_ber_interval_ends_no_higher_than_the_fers():
    _, high = ber_interval(sums(np.array([BITS])), 1000, BITS)
    assert high == pytest.approx(binomtest(1, 1000).proportion_ci(method="exact").high)


@pytest.mark.parametrize("frames", [1, 7, 10**9])
def test_fer_interval_has_its_closed_forms(frames):
    """The first error's lower end solves 1 - (1 - p)^n = 0.025, and that of all errors p^n = 0.025."""
    assert fer_interval(0, frames)[1] == pytest.approx(-np.expm1(np.log(0.025) / frames), rel=1e-6, abs=0)
    assert fer_interval(1, frames)[0] == pytest.approx(-np.expm1(np.log(0.975) / frames), rel=1e-6, abs=0)
    assert fer_interval(frames, frames) == pytest.approx((0.025 ** (1 / frames), 1))
