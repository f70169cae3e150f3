"""Other names of an algorithm, the last scale of turbo decoding, and unknown arguments."""

import pytest
import torch
from support import randn, trial
from torch.testing import assert_close

import torchtwr as twr

LDPC = twr.regular_code(48)
CONVOLUTIONAL = twr.ConvolutionalCode(["5", "7"], 8)
TURBO = twr.TurboCode(["5"], 24, feedback="7")
DECODERS = {
    twr.LDPCDecoder: LDPC,
    twr.JointLDPCDecoder: LDPC,
    twr.BCJRDecoder: CONVOLUTIONAL,
    twr.JointTrellisDecoder: CONVOLUTIONAL,
    twr.TurboDecoder: TURBO,
}


@pytest.mark.parametrize(("kind", "code"), [*DECODERS.items(), (twr.ViterbiDecoder, CONVOLUTIONAL)])
def test_an_unknown_argument_is_named_with_the_public_class(kind, code):
    with pytest.raises(TypeError, match=f"^{kind.__name__}.*'unknown'"):
        kind(code, unknown=1)


@pytest.mark.parametrize(("kind", "code"), DECODERS.items())
def test_decoders_take_min_sum_for_max_log(kind, code):
    alias, usual = kind(code, algorithm="min-sum"), kind(code, algorithm="max-log")
    beliefs = randn(3, code.n, *[4] * usual.is_joint)
    assert alias.purpose == usual.purpose
    assert torch.equal(alias(beliefs).message, usual(beliefs).message)


def test_receivers_and_experiments_take_min_sum_for_max_log():
    text = "code = {construction = 'regular', n = 48}\nsweep.ebn0_db = [0]\n"
    text += "curves.a = {algorithm = 'NAME', offset = 0.5}"
    alias, usual = (trial(text.replace("NAME", name)) for name in ("Min-Sum", "max-log"))
    assert alias.fingerprint == usual.fingerprint
    assert twr.Receiver(usual.link, algorithm="min-sum").settings.algorithm == "max-log"


@pytest.mark.parametrize("users", [1, 2])
def test_without_the_last_scale_turbo_equals_a_last_weight_of_one(backend, users):
    options = {"iterations": 3, "algorithm": "max-log", "early_stop": False, "backend": backend}
    beliefs = randn(5, TURBO.n, *[4] * (users - 1))
    weighted = twr.TurboDecoder(*[TURBO] * users, learn_extrinsics=True, **options).requires_grad_(False)
    weighted.extrinsic_weights.fill_(0.75)
    scaled = twr.TurboDecoder(*[TURBO] * users, scale=0.75, **options)(beliefs, return_state=True)
    assert_close(scaled.message, weighted(beliefs).message)

    weighted.extrinsic_weights[-1, 1] = 1
    decoder = twr.TurboDecoder(*[TURBO] * users, scale=0.75, scale_last=False, **options)
    found, expected = decoder(beliefs, return_state=True), weighted(beliefs)
    assert_close(found.message, expected.message)
    assert_close(found.posterior, expected.posterior)
    assert torch.equal(found.state, scaled.state)


def test_a_frame_that_stops_early_is_decided_without_the_last_scale_too():
    decoder = twr.TurboDecoder(TURBO, algorithm="max-log", scale=0.75, scale_last=False)
    llr = 2.5 + 2 * randn(40, TURBO.n)
    found, trace = decoder(llr), decoder(llr, trace=True).trace
    assert len(found.iterations.unique()) > 2
    assert_close(found.message, trace[torch.arange(40), found.iterations - 1])


def test_a_receiver_passes_scale_last_to_a_turbo_decoder_alone():
    text = "code = {type = 'turbo', generators = ['5'], feedback = '7', message_bits = 24}\n"
    text += "sweep.ebn0_db = [0]\ncurves.a = {scale = 0.75, scale_last = false}"
    assert trial(text).receiver.decoding.decoders[0].scale_last is False
    assert "scale_last" not in twr.Receiver(twr.Link(TURBO), scale_last=True).settings.identity()
    with pytest.raises(twr.InputError, match="takes no scale_last"):
        twr.Receiver(twr.Link(LDPC), scale_last=False)
