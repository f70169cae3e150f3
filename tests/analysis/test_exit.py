import copy
import math
import threading
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from support import experiment, randn, random_bits, seeded
from torch import nn

import torchtwr as twr
from torchtwr.analysis import exit as exit_analysis
from torchtwr.analysis.exit import gaussian_prior, information
from torchtwr.analysis.rates import InformationRate
from torchtwr.analysis.superposition import superimpose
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


@pytest.fixture(autouse=True)
def few_positions(monkeypatch):
    monkeypatch.setattr(exit_analysis, "POSITIONS", 1 << 14)


def chart_of(db, *overrides, text=LINK):
    link, receiver = twr.build_modules(experiment(text, *overrides))
    return twr.exit_chart(link, receiver, db), link


def area(curve):
    return np.trapezoid(curve.extrinsic, curve.prior)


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


def test_area_theorems_hold():
    """With two bit levels, the chain rule makes the detector's two ends add up to I(XOR; Y)."""
    chart, link = chart_of(5, 'curves.it.receiver="xor"')
    detector = chart.detector[5]
    rate = InformationRate([each.points for each in link.constellations], link.channel)
    assert detector.extrinsic[[0, -1]].sum() == pytest.approx(rate(link.noise_variance(5)), abs=0.03)
    assert area(chart.decoder) == pytest.approx(1 - 998 / 2000, abs=0.02)
    first, second = chart.trajectory[5]
    assert second[0] == pytest.approx(np.interp(first[1], *detector), abs=0.02)


def test_joint_decoder_has_the_area_of_its_rate():
    assert area(chart_of(5)[0].decoder) == pytest.approx(1 - 998 / 2000, abs=0.02)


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
def test_every_view_is_measured_against_its_own_labels(text, overrides):
    trajectory = chart_of(25, *overrides, text=text)[0].trajectory[25].flatten()
    assert len(trajectory) == 4
    assert min(trajectory[2:]) > 0.98


class Repetition(nn.Module):
    """Decodes a code that sends each bit twice. It has a state, and errs unless it is in eval mode."""

    def __init__(self):
        super().__init__()
        self.dropout = nn.Dropout(0.5)
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, llr):
        self.calls += 1
        pairs = self.dropout(llr).unflatten(2, (-1, 2))
        return SimpleNamespace(message=pairs.sum(3), extrinsic=pairs.flip(3).flatten(2))


class MatchedFilter(nn.Module):
    def forward(self, observation, prior):
        metric = 2 * (observation.samples * observation.gains[:, 0].conj()).real / observation.noise_variance
        return torch.stack([metric, -metric], 2)


class Erasures(twr.Channel):
    def unit_gains(self, frames, symbols, generator):
        return (torch.rand(frames, self.users, symbols, generator=generator) > 0.3) + 0j


def repeating_link(channel=None):
    return twr.Link(twr.ConvolutionalCode(["1", "1"], 50), channel=channel, users=1)


def numbers(chart):
    curves = [chart.decoder, *chart.detector.values(), *chart.trajectory.values()]
    return [np.array(each).tolist() for each in curves]


def test_own_parts_have_their_closed_forms_and_stay_as_they_were():
    link = repeating_link(Erasures())
    receiver = twr.Receiver(link, detector=MatchedFilter(), decoder=Repetition(), outer_iterations=2)
    before = copy.deepcopy(receiver.state_dict())
    state = torch.get_rng_state()
    chart = twr.exit_chart(link, receiver, 20)
    np.testing.assert_allclose(chart.decoder.extrinsic, chart.decoder.prior, atol=0.02)
    np.testing.assert_allclose(chart.detector[20].extrinsic, 0.7, atol=0.015)
    np.testing.assert_allclose(chart.trajectory[20], np.full((2, 2), 0.7), atol=0.015)
    torch.testing.assert_close(receiver.state_dict(), before)
    assert all(part.training for part in [*receiver.modules(), *link.modules()])
    assert receiver.early_stop and torch.equal(torch.get_rng_state(), state)


def test_a_receiver_that_cannot_be_copied_runs_itself_and_gets_its_modes_back():
    link = repeating_link()
    receiver = twr.Receiver(link, decoder=Repetition())
    expected = numbers(twr.exit_chart(link, receiver, 0))
    receiver.decoding.decoders[0].lock = threading.Lock()
    with pytest.warns(UserWarning, match="cannot be copied"):
        assert numbers(twr.exit_chart(link, receiver, 0)) == expected
    assert receiver.early_stop and all(part.training for part in receiver.modules())


@pytest.mark.parametrize("code", [twr.regular_code(96), twr.TurboCode(["5"], 40, feedback="7")])
def test_early_stopping_changes_no_chart(code, monkeypatch):
    monkeypatch.setattr(exit_analysis, "POSITIONS", 1 << 11)
    link = twr.Link(code)
    receivers = [
        twr.Receiver(link, iterations=4, outer_iterations=2, early_stop=each) for each in (True, False)
    ]
    stopping, steady = (numbers(twr.exit_chart(link, receiver, 5)) for receiver in receivers)
    assert stopping == steady


def test_a_check_rule_and_weights_reach_the_decoders_curve():
    link = twr.Link(twr.regular_code(96), users=1)
    learned = twr.Receiver(link, iterations=3, learn={"tanner": "scalar"})
    plain = area(twr.exit_chart(link, twr.Receiver(link, iterations=3), 2).decoder)
    assert area(twr.exit_chart(link, learned, 2).decoder) == pytest.approx(plain, abs=1e-3) and plain > 0.3
    for weights in learned.parameters():
        nn.init.zeros_(weights)
    assert area(twr.exit_chart(link, learned, 2).decoder) < 0.01
    silent = twr.Receiver(link, iterations=3, check_rule=lambda incoming: 0 * incoming)
    assert area(twr.exit_chart(link, silent, 2).decoder) < 0.01


class FixedEstimate(nn.Module):
    def forward(self, samples, prior=None, last=None):
        return twr.Estimate(samples.new_ones(len(samples), 1, 1), torch.ones(len(samples)))


def test_an_own_estimator_feeds_the_detector():
    """Known symbols make the phase random, so a fixed estimate leaves nothing."""
    link = repeating_link().replace(preamble=8)
    fixed, pilots = (twr.Receiver(link, estimator=each) for each in (FixedEstimate(), "pilots"))
    assert twr.exit_chart(link, fixed, 12).detector[12].extrinsic.max() < 0.03
    assert twr.exit_chart(link, pilots, 12).detector[12].extrinsic.min() > 0.95


def test_a_chart_is_drawn_on_new_or_given_axes():
    link = repeating_link()
    receiver = twr.Receiver(link, outer_iterations=2)
    chart = twr.exit_chart(link, receiver, torch.tensor([3, 1, 3]))
    axes = chart.plot()
    assert twr.exit_chart(link, receiver, 5, seed=1).plot(axes) is axes
    pyplot.close(axes.figure)
    lines = {line.get_label(): line for line in reversed(axes.lines)}
    assert list(chart.detector) == [1, 3] and len(axes.get_legend().get_texts()) == 8
    assert lines["decoder"].get_xdata().tolist() == chart.decoder.extrinsic.tolist()
    assert lines["trajectory, 3 dB"].get_xydata()[1].tolist() == chart.trajectory[3][0, ::-1].tolist()
    assert len({lines[f"detector, {db} dB"].get_color() for db in (1, 3, 5)}) == 3


class Wrapping(twr.Receiver):
    def forward(self, observation):
        return super().forward(observation.clone())


def test_what_has_no_chart_is_refused():
    code = twr.ConvolutionalCode(["5", "7"], 20)
    link = twr.Link(code)
    echoes = twr.Link(code, channel=twr.MultipathChannel(profile=[1, 1]))
    refused = {
        "built for a link with modulation": (link, twr.Receiver(link.replace(modulation="qpsk")), 3),
        "passes decisions": (link, twr.Receiver(link, "successive"), 3),
        "merged detector": (echoes, twr.Receiver(echoes, detector="merged"), 3),
        "no extrinsics": (link, twr.Receiver(link, algorithm="viterbi"), 3),
        "senders=1": (link, twr.Receiver(link, senders=1), 3),
        "own `forward`": (link, Wrapping(link), 3),
        "link must be of type Link": (twr.Receiver(link), link, 3),
        "receiver must be of type Receiver": (link, Repetition(), 3),
        "db must be a number": (link, twr.Receiver(link), []),
    }
    for cause, arguments in refused.items():
        with pytest.raises(twr.InputError, match=cause):
            twr.exit_chart(*arguments)
    with pytest.raises(twr.InputError, match="seed must be"):
        twr.exit_chart(link, twr.Receiver(link), 3, seed=0.5)


def test_msew_has_the_papers_ambiguous_point():
    points = Constellation("16qam", "msew").points * math.sqrt(10)
    sums = {
        complex(round(each.point.real), round(each.point.imag)): each for each in superimpose(points, points)
    }
    assert (len(sums), sum(each.pairs for each in sums.values())) == (49, 256)
    assert sums[-2 + 6j].labels == ["0000", "0101"]
    assert not sums[6 + 6j].is_ambiguous
