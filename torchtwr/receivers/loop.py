"""The loop between a detector and a decoder, which every receiver shares."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchtwr.channels.base import Observation
from torchtwr.decoders.beliefs import Decoded
from torchtwr.detectors.base import Detector
from torchtwr.inference import stopping
from torchtwr.receivers.passes import InTurn, Together
from torchtwr.receivers.views import View


@dataclass(frozen=True)
class Received:
    """LLRs of the XOR of the users' bits, or of the one user's bits."""

    history: list[Tensor]  # after each outer iteration: the codeword if it was asked for, else the message
    converged: Tensor  # bool [frames]
    message: Tensor  # [frames, codewords, k]
    codeword: Tensor | None = None  # [frames, codewords, n]
    word_of_b: Tensor | None = None  # likewise, of B's own bits

    @staticmethod
    def joined(parts: list["Received"]) -> "Received":
        """The frames of all parts, in order."""
        history = [torch.cat(stage) for stage in zip(*(part.history for part in parts), strict=True)]
        names = [name for name, value in vars(parts[0]).items() if isinstance(value, Tensor)]
        return Received(
            history, **{name: torch.cat([getattr(part, name) for part in parts]) for name in names}
        )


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

    def forward(
        self, observation: Observation, *, codeword: bool = False, word_of_b: bool = False
    ) -> Received:
        """The XOR codeword is worked out only on request, and B's word only with it."""
        # Without memory the likelihoods are the same in every pass.
        likelihoods = None if self.detector.has_memory else self.detector(observation, self.view.members)
        decoded: Decoded | None = None
        results, history = stopping.Results(), []
        for outer in range(self.outer_iterations):
            goes_on = outer + 1 < self.outer_iterations
            detect = functools.partial(self._detect, observation, likelihoods)
            decoded = self.decoding(detect, observation, decoded, goes_on)
            assert decoded is not None
            message = self.view.xor_llr(decoded.message)
            converged = stopping.is_sure(message) if decoded.converged is None else decoded.converged.all(1)
            values = [converged, message, *([self.view.xor_llr(decoded.posterior)] if codeword else [])]
            values += [self.view.llr_of_b(decoded.posterior)] if codeword and word_of_b else []
            results.update(values, converged if goes_on and self.early_stop else None)
            history.append(results.values[1 + codeword])
            if goes_on and (remaining := results.remaining(outer)) is not None:
                if len(remaining) == 0:
                    break
                observation, decoded = observation.select(remaining), decoded.select(remaining)
                likelihoods = None if likelihoods is None else likelihoods.index_select(0, remaining)
        history += history[-1:] * (self.outer_iterations - len(history))
        return Received(history, *results.values)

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
