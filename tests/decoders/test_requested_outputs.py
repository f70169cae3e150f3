"""A decoder that leaves out what a receiver will not read gives the rest unchanged."""

import itertools
import math

import pytest
import torch
from support import randn, random_bits, seeded
from torch.testing import assert_close

import torchtwr
from torchtwr._util.labels import pack, xor_of_users
from torchtwr.decoders.beliefs import RequestedOutputs
from torchtwr.decoders.convolutional import TrellisDecoder
from torchtwr.ops import native

LDPC = torchtwr.irregular_code(60, 0.4, {2: 0.5, 3: 0.3, 9: 0.2})
PUNCTURED = torchtwr.LDPCCode(LDPC.parity_checks, punctured=[0, 7])
CONV = torchtwr.ConvolutionalCode(["5", "7"], 9, puncture=[1, 1, 1, 0])
WHOLE = torchtwr.ConvolutionalCode(["5", "7"], 9)
TURBO = torchtwr.TurboCode(["5"], 8, feedback="7", puncture=[1, 1, 0])
DECODERS = {
    "binary": (lambda **options: torchtwr.LDPCDecoder(PUNCTURED, 3, **options), (PUNCTURED.n,)),
    "16 labels": (lambda **options: torchtwr.JointLDPCDecoder(LDPC, 3, **options), (LDPC.n, 16)),
    "bcjr": (lambda **options: torchtwr.JointTrellisDecoder(CONV, **options), (CONV.n, 4)),
    "list": (lambda **options: torchtwr.JointTrellisDecoder(CONV, algorithm="list", **options), (CONV.n, 4)),
    "merged": (lambda **options: TrellisDecoder([WHOLE], channel_memory=1, **options), (WHOLE.n, 4)),
    "turbo list": (lambda **options: torchtwr.TurboDecoder(TURBO, algorithm="list", **options), (TURBO.n,)),
    "turbo": (lambda **options: torchtwr.TurboDecoder(TURBO, TURBO, iterations=2, **options), (TURBO.n, 4)),
}


@pytest.mark.parametrize(("build", "shape"), DECODERS.values(), ids=DECODERS)
def test_what_is_needed_equals_the_whole_result(backend, build, shape):
    decoder, beliefs = build(backend=backend), randn(5, *shape)
    whole = decoder(beliefs)
    assert backend == "torch" or whole.message.is_contiguous()
    for needs in itertools.product([False, True], repeat=3):
        with torch.inference_mode():
            part = decoder(beliefs, needs=RequestedOutputs(*needs)).select(torch.arange(5))
        for field in itertools.compress(RequestedOutputs._fields, needs):
            assert_close(getattr(part, field), getattr(whole, field))


XOR_ALONE = RequestedOutputs(posterior=False, extrinsic=False, labels=False)


@pytest.mark.parametrize("backend", native.instruction_sets(), indirect=True)
@pytest.mark.parametrize("options", [{}, {"schedule": "layered"}, {"scale": 0.9}], ids=str)
@pytest.mark.parametrize("bits", [1, 2, 3, 4])
def test_the_xor_alone_equals_the_sums_over_the_labels(backend, bits, options):
    """From weak beliefs to those that underflow as probabilities, or need the rule without a floor."""
    decoder, q = torchtwr.JointLDPCDecoder(PUNCTURED, 3, backend=backend, **options), 4**bits
    words = PUNCTURED.encode(random_bits(7 * 2 * bits, PUNCTURED.k)).view(7, 2 * bits, -1)
    beliefs = torch.eye(q)[pack(words.transpose(1, 2))] + 0.2 * randn(7, PUNCTURED.n, q)
    beliefs *= torch.tensor([0.1, 3, 6, 6, 6, 50, 1e4])[:, None, None]
    beliefs[3, ::3] *= 40
    beliefs[4, ::3] = beliefs[4, ::3].where(beliefs[4, ::3] > 0, -math.inf)
    labels, xor = decoder(beliefs).message.double(), xor_of_users(torch.arange(q), bits)
    zero, one = (
        torch.stack([labels[..., xor >> bit & 1 == value].logsumexp(-1) for bit in range(bits)], 1)
        for value in (0, 1)
    )
    found = decoder(beliefs, needs=XOR_ALONE).xor_message
    assert_close(found.clamp(-1e9, 1e9), (zero - one).clamp(-1e9, 1e9).float(), rtol=1e-5, atol=5e-5)
    assert torch.equal(decoder(beliefs[3], needs=XOR_ALONE).xor_message, found[3])
    with_extrinsic = decoder(beliefs, needs=XOR_ALONE._replace(extrinsic=True))
    assert torch.equal(with_extrinsic.xor_message, found)
    assert torch.equal(with_extrinsic.extrinsic, decoder(beliefs).extrinsic)


def test_labels_that_have_no_xor_come_whole(backend):
    decoded = torchtwr.JointLDPCDecoder(LDPC, 1, backend=backend)(randn(LDPC.n, 8), needs=XOR_ALONE)
    assert decoded.xor_message is None and decoded.message.shape == (LDPC.k, 8)


@pytest.mark.parametrize("watched", ["decoding", "decoding.decoders.0"])
def test_a_hook_in_a_receiver_sees_the_labels(backend, watched):
    link, seen = torchtwr.Link(LDPC), []
    receiver, heard = torchtwr.Receiver(link, "joint", backend=backend), link(3, 4.0, seeded()).observation
    unwatched = receiver(heard).message
    receiver.get_submodule(watched).register_forward_hook(
        lambda part, given, result: seen.append(result.message.shape)
    )
    assert_close(receiver(heard).message, unwatched, rtol=1e-5, atol=5e-5)
    assert seen == [(3, 1, LDPC.k, 4)]


@pytest.mark.parametrize("q", [4, 16])
def test_the_internal_state_follows_the_frames_that_go_on(backend, q):
    decoder, beliefs = (
        torchtwr.JointLDPCDecoder(LDPC, 1, early_stop=False, backend=backend),
        randn(37, LDPC.n, q),
    )
    whole = torchtwr.JointLDPCDecoder(LDPC, 3, early_stop=False, backend="torch")(beliefs).posterior
    decoded = decoder(beliefs, return_state="internal")
    for remaining in (torch.arange(36, 0, -2), torch.tensor([1, 2, 17])):
        beliefs, whole = beliefs[remaining], whole[remaining]
        decoded = decoder(beliefs, decoded.select(remaining).state, return_state="internal")
    assert_close(decoded.posterior, whole, atol=1e-4, rtol=0)
