"""Every algorithm on a trellis against exhaustive search."""

import functools
import math

import numpy as np
import pytest
import torch
from support import all_words, marginals, randn, random_bits, scores_of, seeded
from torch.testing import assert_close

from torchtwr import (
    BCJRDecoder,
    ConvolutionalCode,
    JointTrellisDecoder,
    TurboCode,
    TurboDecoder,
    ViterbiDecoder,
)
from torchtwr.decoders.beliefs import RequestedOutputs
from torchtwr.ops import native, trellis

CODES = {
    "feed-forward": ConvolutionalCode(["23", "35"], 7),
    "recursive": ConvolutionalCode(["15"], 7, feedback="13"),
    "unterminated": ConvolutionalCode(["5", "7", "3"], 6, False),
    "punctured": ConvolutionalCode(["5", "7"], 7, puncture=[1, 1, 1, 0]),
    "one bit": ConvolutionalCode(["15", "17"], 1),
    "shorter than the memory": ConvolutionalCode(["35"], 2, feedback="23"),
    "no memory": ConvolutionalCode(["1", "1"], 3),
}
A, B = ConvolutionalCode(["5"], 4, feedback="7"), ConvolutionalCode(["7"], 4, feedback="5")
each_code = pytest.mark.parametrize("code", CODES.values(), ids=CODES)


def as_pairs(llr):
    return torch.stack([llr, torch.zeros_like(llr)], -1)


def close(found, expected, atol=2e-4):
    """Log-probabilities, down to those of what is impossible."""
    assert_close(found.log_softmax(-1).clamp(min=-60), expected.float().clamp(min=-60), atol=atol, rtol=0)


def joint_words(a=A, b=B):
    messages = all_words(4, a.k)
    return messages, a.encode(messages & 1) + 2 * b.encode(messages >> 1)


@each_code
@pytest.mark.parametrize("algorithm", ["exact", "max-log"])
def test_bcjr(backend, code, algorithm):
    llr, prior = 3 * randn(19, code.n), randn(19, code.k, seed=1)
    messages = all_words(2, code.k)
    words = code.encode(messages)
    scores = scores_of(as_pairs(llr), words) + scores_of(as_pairs(prior), messages)
    out = BCJRDecoder(code, algorithm=algorithm, backend=backend)(llr, prior=prior)
    close(as_pairs(out.message), marginals(scores, messages, 2, algorithm == "exact"))
    close(as_pairs(out.posterior), marginals(scores, words, 2, algorithm == "exact"))
    assert_close(out.extrinsic + llr, out.posterior)


@each_code
@pytest.mark.parametrize("size", [1, 20])
def test_viterbi_and_the_order_of_the_list(backend, code, size):
    llr, messages = 2 * randn(19, code.n), all_words(2, code.k)
    scores, order = scores_of(as_pairs(llr), code.encode(messages)).sort(descending=True)
    decoder, count = ViterbiDecoder(code, backend=backend), min(size, len(messages))
    found, found_scores = decoder.best(llr, size)
    assert torch.equal(decoder(llr), messages[order[:, 0]])
    assert torch.equal(found[:, :count], messages[order[:, :count]])
    assert_close(found_scores[:, :count], (scores - scores[:, :1])[:, :count].float(), atol=1e-4, rtol=0)
    assert found_scores[:, count:].isneginf().all()


@pytest.mark.parametrize("algorithm", ["exact", "max-log", "viterbi", "list"])
def test_joint_decoding_of_two_codes(backend, algorithm):
    beliefs, (messages, words) = 2 * randn(7, A.n, 4), joint_words()
    scores = scores_of(beliefs, words)
    if size := {"viterbi": 1, "list": 9}.get(algorithm):
        scores = scores.masked_fill(scores < scores.topk(size).values[:, -1:], -math.inf)
    out = JointTrellisDecoder(A, B, algorithm=algorithm, list_size=9, backend=backend)(beliefs)
    close(out.message, marginals(scores, messages, 4, algorithm != "max-log"))
    close(out.posterior, marginals(scores, words, 4, algorithm != "max-log"))


@pytest.mark.parametrize("algorithm", ["exact", "max-log", "viterbi", "list"])
@pytest.mark.parametrize("survivors", [1, 3, 16])
def test_the_m_algorithm_equals_a_search_among_the_paths_it_keeps(backend, algorithm, survivors):
    decoder = JointTrellisDecoder(
        A, B, algorithm=algorithm, list_size=5, survivors=survivors, backend=backend
    )
    beliefs, (messages, words) = randn(6, A.n, 4), joint_words()
    tables, scores = decoder.tables, torch.zeros(6, len(words), dtype=torch.float64)
    states = torch.zeros(len(words), dtype=torch.int64)
    for step in range(A.steps):
        prefixes = (words[:, : 2 * step + 2] * 4 ** torch.arange(2 * step + 2)).sum(1)
        states = tables.next_state[states, words[:, 2 * step]]
        scores = scores + scores_of(beliefs[:, 2 * step : 2 * step + 2], words[:, 2 * step : 2 * step + 2])
        distinct = np.unique(prefixes.numpy(), return_index=True)[1]
        of_states = marginals(scores[:, distinct], states[distinct, None], 16, algorithm == "exact")[:, 0]
        scores = scores.masked_fill(
            of_states[:, states] < of_states.topk(survivors).values[:, -1:], -math.inf
        )
    if size := {"viterbi": 1, "list": 5}.get(algorithm):
        scores = scores.masked_fill(scores < scores.topk(size).values[:, -1:], -math.inf)
    expected = marginals(scores, messages, 4, algorithm != "max-log")
    assert_close(decoder(beliefs).message.exp(), expected.exp().float(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("terminate", [True, False])
@pytest.mark.parametrize("users", [1, 2])
def test_turbo_iterations_equal_enumeration_in_each_constituent(backend, users, terminate):
    codes = [TurboCode([g], 4, terminate, feedback=f) for g, f in (("5", "7"), ("7", "5"))][:users]
    q, order = 2**users, torch.randperm(4, generator=seeded(3))
    beliefs, messages = randn(5, codes[0].n, q), all_words(q, 4)
    words = sum(code.encode(messages >> user & 1, order) << user for user, code in enumerate(codes))
    tail = 4 if terminate else 0
    own = [[*range(1, 12, 3), *range(12, 12 + tail)], [*range(2, 12, 3), *range(12 + tail, 12 + 2 * tail)]]
    extrinsics, posterior = [torch.zeros(5, 4, q)] * 2, torch.zeros_like(beliefs)
    for side in [0, 1] * 3:
        prior = beliefs[:, :12:3] + extrinsics[1 - side]
        scores = scores_of(prior, messages) + scores_of(beliefs[:, own[side]], words[:, own[side]])
        extrinsics[side] = marginals(scores, messages, q) - prior
        posterior[:, own[side]] = marginals(scores, words[:, own[side]], q).float()
    posterior[:, :12:3] = marginals(scores, messages, q).float()

    given = beliefs if users == 2 else beliefs[..., 0] - beliefs[..., 1]
    widened = (lambda values: values) if users == 2 else as_pairs
    options = {"early_stop": False, "backend": backend}
    out = TurboDecoder(*codes, iterations=3, **options)(given, permutation=order)
    close(widened(out.message), posterior[:, :12:3])
    close(widened(out.posterior), posterior)

    state = TurboDecoder(*codes, iterations=2, **options)(given, permutation=order, return_state=True).state
    assert_close(
        TurboDecoder(*codes, iterations=1, **options)(given, state, permutation=order).message, out.message
    )

    scores = scores_of(beliefs[:, :12:3] + extrinsics[1], messages) + scores_of(
        beliefs[:, own[0]], words[:, own[0]]
    )
    scores = scores.masked_fill(scores < scores.topk(6).values[:, -1:], -math.inf)
    listed = TurboDecoder(*codes, iterations=3, algorithm="list", list_size=6, **options)(
        given, permutation=order
    )
    close(widened(listed.message), marginals(scores, messages, q))


def test_a_turbo_frame_stops_by_itself(backend):
    code = TurboCode(["5"], 40, feedback="7")
    llr = 2.4 * (1 - 2 * code.encode(random_bits(20, 40))) + 2.2 * randn(20, code.n)
    out = TurboDecoder(code, iterations=6, backend=backend)(llr)
    assert len(out.iterations.unique()) > 2
    for count in out.iterations.unique().tolist():
        chosen = out.iterations == count
        fixed = TurboDecoder(code, iterations=count, early_stop=False, backend=backend)(llr[chosen])
        assert_close(out.posterior[chosen], fixed.posterior, atol=1e-4, rtol=1e-5)


def test_infinite_llrs_are_certainty(backend):
    code, turbo, message = CODES["feed-forward"], TurboCode(["5"], 7, feedback="7"), random_bits(3, 7)
    llr, turbo_llr = ((1 - 2 * each.encode(message)) * math.inf for each in (code, turbo))
    llr[:, ::3], turbo_llr[:, ::3] = 0, 0
    assert torch.equal(ViterbiDecoder(code, backend=backend)(llr), message)
    for out in (BCJRDecoder(code, backend=backend)(llr), TurboDecoder(turbo, backend=backend)(turbo_llr)):
        assert torch.equal(out.message < 0, message == 1) and not out.posterior.isnan().any()
    assert not BCJRDecoder(code, backend=backend)(randn(3, code.n) * math.inf).message.isnan().any()


@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
def test_any_batch_shape(backend, batch):
    turbo = TurboCode(["5"], 4, feedback="7")
    assert ViterbiDecoder(A, backend=backend)(randn(*batch, A.n)).shape == (*batch, 4)
    assert BCJRDecoder(A, backend=backend)(randn(*batch, A.n)).extrinsic.shape == (*batch, A.n)
    assert JointTrellisDecoder(A, algorithm="list", backend=backend)(randn(*batch, A.n, 4)).message.shape == (
        *batch,
        4,
        4,
    )
    assert TurboDecoder(turbo, backend=backend)(randn(*batch, turbo.n)).message.shape == (*batch, 4)


def test_long_frames_agree_across_back_ends_and_chunks(kernels, monkeypatch):
    monkeypatch.setitem(trellis.reference.CHUNK_VALUES, "cpu", 100_000)
    code = ConvolutionalCode(["23", "35"], 500)
    llr = 2 * (1 - 2 * code.encode(random_bits(21, 500))) + 2 * randn(21, code.n)
    assert_close(
        BCJRDecoder(code)(llr).posterior, BCJRDecoder(code)(llr.double()).posterior.float(), atol=2e-4, rtol=0
    )
    assert torch.equal(ViterbiDecoder(code).best(llr, 4)[0], ViterbiDecoder(code).best(llr.double(), 4)[0])
    assert torch.equal(ViterbiDecoder(code)(llr), ViterbiDecoder(code)(llr.double()))


@pytest.mark.parametrize(
    ("decoder", "shape"),
    [
        (BCJRDecoder(A), (A.n,)),
        (JointTrellisDecoder(A, B, algorithm="list", list_size=3), (A.n, 4)),
        (TurboDecoder(TurboCode(["5"], 3, feedback="7"), iterations=2), (17,)),
    ],
)
def test_gradients(decoder, shape):
    beliefs = randn(*shape, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(lambda values: decoder(values).message, beliefs, fast_mode=True)


@pytest.mark.parametrize("size", [1e-3, 30, 1e3, 1e7])
@pytest.mark.parametrize("generators", [["23", "35"], ["5", "7"] * 11, ["5", "7", "3"] * 10])
def test_bcjr_has_no_limit_on_its_llrs(backend, generators, size):
    code = ConvolutionalCode(generators, 9)
    llr, messages = size * randn(19, code.n), all_words(2, code.k)
    expected = marginals(scores_of(as_pairs(llr), code.encode(messages)), messages, 2)
    found = BCJRDecoder(code, backend=backend)(llr).message
    assert_close(found, (expected[..., 0] - expected[..., 1]).float(), rtol=0, atol=2e-6 + 2e-5 * size)


@pytest.mark.parametrize("survivors", [None, 40])
@pytest.mark.parametrize("algorithm", ["exact", "max-log"])
def test_a_trellis_too_large_to_hold_is_decoded_in_segments(backend, algorithm, survivors):
    code = ConvolutionalCode(["2473", "3217"], 150)
    llr = 2 * (1 - 2 * code.encode(random_bits(2, code.k))) + 2 * randn(2, code.n)
    options = {"algorithm": algorithm, "survivors": survivors}
    expected = BCJRDecoder(code, **options)(llr.double()).posterior
    assert_close(
        BCJRDecoder(code, backend=backend, **options)(llr).posterior, expected.float(), atol=2e-4, rtol=0
    )


LARGE = {
    "256 states": ConvolutionalCode(["23", "35"], 270),  # in segments, unless in plain numbers
    "systematic": ConvolutionalCode(["15"], 60, feedback="13"),
    "three outputs": ConvolutionalCode(["15", "17"], 60, False, feedback="13"),
}


@functools.cache
def large_case(code):
    """Frames for floats, for doubles and for neither. The sure ones favour no codeword."""
    sizes = torch.tensor([1e-3, 3, 12, 1e3, 20, 35, 70])[:, None, None]
    beliefs, prior = randn(7, code.n, 4), randn(7, code.k, 4, seed=1)
    beliefs[4:] = torch.eye(4)[beliefs[4:].argmax(-1)]
    beliefs, prior = sizes * beliefs, prior / 9
    beliefs[1, 30, 2] = -math.inf
    return beliefs, prior, JointTrellisDecoder(code)(beliefs.double(), prior=prior.double())


@pytest.mark.parametrize("backend", native.instruction_sets(), indirect=True)
@pytest.mark.parametrize("code", LARGE.values(), ids=LARGE)
def test_a_large_joint_trellis_is_exact_at_any_scale_and_in_any_company(backend, code):
    beliefs, prior, expected = large_case(code)
    decoder = JointTrellisDecoder(code, backend=backend)
    found = decoder(beliefs, prior=prior)
    for frame, size in enumerate(beliefs.amax((1, 2))):
        alone = decoder(beliefs[frame], prior=prior[frame])
        for field in ("extrinsic", "message"):
            own, exact = (getattr(each, field)[frame].clamp(min=-1e6).float() for each in (found, expected))
            assert_close(own, exact, rtol=1e-5, atol=1e-4 + 2e-5 * size.item())
            assert_close(getattr(alone, field).clamp(min=-1e6), own)


@functools.cache
def long_case():
    code = ConvolutionalCode(["53", "75"], 660)
    beliefs = torch.tensor([0.5, 15])[:, None, None] * randn(2, code.n, 4)  # for floats, and for doubles
    return code, beliefs, JointTrellisDecoder(code)(beliefs.double()).extrinsic.float()


@pytest.mark.parametrize("backend", native.instruction_sets(), indirect=True)
def test_plain_numbers_are_held_in_segments_too(backend):
    code, beliefs, expected = long_case()
    found = JointTrellisDecoder(code, backend=backend)(beliefs).extrinsic
    assert_close(found.clamp(min=-1e6), expected.clamp(min=-1e6), rtol=1e-6, atol=1e-4)


@functools.cache
def switching_case(code, frames=800):
    """Beliefs of any strength that favour one pair of words, and then another. Some are erased."""
    users = code.encode(random_bits(4 * frames, code.k)).long().view(2, 2, frames, code.n)
    first, second = users[0] + 2 * users[1]
    cut, size, noise, erased = torch.rand(4, frames, 1, generator=seeded())
    labels = torch.where(torch.arange(code.n) < cut * code.n, first, second)
    beliefs = torch.eye(4)[labels] + noise[..., None] ** 3 * randn(frames, code.n, 4)
    is_heard = torch.rand(frames, code.n, generator=seeded(1)) > erased - 0.5
    size = (7 * size - 1).exp()[..., None]
    beliefs = beliefs * is_heard[..., None] * size
    return beliefs, size, JointTrellisDecoder(code)(beliefs.double())


@pytest.mark.parametrize("backend", native.instruction_sets(), indirect=True)
@pytest.mark.parametrize("code", [ConvolutionalCode(["23", "35"], 3), LARGE["systematic"]], ids=["3", "60"])
def test_no_underflow_reaches_a_result_of_the_joint_trellis(backend, code):
    beliefs, size, expected = switching_case(code)
    decoder, message_alone = JointTrellisDecoder(code, backend=backend), RequestedOutputs(False, False)
    for found, exact in (
        (decoder(beliefs).extrinsic, expected.extrinsic),
        (decoder(beliefs, needs=message_alone).message, expected.message),
    ):
        found, exact = (each.clamp(min=-1e6).float() / (1 + size) for each in (found, exact))
        assert_close(found, exact, rtol=1e-6, atol=1e-5)
