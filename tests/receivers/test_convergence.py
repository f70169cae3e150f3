"""A frame is converged only if something that was checked vouches for its bits."""

import itertools
import math

import pytest
import torch
from own_parts import Wrapped

import torchtwr as twr
from torchtwr._util.labels import from_llr
from torchtwr.receivers.convergence import fits

CONVOLUTIONAL = twr.ConvolutionalCode(["5", "7"], 60)
TURBO = twr.TurboCode(["15"], 100, feedback="13")
LDPC = twr.regular_code(96)
TURNED = twr.FlatChannel(60)
MULTIPATH = twr.MultipathChannel([0.8, 0.6], [0.6, -0.8j])
CHECKED = {
    "joint": (twr.Link(CONVOLUTIONAL, channel=TURNED), {}),
    "xor": (twr.Link(CONVOLUTIONAL, "qpsk"), {"strategy": "xor"}),
    "max-log": (twr.Link(CONVOLUTIONAL, channel=TURNED), {"algorithm": "max-log"}),
    "parallel": (twr.Link(CONVOLUTIONAL, channel=TURNED), {"strategy": "parallel", "outer_iterations": 3}),
    "successive": (twr.Link(CONVOLUTIONAL, channel=TURNED), {"strategy": "successive"}),
    "all-survivors": (twr.Link(CONVOLUTIONAL, channel=TURNED), {"survivors": 16}),
    "merged": (twr.Link(CONVOLUTIONAL, channel=MULTIPATH), {"detector": "merged"}),
    "mmse": (
        twr.Link(CONVOLUTIONAL, channel=MULTIPATH, interleave=True),
        {"detector": "mmse", "outer_iterations": 3},
    ),
    "tied-users": (twr.Link(CONVOLUTIONAL, "qpsk"), {}),
    "p-scd": (twr.Link(LDPC, channel=TURNED), {"strategy": "parallel"}),
    "turbo": (twr.Link(TURBO, channel=TURNED), {}),
    "turbo-viterbi": (twr.Link(TURBO, channel=TURNED), {"algorithm": "viterbi"}),
    "ldpc": (twr.Link(LDPC, channel=TURNED), {"outer_iterations": 2}),
}
UNCHECKED = {
    "viterbi": (CONVOLUTIONAL, {"algorithm": "viterbi"}),
    "list": (CONVOLUTIONAL, {"algorithm": "list", "list_size": 4}),
    "pruned": (CONVOLUTIONAL, {"survivors": 2}),
    "pruned-turbo": (TURBO, {"survivors": 4}),
    "decision-feedback": (CONVOLUTIONAL, {"strategy": "successive", "outer_iterations": 2}),
    "uncoded": (twr.uncoded(40), {}),
    "own": (LDPC, {"decoder": Wrapped(twr.JointLDPCDecoder(LDPC))}),
}


def drawn(link, db, frames=64):
    return link(frames, db, torch.Generator().manual_seed(0))


def wrong(received, frames):
    return ((received.message < 0) != frames.xor_message).flatten(1).any(1)


@pytest.mark.parametrize("case", CHECKED)
def test_clean_frames_converge_and_those_without_signal_or_with_too_small_an_n0_do_not(case):
    link, options = CHECKED[case]
    receiver = twr.Receiver(link, **options)
    clean = receiver(drawn(link, 14).observation)
    assert clean.converged.all() and clean.checked.all()

    frames = drawn(link, 0)
    heard = frames.observation
    overconfident = receiver(heard.changed(noise_variance=heard.noise_variance / 20))
    is_wrong = wrong(overconfident, frames)
    assert is_wrong.sum() > 30 and not overconfident.converged[is_wrong].any()

    erased = receiver(heard.changed(gains=heard.gains * 0))
    assert erased.checked.all() and not erased.converged.any()


def test_a_loop_at_its_fixed_point_stops_but_has_not_converged():
    link = twr.Link(CONVOLUTIONAL, "16qam", twr.RayleighChannel(), interleave=True)
    received = twr.Receiver(link, "xor", outer_iterations=20)(drawn(link, 3).observation)
    assert received.iterations.mean() < 10 and not received.converged.any()


def test_a_loop_that_hears_its_own_beliefs_back_does_not_vouch_for_them():
    code = twr.ConvolutionalCode(["5", "7"], 200)
    link = twr.Link(code, "qpsk", twr.FlatChannel(86), codewords="per-bit", axis="esn0_db")
    frames = drawn(link, 12, 300)
    received = twr.Receiver(link, outer_iterations=4)(frames.observation)
    is_sure = received.message.abs().flatten(1).amin(1) > 16.2
    is_wrong = wrong(received, frames)
    assert (is_sure & is_wrong).any() and not (received.converged & is_wrong).any()


@pytest.mark.parametrize(
    ("code", "strategy"),
    [(twr.TurboCode(["15"], 400, feedback="13"), "joint"), (twr.regular_code(252, 3, 4), "parallel")],
    ids=["turbo", "ldpc"],
)
def test_two_decoders_that_lock_on_to_one_word_do_not_converge(code, strategy):
    """Near 90° one word of each user lies on each axis, and both are words of the same code."""
    link = twr.Link(code, "qpsk", twr.FlatChannel(86), codewords="per-bit", axis="esn0_db")
    frames = drawn(link, 6, 100)
    receiver = twr.Receiver(link, strategy, iterations=20)
    passes = []
    receiver.decoding.register_forward_hook(lambda _, inputs, decoded: passes.append(decoded))
    received = receiver(frames.observation)
    is_wrong = wrong(received, frames)
    assert (passes[0].converged.all(1) & is_wrong).sum() > 3 and not (received.converged & is_wrong).any()


@pytest.mark.parametrize("case", UNCHECKED)
def test_where_nothing_can_be_checked_the_status_says_so_unless_a_crc_vouches(case):
    code, options = UNCHECKED[case]
    for crc, expected in ((False, ["unchecked"] * 3), (True, ["converged", "crc_failed", "unchecked"])):
        link = twr.Link(code, channel=TURNED, crc=crc)
        receiver = twr.Receiver(link, **options)
        heard = drawn(link, 20, 3).observation
        received = receiver(heard)
        assert not received.converged.any() and not received.checked.any()

        samples = heard.samples.clone()
        samples[1] = samples[1].roll(5)
        samples[2] = heard.gains[2].sum()  # both users send zeros
        known = {"gains": heard.gains, "noise_variance": heard.noise_variance}
        assert twr.decode_samples(receiver, samples, **known).status.tolist() == expected


def test_the_flag_of_ones_own_decoder_counts_but_not_for_llrs_of_zero():
    class Certain(torch.nn.Module):
        def forward(self, llr):
            decoded = twr.LDPCDecoder(LDPC)(llr)
            return type(decoded)(**vars(decoded) | {"converged": torch.ones(llr.shape[:2], dtype=torch.bool)})

    link = twr.Link(LDPC)
    heard = drawn(link, 12, 2).observation
    gains = heard.gains * torch.tensor([1, 0])[:, None, None]
    received = twr.Receiver(link, "xor", decoder=Certain())(heard.changed(gains=gains))
    assert received.converged.tolist() == [True, False]


def test_the_fit_is_the_bound_of_its_docstring():
    """By enumeration: the words that it rejects have under 1e-7 of the probability."""
    llr = torch.tensor([1.0, -3, 6, 9, -14, 20, 25, -40], dtype=torch.float64)
    words = torch.tensor(list(itertools.product([1.0, -1.0], repeat=8)), dtype=torch.float64)
    accepted = fits(from_llr(llr).expand(256, 8, 2), from_llr(1e3 * words)[:, :, None])
    log_probabilities = torch.nn.functional.logsigmoid(words * llr).sum(1)
    assert 0 < log_probabilities[~accepted].exp().sum() < 1e-7
    slack = sum(math.log(math.sqrt(p) + math.sqrt(1 - p)) for p in llr.sigmoid().tolist())
    assert torch.equal(accepted, -log_probabilities / 2 - slack < math.log(1e7))


def test_a_metric_sees_the_flag_in_a_sweep():
    link, options = CHECKED["joint"]
    receiver = twr.Receiver(link, **options)
    metrics = {"share": lambda frames, received: received.converged}
    rows = twr.simulate(link, receiver, [0, 14], frames=16, metrics=metrics)
    assert [row.share for row in rows] == [0, 1]


def test_report_iterations_says_that_it_needs_outer_iterations():
    link = twr.Link(LDPC)
    with pytest.warns(UserWarning, match="report_iterations reports outer iterations"):
        twr.simulate(link, twr.Receiver(link, report_iterations=True), [3], frames=16)
