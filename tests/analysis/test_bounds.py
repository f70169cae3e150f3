import itertools
import math
from math import comb

import numpy as np
import pytest
import torch
from scipy.special import log_ndtr, logsumexp
from support import all_words, q_function

from torchtwr import Channel, Link, information_rates, union_bound
from torchtwr._util.errors import InputError
from torchtwr.analysis import union
from torchtwr.analysis.rates import InformationRate
from torchtwr.analysis.spectra import log_spectrum
from torchtwr.analysis.union import log_union_bound
from torchtwr.channels.memoryless import FlatChannel, OFDMChannel, RayleighChannel
from torchtwr.codes.convolutional import ConvolutionalCode
from torchtwr.codes.turbo import TurboCode
from torchtwr.modulation.constellations import Constellation

BPSK = Constellation("bpsk").points


def counted(code):
    return np.bincount(code.encode(all_words(2, code.k)).sum(1), minlength=code.n + 1)


@pytest.mark.parametrize("terminate", [True, False])
@pytest.mark.parametrize("feedback", [None, "13"])
@pytest.mark.parametrize("puncture", [None, [1, 1, 0, 1, 0], [0, 0, 1, 1]])
def test_convolutional_spectrum_equals_enumeration(terminate, feedback, puncture):
    code = ConvolutionalCode(["15", "17"], 8, terminate, feedback=feedback, puncture=puncture)
    np.testing.assert_allclose(np.exp(log_spectrum(code)), counted(code), rtol=1e-12)


@pytest.mark.parametrize("terminate", [True, False])
@pytest.mark.parametrize("generators", [["5"], ["5", "3"]])
@pytest.mark.parametrize("puncture", [None, [1, 1, 0, 1, 0, 1], [0, 1, 1, 0]])
def test_turbo_spectrum_is_the_mean_over_all_interleavers(terminate, generators, puncture):
    codes = [
        TurboCode(generators, 4, terminate, feedback="7", puncture=puncture, permutation=order)
        for order in itertools.permutations(range(4))
    ]
    expected = np.mean([counted(code) for code in codes], 0)
    np.testing.assert_allclose(np.exp(log_spectrum(codes[5])), expected, rtol=1e-11)


def test_long_spectra_count_every_message():
    for code in (ConvolutionalCode(["5", "7"], 1100), TurboCode(["5"], 200, feedback="7")):
        assert logsumexp(log_spectrum(code)) == pytest.approx(code.k * math.log(2), rel=1e-12)
    with pytest.raises(InputError, match="limited to 1,536"):
        log_spectrum(TurboCode(["5"], 2000, feedback="7"))


def direct_sum(first, second, powers, phase, variances):
    """Eq. 15, term by term."""
    n, counts, distances = len(first) - 1, [], []
    for d1, d2 in itertools.product(np.flatnonzero(first), np.flatnonzero(second)):
        low, high = sorted((d1, d2))
        for v in range(low + (d1 != d2)):
            overlap = comb(low, v) * comb(n - low, high - v) / comb(n, high)
            for g in range(v + 1) if overlap else []:
                counts.append(first[d1] * second[d2] * overlap * comb(v, g) / 2**v)
                cross = 2 * math.sqrt(powers[0] * powers[1]) * math.cos(phase) * (v - 2 * g)
                distances.append(powers[0] * d1 + powers[1] * d2 + cross)
    return [logsumexp(log_ndtr(-np.sqrt(2 * np.array(distances) / n0)), b=counts) for n0 in variances]


@pytest.mark.parametrize("k", [1, 5])
@pytest.mark.parametrize(
    ("powers", "phase"), [((1, 1), 0), ((1, 0.5), 0), ((0.3, 1), 2.0), ((1, 1), math.pi / 2)]
)
def test_union_bound_equals_the_direct_sum(k, powers, phase, monkeypatch):
    monkeypatch.setattr(union, "_ROWS", 5)
    codes = [ConvolutionalCode(["5", "7"], k), ConvolutionalCode(["5"], k, feedback="7")]
    variances = [10 ** (-db / 10) for db in (60, -40, -5, 0, 3, 8, 20)]
    expected = np.minimum(direct_sum(*map(counted, codes), powers, phase, variances), 0)
    found = log_union_bound([log_spectrum(code) for code in codes], powers, variances, phase)
    np.testing.assert_allclose(found, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("powers", [(1, 1), (1, 0.5)])
def test_leaving_out_heavy_words_changes_nothing(powers):
    code = TurboCode(["5"], 15, False, feedback="7")
    spectrum, variances = log_spectrum(code), [1.0, 0.9, 0.7, 0.5, 0.2, 0.01]
    expected = np.minimum(direct_sum(np.exp(spectrum), np.exp(spectrum), powers, 0, variances), 0)
    np.testing.assert_allclose(log_union_bound([spectrum] * 2, powers, variances), expected, atol=1e-4)


def test_one_user_bound_of_a_repetition_code_is_its_error_rate():
    spectrum = log_spectrum(ConvolutionalCode(["1", "1", "1"], 1))
    found = np.exp(log_union_bound([spectrum], [2], [1e4, 3, 0.5]))
    np.testing.assert_allclose(found, [q_function(math.sqrt(2 * 3 * 2 / n0)) for n0 in (1e4, 3, 0.5)])


def test_messages_that_puncturing_hides_are_guessed():
    spectrum = np.array([math.log(2), -math.inf])
    assert np.exp(log_union_bound([spectrum], [1], [1e-3])) == pytest.approx(0.5)
    pair = [spectrum, spectrum - [math.log(2), 0]]
    assert np.exp(log_union_bound(pair, [1, 1], [1e-3])) == pytest.approx(0.5)


def quadrature_rate(means, labels, n0):
    """I(label; Y) for equally likely complex means, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite.hermgauss(40)
    noise = math.sqrt(n0) * np.add.outer(nodes, 1j * nodes).ravel()
    weights = np.outer(weights, weights).ravel()
    means, labels = np.array(means), np.array(labels)
    likelihoods = np.exp(-(abs(np.add.outer(means, noise)[..., None] - means) ** 2) / n0)
    own = (likelihoods * (labels[:, None] == labels)[:, None]).sum(-1) / likelihoods.sum(-1)
    return math.log2(len(set(labels))) + np.log2(own).mean(0) @ weights / math.pi


def test_bpsk_reaches_half_a_bit_at_the_known_limit():
    n0 = InformationRate([BPSK], FlatChannel(powers=[1]), alone=0).noise_variance_for(0.5)
    assert 10 * math.log10(2 / n0) == pytest.approx(0.187, abs=0.005)


def test_xor_rate_over_a_phase_range_equals_quadrature():
    a, b = Constellation("qpsk", "gray").points, Constellation("qpsk", "natural").points
    labels, (nodes, weights) = [i ^ j for i in range(4) for j in range(4)], np.polynomial.legendre.leggauss(6)
    sums = [(a[:, None] + 0.5**0.5 * np.exp(1j * math.radians(30 + 20 * x)) * b).flatten() for x in nodes]
    expected = np.dot([quadrature_rate(each.numpy(), labels, 0.3) for each in sums], weights) / 2
    assert InformationRate([a, b], FlatChannel((10, 50), powers=[1, 0.5]))(0.3) == pytest.approx(
        expected, abs=1e-3
    )


@pytest.mark.parametrize("channel", [RayleighChannel, OFDMChannel])
def test_rate_of_one_user_in_fading_equals_quadrature(channel):
    powers, weights = np.polynomial.laguerre.laggauss(30)
    expected = np.dot([quadrature_rate([1, -1], [0, 1], 1 / (0.5 * power)) for power in powers], weights)
    assert InformationRate([BPSK] * 2, channel(powers=[1, 0.5]), alone=1)(1.0) == pytest.approx(
        expected, abs=1e-3
    )


@pytest.mark.parametrize("channel", [RayleighChannel("real"), RayleighChannel(), OFDMChannel()])
def test_xor_rate_in_fading_is_that_of_the_simulated_channel(channel):
    generator = torch.Generator().manual_seed(0)
    bits = torch.randint(2, (4000, 2, 64), generator=generator)
    heard = channel(BPSK[bits], channel.gains(4000, 64, generator), 0.3, generator)
    a, b = heard.gains.unbind(1)
    pairs = torch.stack(
        [-(heard.samples - mean).abs().square() / 0.3 for mean in (a + b, -a - b, a - b, b - a)]
    )
    posterior = pairs.unflatten(0, (2, 2)).logsumexp(1).log_softmax(0)
    expected = 1 + posterior.gather(0, (bits[:, 0] ^ bits[:, 1])[None]).mean().item() / math.log(2)
    assert InformationRate([BPSK] * 2, channel)(0.3) == pytest.approx(expected, abs=0.01)


def test_a_rate_above_the_ambiguous_points_ceiling_is_never_reached():
    qpsk = Constellation("qpsk").points
    rate = InformationRate([qpsk, qpsk], FlatChannel(phase_deg=(90, 90)))
    sums = (qpsk[:, None] + 1j * qpsk).flatten().numpy()
    ceiling = quadrature_rate(sums, [i ^ j for i in range(4) for j in range(4)], 1e-3)
    assert rate.ceiling == pytest.approx(ceiling, abs=1e-3)
    assert rate.noise_variance_for(ceiling + 0.01) is None
    assert rate(rate.noise_variance_for(ceiling - 0.01)) == pytest.approx(ceiling - 0.01, abs=1e-4)


REPEATING = ConvolutionalCode(["1", "1"], 1)
CODE = ConvolutionalCode(["5", "7"], 30)


@pytest.mark.parametrize(
    "db",
    [[5, 1], (5.0, 1.0), range(5, 0, -4), np.array([5, 1]), torch.tensor([5.0, 1.0], requires_grad=True)],
)
def test_results_have_the_shape_and_order_of_the_points(db):
    link = Link(REPEATING, users=1)
    expected = [q_function(math.sqrt(2 * 10 ** (each / 10))) for each in (5, 1)]
    np.testing.assert_allclose(union_bound(link, db), expected)
    np.testing.assert_allclose(union_bound(link, db, log=True), np.log(expected))
    rates = information_rates(link, db)["capacity"]
    assert rates.shape == (2,) and rates[0] > rates[1]
    alone = union_bound(link, db[1]), information_rates(link, db[1])["capacity"]
    assert all(isinstance(each, float) for each in alone)
    assert alone == pytest.approx((expected[1], rates[1]))


@pytest.mark.parametrize("function", [union_bound, information_rates])
@pytest.mark.parametrize("db", [[], None, "3", math.nan, [1, 1e9], [[1, 2]], 1j, np.zeros(0)])
def test_bad_points_are_refused(function, db):
    with pytest.raises(InputError, match="db must be a number"):
        function(Link(CODE), db)


class OwnRayleigh(Channel):
    """Block fading, with a gain for the frame or the same gain written for each symbol."""

    def __init__(self, is_repeated):
        super().__init__(powers=[1, 0.5])
        self.is_repeated = is_repeated

    def unit_gains(self, frames, symbols, generator):
        return self.normal((frames, self.users, 1), generator).repeat(
            1, 1, symbols if self.is_repeated else 1
        )


@pytest.mark.parametrize("is_repeated", [False, True])
def test_own_fading_has_the_rates_of_ours(is_repeated):
    ours = information_rates(Link(CODE, "qpsk", RayleighChannel(powers=[1, 0.5])), [0, 8])
    own = information_rates(Link(CODE, "qpsk", OwnRayleigh(is_repeated)), [0, 8])
    assert list(own) == ["XOR-decoding bound", "cut-set bound"]
    np.testing.assert_allclose(list(own.values()), list(ours.values()), atol=0.012)


class LateDropout(FlatChannel):
    """B is lost in the frame's last quarter."""

    def unit_gains(self, frames, symbols, generator):
        gains = torch.ones(frames, 2, symbols, dtype=torch.complex64)
        gains[:, 1, 3 * symbols // 4 :] = 0
        return gains


def test_own_gains_count_at_every_symbol_and_the_cut_is_of_the_user_who_suffers():
    rates = information_rates(Link(CODE, channel=LateDropout()), 30)
    assert rates == pytest.approx({"XOR-decoding bound": 0.75, "cut-set bound": 0.75}, abs=0.01)


@pytest.mark.parametrize("learn", [False, True])
def test_own_and_learned_points_equal_quadrature(learn):
    of_b = Constellation([-3, -1, 1, 3], learn=learn)
    link = Link(CODE, Constellation("qpsk", learn=learn), FlatChannel(40), modulation_b=of_b)
    a, b = (each.points.detach().numpy() for each in link.constellations)
    sums = (a[:, None] + np.exp(1j * math.radians(40)) * b).flatten()
    n0 = link.noise_variance(6)
    expected = {
        "XOR-decoding bound": quadrature_rate(sums, [i ^ j for i in range(4) for j in range(4)], n0),
        "cut-set bound": quadrature_rate(b, range(4), n0),
    }
    assert information_rates(link, 6, samples=1 << 18) == pytest.approx(expected, abs=1e-3)


class Clipping(FlatChannel):
    def forward(self, *arguments):
        heard = super().forward(*arguments)
        return heard.changed(samples=heard.samples.sgn())


class Impulses(FlatChannel):
    def noise(self, *arguments):
        return super().noise(*arguments) ** 3


class Broken(Channel):
    def unit_gains(self, frames, symbols, generator):
        return torch.full((frames, 2, 1), math.nan)


def test_what_has_no_bound_is_refused():
    patched = FlatChannel()
    patched.unit_gains = LateDropout().unit_gains
    hooked = FlatChannel()
    hooked.register_forward_hook(lambda *_: None)
    refused = [
        (information_rates, Link(CODE, channel=Clipping()), "no own `forward`"),
        (information_rates, Link(CODE, channel=Impulses()), "no own `noise`"),
        (information_rates, Link(CODE, channel=hooked), "a hook"),
        (information_rates, Link(CODE, channel=Broken()), "must be finite"),
        (information_rates, CODE, "must be of type Link"),
        (union_bound, CODE, "must be of type Link"),
        (union_bound, Link(CODE, Constellation("bpsk", learn=True)), "learned points"),
        (union_bound, Link(CODE, channel=LateDropout()), "one of your own"),
        (union_bound, Link(CODE, channel=patched), "parts of your own"),
        (union_bound, Link(ConvolutionalCode(["5", "7"], 4100)), "limited to 8,192"),
    ]
    for function, link, cause in refused:
        with pytest.raises(InputError, match=cause):
            function(link, 3)
    with pytest.raises(InputError, match="samples must be"):
        information_rates(Link(CODE), 3, samples=1 << 19)
