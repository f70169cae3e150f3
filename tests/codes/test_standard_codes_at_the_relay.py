"""The standard codes through every receiver."""

import functools

import pytest
import torch
from support import seeded

from torchtwr import FlatChannel, Link, Observation, Receiver, simulate, standard_code
from torchtwr.specs.receivers import STRATEGIES

built = functools.cache(standard_code)
# 5G with unsent core parity, with base graph 1, and with repetition.
SHORT_CODES = [
    ("5g-nr", 70, 60),
    ("5g-nr", 400, 300),
    ("5g-nr", 130, 12),
    ("lte-turbo", 132, 40),
    ("bch", 31, 21),
]


def link_of(sizes, modulation, phase_deg=45):
    codewords = "per-bit" if modulation == "qpsk" else "one"
    return Link(built(*sizes), modulation, FlatChannel(phase_deg=phase_deg), codewords=codewords)


@pytest.mark.parametrize("chosen_backend", ["torch", "auto"])
@pytest.mark.parametrize("modulation", ["bpsk", "qpsk"])
@pytest.mark.parametrize("sizes", SHORT_CODES, ids=str)
def test_every_receiver_fills_an_erasure(sizes, modulation, chosen_backend):
    link = link_of(sizes, modulation)
    frames = link(4, 25, seeded())
    # One symbol is erased, so that deciding symbol by symbol is not enough.
    kept = torch.arange(link.n) != link.n // 2
    heard = Observation(frames.observation.samples * kept, frames.observation.gains * kept, 0.1)
    for strategy in STRATEGIES:
        receiver = Receiver(link, strategy, iterations=4, outer_iterations=2, backend=chosen_backend)
        received = receiver(heard, codeword=True)
        assert torch.equal(received.message < 0, frames.xor_message.bool()), strategy
        assert torch.equal(received.codeword < 0, frames.xor_codeword.bool()), strategy


@pytest.mark.parametrize("count", ["codeword", "end-to-end"])
@pytest.mark.parametrize("sizes", [SHORT_CODES[0], *SHORT_CODES[3:]], ids=str)
def test_every_count_works(sizes, count):
    link = link_of(sizes, "qpsk")
    receivers = {strategy: Receiver(link, strategy, iterations=4) for strategy in STRATEGIES}
    rows = simulate(link, receivers, [-10, 25], frames=8, count=count)
    assert [row.fer for row in rows] == [1, 0] * len(STRATEGIES)


@pytest.mark.parametrize(("strategy", "n"), list(zip(STRATEGIES, [3576, 5364, 7152, 10728], strict=True)))
def test_each_ccsds_rate_decodes_at_the_relay(strategy, n):
    link = link_of(("ccsds-turbo", n), "bpsk")
    frames = link(1, 8, seeded())
    received = Receiver(link, strategy, iterations=3)(frames.observation, codeword=True)
    assert torch.equal(received.message < 0, frames.xor_message.bool())
    assert torch.equal(received.codeword < 0, frames.xor_codeword.bool())


@pytest.mark.parametrize("phase_deg", [0, 45])
def test_joint_decoding_stops_only_once_the_punctured_bits_are_known(backend, phase_deg):
    link = link_of(("5g-nr", 120, 60), "bpsk", phase_deg)
    frames = link(100, 2.5, seeded())
    stopped, whole = (
        Receiver(link, iterations=15, early_stop=early_stop, backend=backend)(frames.observation)
        for early_stop in (True, False)
    )
    wrong, wrong_anyway = (
        ((each.message < 0) != frames.xor_message).any(2)[:, 0] for each in (stopped, whole)
    )
    assert 5 < wrong.sum() < 70 and not (wrong & ~wrong_anyway).any()
    assert stopped.converged.sum() > 25 and not (stopped.converged & wrong).any()
