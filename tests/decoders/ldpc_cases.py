"""What the tests of the LDPC decoders share."""

import math

import torch
from support import all_words, randn, random_bits

import torchtwr
from torchtwr import JointLDPCDecoder, LDPCDecoder

CODE = torchtwr.irregular_code(120, 0.4, {2: 0.48, 3: 0.34, 6: 0.18})
SCHEDULES = ["flooding", "layered"]


def label_words(matrix, q):
    binary = all_words(2, matrix.shape[1])
    binary = binary[(binary @ torch.tensor(matrix).T % 2 == 0).all(1)]
    words = binary
    for _ in range(int(math.log2(q)) - 1):
        words = (2 * words[:, None] + binary).flatten(0, 1)
    return words


def noisy_beliefs(code, q, frames, strength, seed=0):
    """Beliefs about random codewords, and the labels sent. q = 1 gives LLRs."""
    bits = code.encode(random_bits(frames, max(1, q.bit_length() - 1), code.k, seed=seed))
    labels = (bits << torch.arange(bits.shape[1])[:, None]).sum(1)
    if q == 1:
        return strength * (1 - 2 * labels) + (2 * strength) ** 0.5 * randn(frames, code.n), labels
    return strength * torch.eye(q)[labels] + strength**0.5 * randn(frames, code.n, q), labels


def decoder_for(q, *arguments, **options):
    return (LDPCDecoder if q == 1 else JointLDPCDecoder)(*arguments, **options)


def decisions(beliefs, q):
    return (beliefs < 0).long() if q == 1 else beliefs.argmax(-1)
