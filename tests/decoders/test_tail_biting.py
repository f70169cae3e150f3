import math
import random

import pytest
import torch
from support import all_words, fer, marginals, randn, random_bits, scores_of, trial
from torch.testing import assert_close

import torchtwr as twr
from torchtwr._util.labels import from_llr
from torchtwr.decoders import convolutional

CODES = {
    "feed-forward": twr.ConvolutionalCode(["5", "7"], 7, "tail-biting"),
    "recursive": twr.ConvolutionalCode(["15"], 8, "tail-biting", feedback="13"),
    "punctured": twr.ConvolutionalCode(["15", "17"], 6, "tail-biting", puncture=[[1, 1], [1, 0]]),
    "as long as its memory": twr.ConvolutionalCode(["23", "35", "37"], 4, "tail-biting"),
}
each_code = pytest.mark.parametrize("code", CODES.values(), ids=CODES)


def filtered(bits, octal):
    """Cyclic convolution, with the leftmost bit on the current input."""
    return sum(int(tap) * bits.roll(age, -1) for age, tap in enumerate(f"{int(octal, 8):b}")) % 2


def test_the_words_are_cyclic_convolutions():
    bits = random_bits(20, 40)
    words = twr.ConvolutionalCode(["133", "171", "165"], 40, "tail-biting").encode(bits)
    assert torch.equal(
        words, torch.stack([filtered(bits, each) for each in ("133", "171", "165")], -1).flatten(1)
    )
    systematic, parity = (
        twr.ConvolutionalCode(["15"], 40, "tail-biting", feedback="13").encode(bits).view(20, 40, 2).unbind(2)
    )
    assert torch.equal(systematic, bits) and torch.equal(filtered(parity, "13"), filtered(bits, "15"))


@each_code
@pytest.mark.parametrize("exact", [True, False])
def test_bcjr_equals_enumeration(backend, code, exact):
    llr, prior, messages = 2 * randn(9, code.n), randn(9, code.k, seed=1), all_words(2, code.k)
    words = code.encode(messages)
    scores = scores_of(from_llr(llr), words) + scores_of(from_llr(prior), messages)
    found = twr.BCJRDecoder(code, algorithm="exact" if exact else "max-log", backend=backend)(
        llr, prior=prior
    )
    for beliefs, labels in ((found.message, messages), (found.posterior, words)):
        expected = marginals(scores, labels, 2, exact)
        assert_close(beliefs, (expected[..., 0] - expected[..., 1]).float(), atol=1e-3, rtol=0)


@each_code
def test_list_viterbi_equals_enumeration(backend, code):
    llr, messages = 2 * randn(9, code.n), all_words(2, code.k)
    best = scores_of(from_llr(llr), code.encode(messages)).topk(5)
    found, scores = twr.ViterbiDecoder(code, backend=backend).best(llr, 5)
    assert torch.equal(found, messages[best.indices])
    assert_close(scores, (best.values - best.values[:, :1]).float(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("algorithm", ["exact", "viterbi"])
def test_joint_decoding_equals_enumeration(backend, algorithm):
    a = twr.ConvolutionalCode(["5", "7"], 5, "tail-biting")
    b = twr.ConvolutionalCode(["15"], 5, "tail-biting", feedback="13")
    beliefs, messages = 2 * randn(5, 10, 4), all_words(4, 5)
    scores = scores_of(beliefs, a.encode(messages & 1) + 2 * b.encode(messages >> 1))
    if algorithm == "viterbi":
        scores = scores.masked_fill(scores < scores.amax(1, keepdim=True), -math.inf)
    found = twr.JointTrellisDecoder(a, b, algorithm=algorithm, backend=backend)(beliefs).message
    assert_close(found.exp(), marginals(scores, messages, 4).exp().float(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("algorithm", ["exact", "viterbi"])
def test_wrapping_round_a_longer_frame_is_nearly_exact(backend, monkeypatch, algorithm):
    code = twr.ConvolutionalCode(["15", "17"], 25, "tail-biting")
    bits = random_bits(600, 25)
    llr = 2.5 * (1 - 2 * code.encode(bits)) + 5**0.5 * randn(600, 50)
    wrapped = convolutional.TrellisDecoder([code], algorithm=algorithm, backend=backend)
    monkeypatch.setattr(convolutional, "EXACT_MEMORIES", 100)
    exact = convolutional.TrellisDecoder([code], algorithm=algorithm, backend=backend)
    assert (wrapped.tables.margin, exact.tables.margin) == (24, 0)
    found, expected = (((each(llr).message < 0) != bits).any(1).sum().item() for each in (wrapped, exact))
    assert expected > 30 and found == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("bits", [10, 40])
@pytest.mark.parametrize(
    "curve",
    ["receiver='joint'", "receiver='xor', outer_iterations=2", "receiver='successive', algorithm='viterbi'"],
)
def test_every_receiver_takes_it_at_the_full_rate(bits, curve):
    text = f"code = {{type='convolutional', generators=['5', '7'], message_bits={bits}, "
    text += "terminate='tail-biting'}\n"
    setup = trial(
        text + f"channel.phase_deg = 90\nsweep.ebn0_db = [0]\ncount = 'end-to-end'\ncurves.a = {{{curve}}}"
    )
    assert setup.link.n == 2 * bits and fer(setup, 9, 200) == 0 and fer(setup, -3, 200) > 0.5


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: twr.ConvolutionalCode(["15"], 14, "tail-biting", feedback="13"), "period divides"),
        (lambda: twr.ConvolutionalCode(["133", "171"], 5, "tail-biting"), "needs as many message bits"),
        (
            lambda: twr.TurboCode(["5"], 8, "tail-biting", feedback="7"),
            "terminate must be one of True, False",
        ),
        (
            lambda: twr.JointTrellisDecoder(
                twr.ConvolutionalCode(["5", "7"], 99, "tail-biting"), algorithm="list"
            ),
            "wrapping",
        ),
        (
            lambda: twr.JointTrellisDecoder(
                CODES["feed-forward"], twr.ConvolutionalCode(["5", "7"], 7, False)
            ),
            "or neither",
        ),
    ],
)
def test_what_cannot_work_is_refused(build, cause):
    with pytest.raises(twr.InputError, match=cause):
        build()


def test_a_code_is_refused_exactly_if_two_messages_share_a_word():
    stream, refused = random.Random(0), 0
    for _ in range(600):
        k, memory = stream.randint(3, 9), stream.randint(0, 3)
        masks = [f"{stream.randrange(1 << memory, 2 << memory):o}" for _ in range(stream.randint(2, 3))]
        masks = [mask.replace("10", "12").replace("11", "17") for mask in masks]  # those look like bits
        pattern = [int(stream.random() < 0.8) for _ in range(stream.randint(1, 7))]
        # The register runs through all cyclic sequences, and a recursive code's input is its first output.
        words = torch.stack([filtered(all_words(2, k), mask) for mask in masks], -1)
        sent = torch.tensor(pattern * 27)[: k * len(masks)].bool()
        is_one_to_one = len(set(map(tuple, words.flatten(1)[:, sent].tolist()))) == 2**k
        feedback = masks.pop(0) if stream.random() < 0.5 else None
        try:
            twr.ConvolutionalCode(masks, k, "tail-biting", feedback=feedback, puncture=pattern)
        except twr.InputError as error:
            refused += "not one to one" in str(error)
            assert not is_one_to_one or "period divides" in str(error)
        else:
            assert is_one_to_one
    assert 40 < refused < 200


def test_the_refusal_of_a_long_code_names_the_cause():
    # Both generators are multiples of 1 + D + D², whose period is 3.
    assert twr.ConvolutionalCode(["11", "16"], 100_000, "tail-biting").n == 200_000
    with pytest.raises(twr.InputError, match=r"not one to one.*common factor"):
        twr.ConvolutionalCode(["11", "16"], 99_999, "tail-biting")
    text = "code = {type='convolutional', generators=['5', '7'], message_bits=6000, terminate='tail-biting', "
    with pytest.raises(twr.InputError, match=r"not one to one.*puncturing"):
        trial(text + "puncture=[1, 1, 1, 0]}\nsweep.ebn0_db = [0]")


def test_a_catastrophic_code_is_decoded_from_every_start_or_gets_a_warning():
    code, bits = twr.ConvolutionalCode(["11", "16"], 40, "tail-biting"), random_bits(32, 40)
    llr = 4.0 - 8 * code.encode(bits)
    assert torch.equal(twr.ViterbiDecoder(code)(llr), bits.long())
    assert torch.equal(twr.BCJRDecoder(code)(llr).message < 0, bits.bool())
    with pytest.warns(UserWarning, match="catastrophic"):
        twr.JointTrellisDecoder(twr.ConvolutionalCode(["25", "34"], 40, "tail-biting"))
