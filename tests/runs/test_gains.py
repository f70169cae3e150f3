import numpy as np
import pytest

from torchtwr.measure.counts import Counts, Errors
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
        for db in (0.5, 1.5):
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
        assert ((intervals[:, 0] < 0.1) & (intervals[:, 1] > 0.1)).mean() == pytest.approx(0.95, abs=0.03)
    assert np.diff(paired).mean() < np.diff(apart).mean() / 2
