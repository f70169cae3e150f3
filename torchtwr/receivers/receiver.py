"""The loop between a detector and a decoder, which every receiver shares."""

import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchtwr._util.errors import InputError, naming, require_choice, require_type
from torchtwr._util.labels import scaled
from torchtwr._util.modules import own_copy
from torchtwr.channels.observation import Observation
from torchtwr.codes.ldpc import LDPCCode
from torchtwr.decoders.beliefs import Decoder, DecoderOutput, RequestedOutputs, require_same_device
from torchtwr.decoders.ldpc import JointLDPCDecoder, LDPCDecoder
from torchtwr.detectors.base import Detector, require_observation
from torchtwr.estimators.estimate import Estimate
from torchtwr.link.link import Link
from torchtwr.modulation.constellations import spun
from torchtwr.ops import stopping
from torchtwr.ops.demapping import marginalise
from torchtwr.ops.native import BACKENDS
from torchtwr.ops.sum_product.graph import CheckRule
from torchtwr.ops.weighting import Weighted, learned_by, optional_weights, weighted
from torchtwr.receivers import channel_state, compatibility
from torchtwr.receivers.adapters import has_our_forward, own_likelihoods
from torchtwr.receivers.defaults import DefaultParts, implied_options, nearest_estimator
from torchtwr.receivers.output import ReceiverOutput
from torchtwr.receivers.strategies import ParallelDecoding, SuccessiveCancellation
from torchtwr.specs.combinations import receiver_problems, refuse
from torchtwr.specs.receivers import STRATEGIES, Learn, ReceiverSettings, Tuning

_NEEDED_TO_LEARN = {
    "tanner": "an LDPC code",
    "turbo": "a turbo code",
    "branches": "a decoder or detector on a trellis",
    "mmse": 'detector = "mmse"',
}


class _Inputs(NamedTuple):
    """The loop's inputs, for the frames that have not converged yet."""

    whole: Observation  # as it was given
    estimate: Estimate | None
    data: Observation  # as the detector gets it
    prepared: list[Tensor]

    def select(self, frames: Tensor) -> "_Inputs":
        data, prepared = self.data.select(frames), [each.index_select(0, frames) for each in self.prepared]
        if self.estimate is None:  # then nothing reads the whole frames again
            return _Inputs(data, None, data, prepared)
        return _Inputs(self.whole.select(frames), self.estimate.select(frames), data, prepared)


class Receiver(Weighted):
    """From the relay's samples to LLRs of the XOR of the users' messages.

    Args:
        strategy: decode both users' bits as one label ("joint"), their XOR ("xor"), or each user, in
            "parallel" or with "successive" cancellation.
        detector: any module from an Observation and a prior to [frames, symbols, pairs]; "neural"; or for
            multipath "bcjr", "merged" or "mmse". By default the exact one of the link's channel.
        decoder: any module from beliefs to an object with `message`, and `extrinsic` if there is feedback; or
            one for each user. By default that of the link's code.
        estimator: "genie", which reads the observation's gains and N0; "pilots"; "code-aided"; or any module
            with forward(samples, prior=None, last=None) that gives an Estimate.
        outer_iterations: passes of detector and decoder.
        learn: which parts get weights, such as {"tanner": "per-iteration", "loop": True}.
        check_rule: as for LDPCDecoder.
        senders: 1 gives the receiver of a user who hears the relay's broadcast.
        options: of the default parts, such as iterations, schedule, algorithm, early_stop and weights.

    >>> import torch
    >>> from torchtwr import FlatChannel, Link, Receiver, regular_code
    >>> link = Link(regular_code(96), "qpsk", FlatChannel(phase_deg=45))
    >>> frames = link(8, 12.0)
    >>> llr = Receiver(link, "xor", iterations=20)(frames.observation).message
    >>> torch.equal(llr < 0, frames.xor_message.bool())
    True
    """

    learnable = ("loop",)
    detector_weights: Tensor | None
    decoder_weights: Tensor | None

    def __init__(
        self,
        link: Link,
        strategy: str = "joint",
        *,
        detector: nn.Module | str | None = None,
        decoder: nn.Module | Sequence[nn.Module] | None = None,
        estimator: nn.Module | str = "genie",
        outer_iterations: int = 1,
        learn: Mapping[str, Any] | Learn | None = None,
        check_rule: CheckRule | None = None,
        backend: str = "auto",
        senders: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        require_type("link", link, Link)
        require_choice("strategy", strategy, STRATEGIES)
        require_choice("backend", backend, BACKENDS)
        require_choice("senders", senders, (None, 1, link.users))
        if "receiver" in options:
            raise InputError(f"The strategy is the second argument: Receiver(link, {options['receiver']!r}).")
        if isinstance(detector, str):
            options["detector"], detector = detector, None
        if isinstance(estimator, str):
            options["estimator"] = estimator
        else:
            compatibility.require_forward("estimator", estimator, "samples, prior=None, last=None")
            compatibility.require_fitting_estimator(estimator, link)
        if isinstance(options.get("weights"), os.PathLike):
            options["weights"] = os.fspath(options["weights"])
        decoders = compatibility.given_decoders(detector, decoder, check_rule, options)
        options = implied_options(link, detector, decoders) | options
        settings = ReceiverSettings.checked(receiver=strategy, outer_iterations=outer_iterations, **options)
        settings = settings if isinstance(estimator, str) else nearest_estimator(link, settings, estimator)
        self.settings = settings
        self.backend, self.senders = backend, senders or link.users
        refuse(receiver_problems(link.outline, settings))

        defaults = DefaultParts(link, settings, self.senders, backend)
        self.detector = defaults.detector().to(link.device) if detector is None else detector
        self.pilots = own_copy(link.pilots)
        self.estimator = defaults.estimator() if isinstance(estimator, str) else estimator
        self.mapping = defaults.mapping().to(link.device)
        codes, q = defaults.codes_of_decoders(), self.mapping.q
        decoders = decoders or [defaults.decoder(each, q, check_rule).to(link.device) for each in codes]
        is_successive = strategy == "successive" and self.senders == 2
        self.decoding = (SuccessiveCancellation if is_successive else ParallelDecoding)(
            decoders, link.codes[0].k
        )
        compatibility.require_fitting_decoders(decoders, codes, q)
        compatibility.require_fitting_detector(self.detector, link, self.senders)

        # Hard decision feedback gives large LLRs even in a wrong frame: only parity shows convergence.
        sees_convergence = not is_successive or all(isinstance(code, LDPCCode) for code in link.codes)
        self.outer_iterations = settings.outer_iterations
        self.early_stop = settings.early_stop and sees_convergence
        # The other codes have extrinsics within the decoder, which takes the scale itself.
        self.scale = settings.scale if link.code_types[0] in ("convolutional", "uncoded") else 1.0
        self.transmission = link.transmission
        self.purpose = compatibility.purpose(
            link, settings, q
        )  # what a file of its weights says they are for
        self.tuning: Tuning | None = None  # of its baseline, from its training
        self.reset_weights(Learn())
        if learn is not None:
            self.add_weights(learn)
        if settings.weights is not None:
            from torchtwr.receivers.weights import load_weights

            load_weights(self, settings.weights)

    @property
    def parts(self) -> list[nn.Module]:
        return [self.detector, *self.decoding.decoders, *([] if self.estimator is None else [self.estimator])]

    def add_weights(self, learn: Mapping[str, Any] | Learn) -> None:
        """Gives fresh weights to those of our parts that have none."""
        if not isinstance(learn, Learn):
            require_type("learn", learn, Mapping, 'Write it like {"tanner": "per-iteration"}.')
            with naming("learn"):
                learn = Learn.checked(**learn)
        for part in (self, *self.parts):
            if isinstance(part, Weighted) and part.learn == Learn():
                part.reset_weights(learn)
        for key, need in _NEEDED_TO_LEARN.items():
            if getattr(learn, key) and not getattr(learned_by(self), key):
                raise InputError(f"The weights learn.{key} need {need}, which this receiver does not have.")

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

        With early_stop, a frame that has converged leaves the loop and keeps its beliefs.
        """
        inputs = self._inputs(observation)
        decoded: DecoderOutput | None = None
        message: Tensor | None = None
        results, stages = stopping.EarlyStop(history), []
        is_watched = any(part._forward_hooks for part in (self.decoding, *self.decoding.decoders))
        reads_labels = self.senders == 1 or is_watched or bool(nn.modules.module._global_forward_hooks)
        for outer in range(self.outer_iterations):
            has_next_pass = outer + 1 < self.outer_iterations
            inputs = self._re_estimated(inputs, decoded)
            detect = functools.partial(self._detect, inputs, outer)
            is_read = self.early_stop or history or not has_next_pass
            needs = RequestedOutputs(
                posterior=is_read and codeword, extrinsic=False, message=is_read, labels=reads_labels
            )
            decoded = self.decoding(detect, inputs.data, decoded, has_next_pass, needs)
            assert decoded is not None
            if not is_read:
                continue
            fields = self._read(decoded, message, codeword, word_of_b) | channel_state.summary(
                inputs.estimate
            )
            message = fields["message"]
            results.update(
                list(fields.values()), fields["converged"] if has_next_pass and self.early_stop else None
            )
            stages += [results.values[1 + codeword]] if history else []
            if has_next_pass and (remaining := results.remaining()) is not None:
                if len(remaining) == 0:
                    break
                inputs, decoded = inputs.select(remaining), decoded.select(remaining)
                message = message.index_select(0, remaining)
        stages += stages[-1:] * (self.outer_iterations - len(stages))
        return ReceiverOutput(stages, **dict(zip(fields, results.values, strict=True)))

    @property
    def traces_codeword(self) -> bool:
        """Whether `trace` gives the codeword's positions, as with our LDPC decoders, or the message's."""
        decoders = self.decoding.decoders
        return self.decoding.iterative and all(
            isinstance(each, LDPCDecoder | JointLDPCDecoder) for each in decoders
        )

    def trace(self, observation: Observation) -> Tensor:
        """For a loss: XOR LLRs [frames, codewords, iterations, positions], through all passes."""
        inputs, decoded, steps = self._inputs(observation), None, []
        for outer in range(self.outer_iterations):
            inputs = self._re_estimated(inputs, decoded)
            detect = functools.partial(self._detect, inputs, outer)
            has_next_pass = outer + 1 < self.outer_iterations
            needs = RequestedOutputs(posterior=False, extrinsic=False)
            decoded = self.decoding(detect, inputs.data, decoded, has_next_pass, needs, trace=True)
            beliefs = decoded.message.unsqueeze(2) if decoded.trace is None else decoded.trace
            steps.append(
                self.mapping.xor_llr(beliefs.flatten(2, 3), self._sums_labels).unflatten(
                    2, beliefs.shape[2:4]
                )
            )
        return torch.cat(steps, 2)

    def _can_prepare(self) -> bool:
        """Whether the detector's `forward` is known to be no more than `prepare` and `refine`."""
        detector = self.detector
        is_watched = detector._forward_hooks or detector._forward_pre_hooks
        return isinstance(detector, Detector) and has_our_forward(detector) and not is_watched

    def detect(self, observation: Observation) -> Tensor:
        """The detector's log-likelihoods without a prior, [frames, symbols, pairs]."""
        sizes = self.mapping.layout.symbols, self.mapping.members.numel()
        return own_likelihoods(self.detector, self._inputs(observation, prepare=False).data, None, *sizes)

    def _inputs(
        self,
        whole: Observation,
        prior: Tensor | None = None,
        last: Estimate | None = None,
        prepare: bool = True,
    ) -> _Inputs:
        """Checks the input, estimates the channel, drops the pilots, and makes B's spin part of its gains."""
        require_observation(whole)
        require_same_device(whole.samples, self.mapping.members)
        data, estimate = whole, None
        if self.pilots.known or self.estimator is not None:
            compatibility.require_whole_frames(whole, self.pilots)
            if self.estimator is not None:
                estimate = channel_state.checked_estimate(
                    self.estimator, whole.samples, prior, last, self.senders
                )
            data = channel_state.of_data(whole, self.pilots, estimate)
        data.require_gains()
        compatibility.require_fitting_observation(data, self.detector, self.transmission, self.senders)
        spin_deg = self.transmission["spin_deg"] if self.senders == 2 else 0
        data = data.changed(gains=spun(data.gains, spin_deg, self.mapping.layout.symbols))
        if not (prepare and isinstance(self.detector, Detector) and self._can_prepare()):
            return _Inputs(whole, estimate, data, [])
        data = self.detector.checked(data)
        return _Inputs(whole, estimate, data, self.detector.prepare(data, self.mapping.members))

    def _re_estimated(self, inputs: _Inputs, decoded: DecoderOutput | None) -> _Inputs:
        """Gives the decoder's extrinsics to an estimator that takes them."""
        takes_them = inputs.estimate is not None and getattr(self.estimator, "uses_feedback", True)
        if decoded is None or not takes_them or isinstance(self.decoding, SuccessiveCancellation):
            return inputs
        prior = self.mapping.pair_prior(self.mapping.to_detector(decoded.extrinsic))
        return self._inputs(inputs.whole, prior, inputs.estimate)

    def _detect(self, inputs: _Inputs, outer: int, feedback: Tensor | None) -> Tensor:
        observation, prepared = inputs.data, inputs.prepared
        mapping, detector = self.mapping, self.detector
        priors = (
            mapping.first_priors(observation.samples) if feedback is None else mapping.to_detector(feedback)
        )
        if priors is not None and outer > 0:
            priors = scaled(weighted(priors, self._by_digit(self.decoder_weights), outer - 1), self.scale)
        if isinstance(detector, Detector) and self._can_prepare():
            prior = mapping.pair_prior(priors) if priors is not None and detector.has_memory else None
            likelihoods = detector.refine(observation, prepared, mapping.members, prior)
        else:
            prior = None if priors is None else mapping.pair_prior(priors)
            pairs = own_likelihoods(
                detector, observation, prior, mapping.layout.symbols, mapping.members.numel()
            )
            likelihoods = marginalise(pairs, mapping.members, exact=mapping.exact, backend=self.backend)
        weights = self._by_digit(self.detector_weights)
        return scaled(
            mapping.to_decoder(likelihoods, priors, None if weights is None else weights[outer]), self.scale
        )

    @property
    def _sums_labels(self) -> bool:
        """The decisions must be those that the decoder checked, and under max-log that is by the maximum."""
        ours = next((part for part in self.decoding.modules() if isinstance(part, Decoder)), None)
        return self.mapping.exact if ours is None else ours.purpose["algorithm"] != "max-log"

    def _by_digit(self, weights: Tensor | None) -> Tensor | None:
        return weights.repeat(1, 2, 1) if weights is not None and self.mapping.separate else weights

    def _read(
        self, decoded: DecoderOutput, earlier: Tensor | None, codeword: bool, word_of_b: bool
    ) -> dict[str, Tensor]:
        """The decoder's fields of ReceiverOutput. earlier: the message of the pass before."""
        exact = self._sums_labels
        of_xor = decoded.xor_message
        message = self.mapping.xor_llr(decoded.message, exact) if of_xor is None else of_xor.flatten(1, 2)
        converged = stopping.is_sure(message) if decoded.converged is None else decoded.converged.all(1)
        if decoded.converged is None and earlier is not None:
            converged = converged | stopping.has_settled(earlier, message)
        readers = [("codeword", self.mapping.xor_llr), ("word_of_b", self.mapping.llr_of_b)]
        words = {name: read(decoded.posterior, exact) for name, read in readers[: codeword * (1 + word_of_b)]}
        return {"converged": converged, "message": message, **words}
