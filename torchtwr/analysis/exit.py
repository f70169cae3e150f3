"""EXIT charts: the extrinsic against the a priori information of detector and decoder, in bits per coded bit.

Beliefs are LLRs [frames, words, n] or log-probabilities [frames, words, n, q], as in the receiver's mapping.
"""

import functools
import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from torch import Tensor, nn

from torchtwr._util.errors import InputError
from torchtwr._util.labels import from_llr, max_normalised, pack, to_llr
from torchtwr.channels.observation import Observation
from torchtwr.decoders.beliefs import EVERYTHING
from torchtwr.receivers.mapping import LabelMapping
from torchtwr.receivers.receiver import Receiver

PRIOR_LEVELS = (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97, 1)
_STRONGEST = 60.0
# A curve gets more points where it rises by more than this between two.
_STEEP, _HALVINGS = 0.08, 3


class Transfer(NamedTuple):
    prior: float
    extrinsic: float


def information(beliefs: Tensor, labels: Tensor) -> float:
    """1 + E log_q p(true label), at the scaling of the beliefs that makes it greatest.

    That is the mutual information if the beliefs are true posteriors up to a scale, and less otherwise.
    """
    log_probs = from_llr(beliefs) if beliefs.shape == labels.shape else max_normalised(beliefs)
    log_probs = log_probs.clamp(min=-1e4).flatten(0, -2).T.contiguous()
    of_truth = float(log_probs.gather(0, labels.reshape(1, -1)).double().mean())

    def loss(scale: float) -> float:
        return float((scale * log_probs).clamp(min=-60).logsumexp(0).double().mean()) - scale * of_truth

    best = minimize_scalar(loss, bounds=(0, 4), method="bounded", options={"xatol": 0.003}).fun
    return max(0.0, 1 - min(best, loss(1)) / math.log(len(log_probs)))


def gaussian_prior(labels: Tensor, q: int, level: float, generator: torch.Generator) -> Tensor:
    """Beliefs that hold `level` bits per bit: the posterior of q orthogonal signals in Gaussian noise.

    For q = 2 these are the usual LLRs of mean μ and variance 2μ. For q = 4 they equal three such LLRs,
    independent and equally strong, about A's bit, B's bit and their XOR.
    """
    informations, strengths = _strength_table(q)
    strength = _STRONGEST if level >= 1 else float(np.interp(level, informations, strengths))
    noise = torch.randn(*labels.shape, q, generator=generator, device=labels.device)
    beliefs = strength * nn.functional.one_hot(labels, q) + math.sqrt(strength) * noise
    return to_llr(beliefs) if q == 2 else max_normalised(beliefs)


@functools.cache
def _strength_table(q: int) -> tuple[np.ndarray, np.ndarray]:
    noise = torch.randn(q, 1 << 13, generator=torch.Generator().manual_seed(0))
    strengths, informations = np.linspace(0, 6, 40) ** 2, []
    for strength in strengths:
        beliefs = math.sqrt(strength) * noise
        beliefs[0] += strength
        informations.append(1 + float(beliefs.log_softmax(0)[0].mean()) / math.log(q))
    return np.maximum.accumulate([0, *informations[1:]]), strengths


def true_labels(mapping: LabelMapping, codewords: Tensor) -> Tensor:
    """The users' words [frames, users, words, n] to what the mapping's decoder sees, [frames, words, n]."""
    if mapping.whole_symbols:
        return pack(torch.cat([mapping.layout.to_symbols(user) for user in codewords.unbind(1)], 2))[:, None]
    if mapping.separate:
        return codewords.flatten(1, 2).long()
    return pack(codewords.movedim(1, -1)) if mapping.q > 2 else codewords.sum(1) % 2


class ExitProbe:
    """Records the extrinsics of a receiver on some frames. The receiver must not stop frames early."""

    def __init__(
        self, receiver: Receiver, observation: Observation, codewords: Tensor, generator: torch.Generator
    ) -> None:
        if receiver.early_stop or receiver.is_successive:
            raise InputError("An EXIT chart needs a receiver that passes extrinsics and does not stop early.")
        self.receiver, self.observation, self.generator = receiver, observation, generator
        self.labels = true_labels(receiver.mapping, codewords)
        # The information out of the detector and then the decoder, in each outer iteration.
        self.trajectory: list[float] = []
        for step in receiver.passes(observation, EVERYTHING):
            self.trajectory += [
                information(each, self.labels) for each in (step.detected, step.decoded.extrinsic)
            ]
        self._last = step

    def detector_curve(self) -> list[Transfer]:
        return self._curve(self._last.detect)

    def decoder_curve(self) -> list[Transfer]:
        return self._curve(lambda prior: self._last.decode(prior).extrinsic)

    def _curve(self, part: Callable[[Tensor], Tensor]) -> list[Transfer]:
        # The same noise at every level keeps the curve smooth.
        state = self.generator.get_state()

        @functools.cache
        def at(level: float) -> Transfer:
            prior = gaussian_prior(
                self.labels, self.receiver.mapping.q, level, self.generator.set_state(state)
            )
            return Transfer(information(prior, self.labels), information(part(prior), self.labels))

        levels = list(PRIOR_LEVELS)
        for _ in range(_HALVINGS):
            steps = [(low, high, at(high).extrinsic - at(low).extrinsic) for low, high in pairwise(levels)]
            levels = sorted(levels + [(low + high) / 2 for low, high, rise in steps if rise > _STEEP])
        return [at(level) for level in levels]
