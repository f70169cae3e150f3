"""A decoder that leaves out what a receiver will not read gives the rest unchanged."""

import itertools

import pytest
import torch
from support import randn
from torch.testing import assert_close

import torchtwr
from torchtwr.decoders.beliefs import RequestedOutputs
from torchtwr.decoders.convolutional import TrellisDecoder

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
    for needs in map(RequestedOutputs._make, itertools.product([False, True], repeat=3)):
        with torch.inference_mode():
            part = decoder(beliefs, needs=needs).select(torch.arange(5))
        for field in itertools.compress(RequestedOutputs._fields, needs):
            assert_close(getattr(part, field), getattr(whole, field))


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
