"""The loop between a detector and a decoder, which every receiver shares."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchtwr._util.labels import scaled
from torchtwr._util.modules import hooks_of, switched_off
from torchtwr._util.transforms import break_graph, may_be_any
from torchtwr.channels.observation import Observation
from torchtwr.decoders.beliefs import Decoder, DecoderOutput, RequestedOutputs
from torchtwr.decoders.inputs import require_same_device
from torchtwr.detectors.base import Detector, require_observation
from torchtwr.estimators.estimate import Estimate
from torchtwr.modulation.constellations import spun
from torchtwr.modulation.pilots import Pilots
from torchtwr.ops import stopping
from torchtwr.ops.weighting import Weighted, optional_weights, weighted
from torchtwr.receivers import adapters, channel_state, compatibility, convergence
from torchtwr.receivers.mapping import LabelMapping
from torchtwr.receivers.output import ReceiverOutput
from torchtwr.receivers.strategies import Decoding, Detect, ParallelDecoding, SuccessiveCancellation
from torchtwr.specs.link import LinkSpec
from torchtwr.specs.receivers import Learn, ReceiverSettings, Tuning

AnyDetector = Detector | adapters.DetectorAdapter


@dataclass
class Pass:
    """One outer iteration, of the frames that are still in the loop."""

    is_first: bool
    is_last: bool
    estimate: Estimate | None
    likelihoods: Tensor  # of the mapping's classes
    detected: Tensor  # the decoder's input; under successive cancellation, the second decoder's
    decoded: DecoderOutput
    # Each part by itself, on other input: from the decoder's extrinsics to its input, and back.
    detect: Detect
    decode: Callable[[Tensor], DecoderOutput]
    remaining: Tensor | None = None  # the reader may set the indices of the frames that go on


class _Inputs(NamedTuple):
    whole: Observation  # as it was given
    estimate: Estimate | None
    data: Observation  # as the detector gets it
    prepared: list[Tensor]

    def select(self, frames: Tensor) -> "_Inputs":
        data = self.data.select(frames)
        prepared = [each.index_select(0, frames) for each in self.prepared]
        if self.estimate is None:  # then nothing reads the whole frames again
            return _Inputs(data, None, data, prepared)
        return _Inputs(self.whole.select(frames), self.estimate.select(frames), data, prepared)


class ReceiverLoop(Weighted):
    """What a Receiver does with its parts, once it has them."""

    learnable = ("loop",)
    link_spec: LinkSpec  # of the link that it was built for
    settings: ReceiverSettings
    tuning: Tuning | None  # of its baseline, from its training
    senders: int
    outer_iterations: int
    early_stop: bool
    scale: float  # on the extrinsics, where the decoder has none of its own to scale
    pilots: Pilots
    estimator: nn.Module | None
    detector: nn.Module
    mapping: LabelMapping
    decoding: Decoding
    detector_weights: Tensor | None
    decoder_weights: Tensor | None

    @property
    def parts(self) -> list[nn.Module]:
        return [self.detector, *self.decoding.decoders, *([] if self.estimator is None else [self.estimator])]

    @property
    def is_successive(self) -> bool:
        return self.settings.receiver == "successive" and self.senders == 2

    @property
    def traces_codeword(self) -> bool:
        """Whether `trace` is known to give the codeword's positions. Of a user's decoder its length tells."""
        return all(decoder.traits.trace == "codeword" for decoder in self._decoders())

    def _fresh_weights(self, learn: Learn) -> dict[str, Any]:
        """On the extrinsics, by outer iteration and bit level."""
        levels = 1 if self.mapping.whole_symbols else self.mapping.layout.levels
        passes = self.outer_iterations
        return {
            "detector_weights": optional_weights(learn.loop, passes, levels, 1),
            "decoder_weights": optional_weights(learn.loop and passes > 1, passes - 1, levels, 1),
        }

    def forward(
        self,
        observation: Observation,
        *,
        codeword: bool = False,
        word_of_b: bool = False,
        history: bool = False,
    ) -> ReceiverOutput:
        """The keywords ask for the optional fields of the result. B's word needs the codeword too.

        With early_stop, a frame that has converged or settled leaves the loop and keeps its beliefs.
        """
        break_graph("A Receiver's loop holds Python state that a graph cannot")
        reads_every_pass = self.early_stop or history
        evidence = self._evidence
        posterior = codeword or convergence.needs_posterior(evidence)
        needs = RequestedOutputs(posterior, extrinsic=False, labels=self.senders == 1)
        results = stopping.EarlyStop(history)
        stages: list[Tensor] = []
        message = iterations = None
        for step in self.passes(observation, needs, reads_every_pass):
            if step.decoded.iterations is not None:
                of_pass = step.decoded.iterations.float().mean(1)
                iterations = of_pass if iterations is None else iterations + of_pass
            if not (reads_every_pass or step.is_last):
                continue
            fields = self._read(step, evidence, codeword, word_of_b)
            may_stop = self.early_stop and not step.is_last
            stops = _stops(step.decoded, message, fields["message"]) if may_stop else None
            message = fields["message"]
            if iterations is not None:
                fields["iterations"] = iterations
            results.update(list(fields.values()), stops)
            output = dict(zip(fields, results.values, strict=True))
            if history:
                stages.append(output["codeword" if codeword else "message"])
            step.remaining = results.remaining()
            if step.remaining is not None:
                message = message.index_select(0, step.remaining)
                iterations = None if iterations is None else iterations.index_select(0, step.remaining)
        stages += stages[-1:] * (self.outer_iterations - len(stages))
        return ReceiverOutput(stages, **output)

    def trace(self, observation: Observation) -> Tensor:
        """For a loss: XOR LLRs [frames, codewords, iterations, n or k]. No frame stops early."""
        needs = RequestedOutputs(posterior=False, extrinsic=False)
        steps = []
        with switched_off("early_stop", [self]):  # also in a decoder of ours that a user's own holds
            for step in self.passes(observation, needs, trace=True):
                beliefs = step.decoded.trace
                if beliefs is None:
                    beliefs = step.decoded.message.unsqueeze(2)
                llr = self.mapping.xor_llr(beliefs.flatten(2, 3), self._sums_labels)
                steps.append(llr.unflatten(2, beliefs.shape[2:4]))
        return torch.cat(steps, 2)

    def detect(self, observation: Observation) -> Tensor:
        """The detector's log-likelihoods without a prior, [frames, symbols, pairs]."""
        detector = adapters.DetectorAdapter(self.detector, self.mapping)
        return detector(self._inputs(detector, observation).data, None)

    def passes(
        self, observation: Observation, needs: RequestedOutputs, every_pass: bool = True, trace: bool = False
    ) -> Iterator[Pass]:
        """The outer iterations. needs: what the reader takes from the decoder, in every pass or the last."""
        detector = adapters.adapted_detector(self.detector, self.mapping)
        decoders = self._decoders()
        strategy = SuccessiveCancellation if self.is_successive else ParallelDecoding
        # Successive cancellation feeds back decisions, which are of no use to an estimator.
        estimates_again = getattr(self.estimator, "uses_feedback", True) and not self.is_successive
        if hooks_of(self.decoding):
            needs = needs._replace(labels=True)
        inputs = self._inputs(detector, observation)
        decoded: DecoderOutput | None = None
        detected: list[Tensor] = []

        def detect(inputs: _Inputs, outer: int, feedback: Tensor | None) -> Tensor:
            detected[:] = self._detect(detector, inputs, outer, feedback)
            return detected[1]

        def decode(data: Observation, beliefs: Tensor) -> DecoderOutput:
            return strategy(decoders, data, needs, trace)(lambda _: beliefs, None, False)

        for outer in range(self.outer_iterations):
            is_last = outer + 1 == self.outer_iterations
            if decoded is not None and inputs.estimate is not None and estimates_again:
                prior = self.mapping.pair_prior(self.mapping.to_detector(decoded.extrinsic))
                inputs = self._inputs(detector, inputs.whole, prior, inputs.estimate)
            read = needs if every_pass or is_last else needs._replace(posterior=False, message=False)
            detect_now = functools.partial(detect, inputs, outer)
            decoded = self.decoding(
                strategy(decoders, inputs.data, read, trace), detect_now, decoded, not is_last
            )
            decode_now = functools.partial(decode, inputs.data)
            likelihoods, beliefs = detected
            step = Pass(
                outer == 0, is_last, inputs.estimate, likelihoods, beliefs, decoded, detect_now, decode_now
            )
            yield step
            if step.remaining is not None:
                if len(step.remaining) == 0:
                    return
                inputs = inputs.select(step.remaining)
                decoded = decoded.select(step.remaining)

    def _decoders(self) -> list[adapters.AdaptedDecoder]:
        return [adapters.adapted_decoder(each, self.link_spec.code.k) for each in self.decoding.decoders]

    def _inputs(
        self,
        detector: AnyDetector,
        whole: Observation,
        prior: Tensor | None = None,
        last: Estimate | None = None,
    ) -> _Inputs:
        """Checks the input, estimates the channel, drops the pilots, and makes B's spin part of its gains."""
        require_observation(whole)
        require_same_device(whole.samples, self.mapping.members)
        data = whole
        estimate = None
        if self.pilots.known or self.estimator is not None:
            compatibility.require_whole_frames(whole, self.pilots)
            if self.estimator is not None:
                estimator = adapters.adapted_estimator(self.estimator, self.senders)
                estimate = estimator(whole.samples, prior, last)
            data = channel_state.of_data(whole, self.pilots, estimate)
        data.require_gains()
        symbols = self.mapping.layout.symbols
        if isinstance(detector, Detector):
            compatibility.require_samples(data, symbols, detector.extra_samples(data))
        compatibility.require_fitting_observation(data, self.link_spec, symbols, self.senders)
        spin_deg = self.link_spec.spin_deg if self.senders == 2 else 0
        data = detector.checked(data.changed(gains=spun(data.gains, spin_deg, symbols)))
        return _Inputs(whole, estimate, data, detector.prepare(data, self.mapping.members))

    def _detect(
        self, detector: AnyDetector, inputs: _Inputs, outer: int, feedback: Tensor | None
    ) -> list[Tensor]:
        """The likelihoods of the classes, and the decoder's input."""
        mapping = self.mapping
        if feedback is None:
            priors = mapping.first_priors(inputs.data.samples)
        else:
            priors = mapping.to_detector(feedback)
        if priors is not None and outer > 0:
            priors = scaled(weighted(priors, self._by_digit(self.decoder_weights), outer - 1), self.scale)
        prior = mapping.pair_prior(priors) if priors is not None and detector.has_memory else None
        likelihoods = detector.refine(inputs.data, inputs.prepared, mapping.members, prior)
        weights = self._by_digit(self.detector_weights)
        beliefs = mapping.to_decoder(likelihoods, priors, None if weights is None else weights[outer])
        return [likelihoods, scaled(beliefs, self.scale)]

    @property
    def _sums_labels(self) -> bool:
        """The decisions must be those that the decoder checked, and under max-log that is by the maximum."""
        ours = next((part for part in self.decoding.modules() if isinstance(part, Decoder)), None)
        return self.mapping.exact if ours is None else ours.algorithm != "max-log"

    def _by_digit(self, weights: Tensor | None) -> Tensor | None:
        return weights.repeat(1, 2, 1) if weights is not None and self.mapping.separate else weights

    @property
    def _evidence(self) -> convergence.Evidence:
        if any(code.n == code.k for code in (self.link_spec.code, self.link_spec.code_b) if code is not None):
            return None
        feeds_decisions = self.is_successive and self.outer_iterations > 1
        mapping = self.mapping
        is_apart = mapping.q > 2 and mapping.layout.words > 1 and not mapping.whole_symbols
        modules = list(self.decoding.decoders)
        return convergence.evidence_of(
            modules, self._decoders(), feeds_decisions, is_apart or mapping.separate
        )

    def _has_short_cycles(self, decoded: DecoderOutput) -> bool:
        """Detector and decoder then hear their own beliefs back, and grow sure of wrong bits too."""
        if decoded.converged is not None:  # parity checks hold anyway, and a turbo code has an interleaver
            return False
        return self.mapping.separate or not self.mapping.layout.interleaved

    def _read(
        self, step: Pass, evidence: convergence.Evidence, codeword: bool, word_of_b: bool
    ) -> dict[str, Tensor]:
        """The fields of the output."""
        decoded = step.decoded
        exact = self._sums_labels
        if decoded.xor_message is None:
            message = self.mapping.xor_llr(decoded.message, exact)
        else:
            message = decoded.xor_message.flatten(1, 2)
        checked, converged = convergence.verdict(evidence, self.mapping, step.likelihoods, decoded, message)
        is_in_doubt = not step.is_first and self._has_short_cycles(decoded)
        if is_in_doubt and convergence.needs_posterior(evidence) and may_be_any(converged):
            unaided = self.mapping.xor_llr(step.decode(step.detect(None)).message, exact)
            converged = converged & stopping.is_sure(unaided) & (unaided * message > 0).flatten(1).all(1)
        fields = {"checked": checked, "converged": converged, "message": message}
        if codeword:
            fields["codeword"] = self.mapping.xor_llr(decoded.posterior, exact)
        if codeword and word_of_b:
            fields["word_of_b"] = self.mapping.llr_of_b(decoded.posterior, exact)
        return fields | channel_state.summary(step.estimate)


def _stops(decoded: DecoderOutput, earlier: Tensor | None, message: Tensor) -> Tensor:
    """The frames that another pass would not change. earlier: the message of the pass before."""
    if decoded.converged is not None:
        return decoded.converged.all(1)
    is_sure = stopping.is_sure(message)
    return is_sure if earlier is None else is_sure | stopping.has_settled(earlier, message)
