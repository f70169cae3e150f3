import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.stats import norm
from synthetic_curves import SHAPES

from torchtwr.measure.counts import Counts, Errors
from torchtwr.runs import gains
from torchtwr.runs.gains import paired_gains


def counts_of(own, baseline):
    def errors(bits):
        return Errors(int((bits > 0).sum()), int(bits.sum()), int((bits**2).sum()))

    overlap = (int((own * baseline > 0).sum()), int((own * baseline).sum()))
    return Counts(len(own), errors(own), {"baseline": errors(baseline)}, overlaps={"baseline": overlap})


@pytest.mark.parametrize(("metric", "size", "level"), [("fer", 1, 1e-1), ("ber", 100, 1e-2)])
def test_the_interval_covers_a_known_gain_and_pairing_narrows_it(metric, size, level):
    """FER falls by a decade per dB, the baseline is 0.1 dB behind, and errors come in bursts of mean 10."""
    random, found = np.random.default_rng(0), {True: [], False: []}
    for paired in [True, False] * 300:
        counts = {}
        for db in (0.3, 0.8, 1.3, 1.8):
            luck, bursts = random.random((2, 3000)), random.geometric(0.1, (2, 3000))
            other = 0 if paired else 1
            counts[db] = counts_of(
                (luck[0] < 10**-db) * bursts[0], (luck[other] < 10 ** (0.1 - db)) * bursts[other]
            )
        found[paired] += [
            each[2:] for each in paired_gains(counts, "baseline", metric, size) if each[0] == level
        ]
    paired, apart = (np.array(found[key]) for key in (True, False))
    for intervals in (paired, apart):
        assert len(intervals) == 300
        assert ((intervals[:, 0] < 0.1) & (intervals[:, 1] > 0.1)).mean() >= 0.92
    assert np.diff(paired).mean() < np.diff(apart).mean() / 2


def shifted_pair(fer, gain, db, frame_errors, random):
    """The baseline is `gain` behind, and fails wherever the curve does."""
    frames = round(min(frame_errors / max(fer(db), 1e-12), 1e9))
    own, more, _ = random.multinomial(
        frames, [fer(db), fer(db - gain) - fer(db), 1 - fer(db - gain)]
    ).tolist()
    stages = {"baseline": Errors(*3 * [own + more])}
    return Counts(frames, Errors(own, own, own), stages, overlaps={"baseline": (own, own)})


@pytest.mark.parametrize("shape", ["uncoded", "rayleigh", "waterfall"])
@pytest.mark.parametrize("frame_errors", [100, 10_000])
@pytest.mark.parametrize(("step", "gain"), [(0.5, 0.1), (1, 0.1), (1, 0.7), (2, 0.3)])
def test_the_interval_covers_the_shift_of_a_bent_curve(shape, frame_errors, step, gain):
    random, held = np.random.default_rng(0), []
    for _ in range(100):
        points = SHAPES[shape].needed("fer", 1e-2) + step * (np.arange(-2, 3) + random.random() - 0.5)
        counts = {db: shifted_pair(SHAPES[shape].fer, gain, db, frame_errors, random) for db in points}
        found = paired_gains(counts, "baseline", "fer", 1)
        held += [low <= gain <= high for level, _, low, high in found if level == 1e-2]
    assert len(held) >= 50 and np.mean(held) >= 0.9


def crossing(points, rates, level):
    """The dB at which the line through two rates, on a probit scale, meets the level."""
    return np.interp(-norm.ppf(level), -norm.ppf(rates), points)


@pytest.mark.parametrize(("metric", "size", "level"), [("fer", 1, 1e-1), ("ber", 100, 1e-2)])
def test_the_interval_is_the_delta_method_on_the_frames_themselves(metric, size, level, monkeypatch):
    monkeypatch.setattr(gains, "_DOUBTS", [0])  # without the error of interpolation
    random = np.random.default_rng(1)
    points = [0.25, 1.75]
    errors = []  # by point, [series, frames]
    for db, frames in zip(points, (400, 3000), strict=True):
        fails = random.random(frames) < 10 ** (np.array([[0], [0.2]]) - db)
        errors.append(fails * (random.geometric(0.2, frames) + random.geometric(0.2, (2, frames))))
    counts = {db: counts_of(*each) for db, each in zip(points, errors, strict=True)}
    samples = [each / size if metric == "ber" else each > 0 for each in errors]

    def gain(rates):
        own, baseline = rates.reshape(2, 2).T
        return crossing(points, baseline, level) - crossing(points, own, level)

    rates = np.concatenate([each.mean(1) for each in samples])
    slopes = approx_fprime(rates, gain, 1e-10).reshape(2, 2)
    variance = sum(np.var(slope @ each) / each.shape[1] for slope, each in zip(slopes, samples, strict=True))
    found = {each[0]: each[1:] for each in paired_gains(counts, "baseline", metric, size)}
    assert found[level][0] == pytest.approx(gain(rates))
    assert np.subtract(found[level][1:], gain(rates)) == pytest.approx(
        norm.interval(0.95, scale=np.sqrt(variance)), rel=1e-4
    )


@pytest.mark.parametrize(("fewest", "levels"), [(9, []), (10, [0.1])])
def test_a_gain_needs_ten_frame_errors_at_both_points(fewest, levels):
    failed = {0: np.arange(1000) < 500, 1: np.arange(1000) < fewest}
    counts = {db: counts_of(each * 1, (np.arange(1000) < each.sum() + 5) * 1) for db, each in failed.items()}
    assert [each[0] for each in paired_gains(counts, "baseline", "fer", 1)] == levels
