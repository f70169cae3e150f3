"""What the samples say of the gains when the symbols are uncertain: the E step of channel estimation."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtwr.ops import native
from torchtwr.ops.demapping import squared_magnitude
from torchtwr.ops.op import Op


class Alphabet(NamedTuple):
    """What two users may send at each symbol of a frame."""

    pairs: Tensor  # each user's point in each pair, complex [2, pairs]
    turns: Tensor  # B's spin, complex [symbols]
    known: Tensor  # real [symbols, 2]: the known symbols, and 0 for the data
    prior_rows: Tensor  # [symbols]: each one's place among the data


class Expected(NamedTuple):
    """Over the pairs, given the sample y. A user's signal is s and the other's s'. All but the first are
    means over the frame."""

    slopes: Tensor  # of the log-likelihood in the user's phase, [frames, 2, symbols]
    matches: Tensor  # s (y - s')*, complex [frames, 2]
    energies: Tensor  # |s|², [frames, 2]
    residual: Tensor  # |y - s - s'|², [frames]


class ExpectCall(NamedTuple):
    samples: Tensor
    gains: Tensor
    variances: Tensor
    prior: Tensor | None
    alphabet: Alphabet


def expect(
    samples: Tensor, gains: Tensor, variances: Tensor, prior: Tensor | None, alphabet: Alphabet, backend: str
) -> Expected:
    """samples: complex [frames, symbols]. gains: complex [frames, 2, symbols or 1].
    variances: [frames, symbols or 1]. prior: log-probabilities [frames, data symbols, pairs].

    A pair's log-likelihood is linear in eight statistics of its points. So one product with their table gives
    the likelihoods of all pairs, and a second the expected statistics.
    """
    return EXPECT(ExpectCall(samples, gains, variances, prior, alphabet), backend)


def _native(call: ExpectCall) -> Expected:
    samples, gains, variances, prior, alphabet = call
    slopes = native.empty(len(samples), 2, samples.shape[1])
    means = native.empty(len(samples), 7)
    tables = alphabet.prior_rows, _statistics(*alphabet.pairs), alphabet.known
    native.launch("expect", samples, gains, variances, alphabet.turns, prior, *tables, slopes, means)
    return Expected(slopes, torch.complex(means[:, 0:4:2], means[:, 1:4:2]), means[:, 4:6], means[:, 6])


def _reference(call: ExpectCall) -> Expected:
    samples, gains, variances, prior, alphabet = call
    table = _statistics(*alphabet.pairs)
    a, b = torch.broadcast_tensors(gains[:, 0], gains[:, 1] * alphabet.turns)
    factors = torch.stack([a * samples.conj(), b * samples.conj(), -a * b.conj()], 1)
    powers = squared_magnitude(torch.stack([a, b], 1))
    scale = 2 / variances[:, None]
    weights = torch.cat([torch.stack([factors.real, -factors.imag], 2).flatten(1, 2), powers / -2], 1) * scale
    # TF32 and autocast leave float64 alone.
    logits = (table.T.double() @ weights.double()).to(table.dtype)
    logits = logits if prior is None else logits + prior.index_select(1, alphabet.prior_rows).mT
    means = (table.double() @ logits.softmax(1).double()).to(table.dtype)
    means = torch.where(alphabet.known[:, 0] != 0, _statistics(*alphabet.known.T.to(samples.dtype)), means)

    of_a, of_b, both = (factors * torch.complex(means[:, 0:6:2], means[:, 1:6:2])).unbind(1)
    matches = torch.stack([of_a + both, of_b + both.conj()], 1)
    energies = powers * means[:, 6:]
    residuals = squared_magnitude(samples) + energies.sum(1) - 2 * (of_a + of_b + both).real
    return Expected(matches.imag * -scale, matches.mean(2), energies.mean(2), residuals.mean(1))


def _statistics(a: Tensor, b: Tensor) -> Tensor:
    parts = [part for each in (a, b, a * b.conj()) for part in (each.real, each.imag)]
    return torch.stack([*parts, squared_magnitude(a), squared_magnitude(b)])


EXPECT = Op(_reference, native.Kernel(_native))
