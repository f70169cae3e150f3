"""The loop between a detector and a decoder, which every receiver shares."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchtwr.algorithms import stopping
from torchtwr.algorithms.weighting import optional_weights, weighted
from torchtwr.channels.base import Observation
from torchtwr.decoders.beliefs import Decoded, RequestedOutputs
from torchtwr.detectors.base import Detector
from torchtwr.receivers.mapping import LabelMapping
from torchtwr.receivers.passes import ParallelDecoding, SuccessiveCancellation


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
        view: LabelMapping,
        decoding: ParallelDecoding | SuccessiveCancellation,
        outer_iterations: int = 1,
        early_stop: bool = True,
        learn: bool = False,
    ) -> None:
        super().__init__()
        self.detector, self.view, self.decoding = detector, view, decoding
        self.outer_iterations, self.early_stop = outer_iterations, early_stop
        # On the extrinsics, by outer iteration and bit level.
        levels = 1 if view.whole_symbols else view.layout.levels
        self.detector_weights = optional_weights(learn, outer_iterations, levels, 1)
        self.decoder_weights = optional_weights(
            learn and outer_iterations > 1, outer_iterations - 1, levels, 1
        )
        self.identity: dict[str, str] = {}  # what a file of its weights says it is for

    def forward(
        self,
        observation: Observation,
        *,
        codeword: bool = False,
        word_of_b: bool = False,
        history: bool = False,
    ) -> Received:
        """The keywords ask for the optional fields of the result. B's word needs the codeword too."""
        prepared = self.detector.prepare(observation, self.view.members)
        decoded: Decoded | None = None
        message: Tensor | None = None
        results, stages = stopping.EarlyStop(history), []
        for outer in range(self.outer_iterations):
            goes_on = outer + 1 < self.outer_iterations
            detect = functools.partial(self._detect, observation, prepared, outer)
            is_read = self.early_stop or history or not goes_on
            needs = RequestedOutputs(posterior=is_read and codeword, extrinsic=False, message=is_read)
            decoded = self.decoding(detect, observation, decoded, goes_on, needs)
            assert decoded is not None
            if not is_read:
                continue
            values = self._read(decoded, message, codeword, word_of_b)
            message = values[1]
            results.update(values, values[0] if goes_on and self.early_stop else None)
            stages += [results.values[1 + codeword]] if history else []
            if goes_on and (remaining := results.remaining(outer)) is not None:
                if len(remaining) == 0:
                    break
                observation, decoded = observation.select(remaining), decoded.select(remaining)
                message, *prepared = (each.index_select(0, remaining) for each in (message, *prepared))
        return Received(stages + stages[-1:] * (self.outer_iterations - len(stages)), *results.values)

    def trace(self, observation: Observation) -> Tensor:
        """For a loss: XOR LLRs [frames, codewords, iterations, positions], through all passes.

        The positions are the codeword's for LDPC codes, and else the message's.
        """
        prepared, decoded, steps = self.detector.prepare(observation, self.view.members), None, []
        for outer in range(self.outer_iterations):
            detect = functools.partial(self._detect, observation, prepared, outer)
            decoded = self.decoding(
                detect, observation, decoded, outer + 1 < self.outer_iterations, trace=True
            )
            beliefs = decoded.message.unsqueeze(2) if decoded.trace is None else decoded.trace
            steps.append(self.view.xor_llr(beliefs.flatten(2, 3)).unflatten(2, beliefs.shape[2:4]))
        return torch.cat(steps, 2)

    def _detect(
        self, observation: Observation, prepared: list[Tensor], outer: int, feedback: Tensor | None
    ) -> Tensor:
        view, detector = self.view, self.detector
        priors = view.first_priors(observation.samples) if feedback is None else view.to_detector(feedback)
        if priors is not None and outer > 0:
            priors = weighted(priors, self._by_digit(self.decoder_weights), outer - 1)
        pair_prior = view.pair_prior(priors) if priors is not None and detector.has_memory else None
        likelihoods = detector.refine(observation, prepared, view.members, pair_prior)
        weights = self._by_digit(self.detector_weights)
        return view.to_decoder(likelihoods, priors, None if weights is None else weights[outer])

    def _by_digit(self, weights: Tensor | None) -> Tensor | None:
        return weights.repeat(1, 2, 1) if weights is not None and self.view.separate else weights

    def _read(
        self, decoded: Decoded, earlier: Tensor | None, codeword: bool, word_of_b: bool
    ) -> list[Tensor]:
        """The fields of Received that follow the history. earlier: the message of the pass before."""
        message = self.view.xor_llr(decoded.message)
        converged = stopping.is_sure(message) if decoded.converged is None else decoded.converged.all(1)
        if decoded.converged is None and earlier is not None:
            converged = converged | stopping.has_settled(earlier, message)
        readers = [self.view.xor_llr, self.view.llr_of_b][: codeword * (1 + word_of_b)]
        return [converged, message, *(read(decoded.posterior) for read in readers)]
