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

    history: list[Tensor]  # `final` after each outer iteration
    converged: Tensor  # bool [frames]
    message: Tensor  # [frames, codewords, k]
    codeword: Tensor | None = None  # [frames, codewords, n]
    word_of_b: Tensor | None = None  # likewise, of B's own bits

    @property
    def final(self) -> Tensor:
        """The codeword if it was asked for, else the message."""
        return self.message if self.codeword is None else self.codeword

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
        self,
        observation: Observation,
        *,
        codeword: bool = False,
        word_of_b: bool = False,
        history: bool = False,
    ) -> Received:
        """The XOR codeword and the history are worked out only on request, and B's word only with the
        codeword.
        """
        prepared = self.detector.prepare(observation, self.view.members)
        decoded: Decoded | None = None
        results, stages = stopping.Results(), []
        for outer in range(self.outer_iterations):
            goes_on = outer + 1 < self.outer_iterations
            detect = functools.partial(self._detect, observation, prepared)
            decoded = self.decoding(detect, observation, decoded, goes_on)
            assert decoded is not None
            if goes_on and not (self.early_stop or history):
                continue
            values = self._read(decoded, codeword, word_of_b)
            results.update(values, values[0] if goes_on and self.early_stop else None)
            stages += [results.values[1 + codeword]] if history else []
            if goes_on and (remaining := results.remaining(outer)) is not None:
                if len(remaining) == 0:
                    break
                observation, decoded = observation.select(remaining), decoded.select(remaining)
                prepared = [values.index_select(0, remaining) for values in prepared]
        return Received(stages + stages[-1:] * (self.outer_iterations - len(stages)), *results.values)

    def _detect(self, observation: Observation, prepared: list[Tensor], feedback: Tensor | None) -> Tensor:
        view, detector = self.view, self.detector
        priors = view.first_priors(observation.samples) if feedback is None else view.to_detector(feedback)
        pair_prior = view.pair_prior(priors) if priors is not None and detector.has_memory else None
        return view.to_decoder(detector.refine(observation, prepared, view.members, pair_prior), priors)

    def _read(self, decoded: Decoded, codeword: bool, word_of_b: bool) -> list[Tensor]:
        """The fields of Received that follow the history."""
        message = self.view.xor_llr(decoded.message)
        converged = stopping.is_sure(message) if decoded.converged is None else decoded.converged.all(1)
        readers = [self.view.xor_llr, self.view.llr_of_b][: codeword * (1 + word_of_b)]
        return [converged, message, *(read(decoded.posterior) for read in readers)]
