import itertools
import math

import pytest
import torch
from support import all_words, marginals, randn, random_bits, scores_of, seeded
from torch.testing import assert_close

from torchtwr._util.labels import llr_of_xor
from torchtwr.channels.observation import Observation
from torchtwr.detectors.demapper import PairDemapper
from torchtwr.modulation.constellations import Constellation
from torchtwr.modulation.layout import BitLayout
from torchtwr.ops.demapping import digit_extrinsics, pair_likelihoods
from torchtwr.receivers.mapping import LabelMapping


def test_natural_qpsk_is_the_mapping_of_the_paper():
    # 00, 10, 01 and 11, with the first bit lowest.
    assert Constellation("qpsk", "natural").points.tolist() == [1, 1j, -1, -1j]
    assert Constellation("bpsk").points.tolist() == [1, -1]


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(("q", "digits"), [(2, 2), (2, 3), (2, 8), (4, 3), (4, 4)])
def test_digit_extrinsics_equal_enumeration(backend, q, digits, exact):
    beliefs, priors = 5 * randn(19, q**digits), 3 * randn(19, digits, q, seed=1)
    priors[0, 0, 1:] = -math.inf
    words = all_words(q, digits).flip(1)
    found = digit_extrinsics(beliefs, q, priors, exact=exact, backend=backend).log_softmax(-1)
    for digit in range(digits):
        others = priors.index_fill(1, torch.tensor(digit), 0)
        expected = marginals(beliefs + scores_of(others, words), words, q, exact)
        assert_close(found[:, digit], expected[:, digit].float(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("strategy", ["joint", "xor", "parallel"])
@pytest.mark.parametrize(
    ("kind", "labelings"),
    [("bpsk", ["gray"] * 2), ("qpsk", ["natural", "gray"]), ("8psk", ["sp"] * 2), ("16qam", ["msew", "msp"])],
)
def test_each_view_equals_enumeration_over_the_pairs(backend, kind, labelings, strategy, exact):
    a, b = (Constellation(kind, labeling) for labeling in labelings)
    m, symbols, frames = a.bits, 5, 7
    samples, gains = (
        randn(frames, symbols, dtype=torch.complex64),
        randn(frames, 2, symbols, seed=1, dtype=torch.complex64),
    )
    view = LabelMapping(strategy, 2, BitLayout(symbols * m, m), exact=exact, backend=backend)
    demapper = PairDemapper([a, b], algorithm="exact" if exact else "max-log", backend=backend)
    likelihoods = demapper.demap(Observation(samples, gains, 0.3), view.members)
    shape = {"joint": (1, symbols * m, 4), "xor": (1, symbols * m), "parallel": (2, symbols * m)}[strategy]
    feedback = 2 * randn(frames, *shape, seed=2)
    found = view.to_decoder(likelihoods, view.to_detector(feedback))

    def by_symbol(beliefs):
        beliefs = beliefs if strategy == "joint" else torch.stack([beliefs, 0 * beliefs], -1)
        return beliefs.unflatten(2, (symbols, m)).transpose(1, 2).flatten(2, 3).flatten(0, 1)

    of_a, of_b = torch.tensor(list(itertools.product(range(a.size), repeat=2))).T
    bits_a, bits_b = (labels[:, None] >> torch.arange(m) & 1 for labels in (of_a, of_b))
    words = {
        "joint": bits_a + 2 * bits_b,
        "xor": bits_a ^ bits_b,
        "parallel": torch.cat([bits_a, bits_b], 1),
    }[strategy]
    heard = gains[:, 0, :, None] * a.points[of_a] + gains[:, 1, :, None] * b.points[of_b]
    scores = -(samples[..., None] - heard).abs().square().flatten(0, 1) / 0.3
    priors = by_symbol(feedback)
    expected = marginals(scores + scores_of(priors, words), words, priors.shape[-1], exact) - priors
    assert_close(by_symbol(found).log_softmax(-1), expected.log_softmax(-1).float(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("sizes", [(2, 2), (8, 2), (16, 16)])
def test_constant_gains_give_each_pair_its_own_distance(backend, sizes):
    shapes, pairs = [(3, 7), (3, 2, 1), sizes[:1], sizes[1:]], math.prod(sizes)
    samples, gains, a, b = (randn(*each, seed=i, dtype=torch.complex64) for i, each in enumerate(shapes))
    variances, order = 0.1 + torch.rand(pairs, generator=seeded()), torch.randperm(pairs, generator=seeded())
    found = pair_likelihoods(samples, gains, (a, b), variances, order[:, None], backend=backend)
    heard = gains[:, :1] * a[order % len(a)] + gains[:, 1:] * b[order // len(a)]
    expected = -(samples[..., None] - heard).abs().square() / variances[order] - variances[order].log()
    assert_close(found, expected - expected.amax(-1, keepdim=True), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("interleave", [False, True])
@pytest.mark.parametrize("per_bit", [False, True])
def test_a_layout_keeps_each_bit_on_its_level(per_bit, interleave):
    layout = BitLayout(10, 4, per_bit, seeded() if interleave else None)
    numbers = torch.arange(1, layout.words * 10 + 1).view(1, layout.words, 10)
    slots = layout.to_symbols(numbers)
    assert torch.equal(layout.to_words(slots), numbers)
    for level in range(4):
        expected = numbers[0, level] if per_bit else numbers[0, 0, level::4]
        assert [number for number in sorted(slots[0, :, level].tolist()) if number] == expected.tolist()
    assert interleave == (slots[0, :, 0].tolist() != sorted(slots[0, :, 0].tolist()))


def test_the_llr_of_a_xor():
    a, b = (randn(500, seed=seed) * 10.0 ** (3 * random_bits(500, seed=seed) - 2) for seed in (0, 1))
    expected = torch.logaddexp(torch.zeros(()), a.double() + b) - torch.logaddexp(a.double(), b.double())
    assert_close(llr_of_xor(a, b), expected.float(), rtol=1e-4, atol=1e-7)
    assert llr_of_xor(torch.tensor(math.inf), torch.tensor(-3.0)) == -3
