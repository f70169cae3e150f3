"""The loop between a detector and a decoder, which every receiver shares."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchtwr.channels.base import Observation
from torchtwr.decoders.beliefs import Decoded
from torchtwr.detectors.base import Detector
from torchtwr.receivers.passes import InTurn, Together
from torchtwr.receivers.views import View


@dataclass(frozen=True)
class Received:
    """LLRs of the XOR of the users' bits, or of the one user's bits."""

    message: Tensor  # [frames, codewords, k]
    codeword: Tensor | None  # [frames, codewords, n], if it was asked for
    converged: Tensor  # bool [frames]
    history: list[Tensor]  # after each outer iteration: the codeword if it was asked for, else the message


class Receiver(nn.Module):
    """With early_stop, a frame that has converged leaves the loop and keeps its beliefs."""

    def __init__(
        self,
        detector: Detector,
        view: View,
        decoding: Together | InTurn,
        outer_iterations: int = 1,
        early_stop: bool = True,
    ) -> None:
        super().__init__()
        self.detector, self.view, self.decoding = detector, view, decoding
        self.outer_iterations, self.early_stop = outer_iterations, early_stop

    def forward(self, observation: Observation, *, codeword: bool = False) -> Received:
        # Without memory the likelihoods are the same in every pass.
        likelihoods = None if self.detector.has_memory else self.detector(observation, self.view.members)
        active: Tensor | None = None
        decoded: Decoded | None = None
        results: list[Tensor] = []
        history = []
        for outer in range(self.outer_iterations):
            goes_on = outer + 1 < self.outer_iterations
            detect = functools.partial(self._detect, observation, likelihoods)
            decoded = self.decoding(detect, observation, decoded, goes_on)
            assert decoded is not None
            message = self.view.xor_llr(decoded.message)
            converged = _converged(decoded, message)
            fresh = [converged, message, *([self.view.xor_llr(decoded.posterior)] if codeword else [])]
            if active is not None:
                fresh = [old.index_copy(0, active, new) for old, new in zip(results, fresh, strict=True)]
            results = fresh
            history.append(results[-1])
            if goes_on and self.early_stop and not converged.is_meta:
                remaining = (~converged).nonzero()[:, 0]
                if len(remaining) == 0:
                    break
                if len(remaining) < len(converged):
                    active = remaining if active is None else active[remaining]
                    observation, decoded = observation.select(remaining), decoded.select(remaining)
                    likelihoods = None if likelihoods is None else likelihoods.index_select(0, remaining)
        history += history[-1:] * (self.outer_iterations - len(history))
        return Received(results[1], results[2] if codeword else None, results[0], history)

    def _detect(
        self, observation: Observation, likelihoods: Tensor | None, feedback: Tensor | None
    ) -> Tensor:
        priors = (
            self.view.first_priors(observation.samples)
            if feedback is None
            else self.view.to_detector(feedback)
        )
        if likelihoods is None:
            pair_prior = None if priors is None else self.view.pair_prior(priors)
            likelihoods = self.detector(observation, self.view.members, pair_prior)
        return self.view.to_decoder(likelihoods, priors)


def _converged(decoded: Decoded, message: Tensor) -> Tensor:
    assert decoded.converged is not None
    return torch.all(decoded.converged, 1)
