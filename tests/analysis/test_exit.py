import math
from functools import partial

import numpy as np
import pytest
import torch
from support import experiment, randn, random_bits, seeded

from torchtwr.analysis import parts as analysing
from torchtwr.analysis.exit import gaussian_prior, information
from torchtwr.analysis.rates import InformationRate
from torchtwr.analysis.superposition import superimpose
from torchtwr.experiments.building import build_link, build_receiver
from torchtwr.modulation.constellations import Constellation

LINK = """
[code]
type = "convolutional"
generators = ["5", "7"]
message_bits = 998
[modulation]
type = "qpsk"
labeling = "natural"
interleave = true
[channel]
type = "flat"
powers = [1, 0.4]
phase_deg = 30
[sweep]
esn0_db = [5]
[curves.it]
outer_iterations = 2
"""


@pytest.fixture
def probe(monkeypatch):
    monkeypatch.setattr(analysing, "EXIT_POSITIONS", 1 << 14)

    def make(db, *overrides, text=LINK):
        loaded = experiment(text, *overrides)
        analysis = analysing.Analysis(
            loaded, {"it": build_link(loaded, "it")}, partial(build_receiver, loaded)
        )
        return analysis._probe("it", db), analysis.links["it"]

    return make


def test_information_of_bpsk_llrs_whatever_their_scale():
    bits, n0 = random_bits(200_000), 2 / 10**0.0187  # the limit of rate 1/2
    llr = 4 * (1 - 2 * bits + math.sqrt(n0 / 2) * randn(200_000, seed=1)) / n0
    for scale in (0.5, 1, 10):
        assert information(scale * llr, bits) == pytest.approx(0.5, abs=0.005)
    assert information(-llr, bits) == 0


@pytest.mark.parametrize("q", [2, 4, 16])
def test_priors_are_true_posteriors_of_the_asked_strength(q):
    labels = torch.randint(q, (40_000,), generator=seeded())
    prior = gaussian_prior(labels, q, 0.4, seeded(1))
    posterior = torch.stack([prior, 0 * prior], 1).softmax(1) if q == 2 else prior.softmax(1)
    entropy = torch.special.entr(posterior).sum(1).mean().item() / math.log(q)
    assert information(prior, labels) == pytest.approx(0.4, abs=0.02)
    assert information(prior, labels) == pytest.approx(1 - entropy, abs=0.01)


def test_area_theorems_hold(probe):
    """With two bit levels, the chain rule makes the detector's two ends add up to I(XOR; Y)."""
    found, link = probe(5, 'curves.it.receiver="xor"')
    detector, decoder = found.detector_curve(), np.array(found.decoder_curve())
    rate = InformationRate([each.points for each in link.constellations], link.channel)
    assert detector[0].extrinsic + detector[-1].extrinsic == pytest.approx(
        rate(link.noise_variance(5)), abs=0.03
    )
    assert np.trapezoid(decoder[:, 1], decoder[:, 0]) == pytest.approx(1 - 998 / 2000, abs=0.02)
    assert found.trajectory[2] == pytest.approx(
        np.interp(found.trajectory[1], *np.transpose(detector)), abs=0.02
    )


def test_joint_decoder_has_the_area_of_its_rate(probe):
    decoder = np.array(probe(5)[0].decoder_curve())
    assert np.trapezoid(decoder[:, 1], decoder[:, 0]) == pytest.approx(1 - 998 / 2000, abs=0.02)


LDPC = LINK.replace(
    'type = "convolutional"\ngenerators = ["5", "7"]\nmessage_bits = 998',
    'type = "ldpc"\nconstruction = "regular"\nn = 96\nvariable_degree = 3\ncheck_degree = 6',
)
ECHOES = LINK.replace('"flat"', '"multipath"').replace(
    "phase_deg = 30", "taps_a = [1, 0.3]\ntaps_b = [0.8, -0.4]"
)


@pytest.mark.parametrize(
    ("text", "overrides"),
    [
        (LINK, []),
        (LINK, ['curves.it.receiver="parallel"']),
        (LDPC, ['modulation.codewords="per-bit"', "modulation.interleave=false"]),
        (ECHOES, ['curves.it.detector="mmse"', 'modulation.type="bpsk"']),
    ],
    ids=["joint", "parallel", "whole symbols", "mmse"],
)
def test_every_view_is_measured_against_its_own_labels(probe, text, overrides):
    trajectory = probe(25, *overrides, text=text)[0].trajectory
    assert len(trajectory) == 4
    assert min(trajectory[2:]) > 0.98


def test_msew_has_the_papers_ambiguous_point():
    points = Constellation("16qam", "msew").points * math.sqrt(10)
    sums = {
        complex(round(each.point.real), round(each.point.imag)): each for each in superimpose(points, points)
    }
    assert (len(sums), sum(each.pairs for each in sums.values())) == (49, 256)
    assert sums[-2 + 6j].labels == ["0000", "0101"]
    assert not sums[6 + 6j].is_ambiguous
