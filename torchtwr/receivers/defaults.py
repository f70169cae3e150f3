"""The parts that a receiver gets for a link, unless it is given others."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

from torch import nn

from torchtwr._util.errors import InputError
from torchtwr._util.modules import is_ours
from torchtwr.channels.asynchronous import AsynchronousChannel
from torchtwr.channels.bursts import Bursts
from torchtwr.channels.multipath import MultipathChannel
from torchtwr.codes.trellis import require_few_states
from torchtwr.decoders.beliefs import Decoder, DecoderRequest
from torchtwr.detectors.base import Detector
from torchtwr.detectors.demapper import PairDemapper
from torchtwr.detectors.equaliser import MAX_WINDOWS, USE_MMSE, TrellisEqualiser, WindowDemapper
from torchtwr.detectors.mmse import MMSEDetector
from torchtwr.detectors.neural import NeuralDetector
from torchtwr.detectors.noise import BurstDetector, CappedDemapper
from torchtwr.detectors.ungerboeck import UngerboeckDetector
from torchtwr.estimators.code_aided import CodeAidedEstimator
from torchtwr.estimators.pilots import PilotEstimator
from torchtwr.link.link import Link
from torchtwr.ops.sum_product import MAX_NATIVE_LABELS
from torchtwr.ops.sum_product.graph import CheckRule
from torchtwr.receivers.mapping import LabelMapping
from torchtwr.specs.combinations import estimator_problems
from torchtwr.specs.decoders import DECODERS, DecoderTraits
from torchtwr.specs.receivers import ReceiverSettings


class DefaultParts:
    """senders: how many users the receiver hears."""

    def __init__(self, link: Link, settings: ReceiverSettings, senders: int, backend: str) -> None:
        self.link, self.settings, self.senders, self.backend = link, settings, senders, backend
        self.memory = self._merged_memory() if settings.detector == "merged" else 0

    def _merged_memory(self) -> int:
        assert isinstance(self.link.channel, MultipathChannel)
        memory, states = self.link.channel.taps - 1, 1
        for code in self.codes_of_decoders()[0]:
            states *= code.states_with_memory(memory)
        require_few_states(states, f"The code's trellis merged with {memory + 1} taps", USE_MMSE)
        return memory

    def codes_of_decoders(self) -> list[list[Any]]:
        """For each decoder, the code of each user whose bits are in its labels."""
        codes, strategy = self.link.codes, self.settings.receiver
        if strategy == "joint":
            return [[codes[0], codes[-1]][: self.senders]]
        return [[code] for code in codes[: 1 if strategy == "xor" else self.senders]]

    def traits(self, code: Any) -> DecoderTraits:
        return DECODERS[code.family, self.settings.algorithm]

    def mapping(self) -> LabelMapping:
        link, layout, strategy = self.link, self.link.layout, self.settings.receiver
        takes_any_labels = self.traits(link.codes[0]).joint_labels == "any"
        # LDPC words that lie side by side on the bit levels share their checks, so one label holds them all.
        side_by_side = takes_any_labels and layout.words > 1 and not layout.interleaved
        fits_one_label = link.constellations[0].size ** self.senders <= MAX_NATIVE_LABELS
        return LabelMapping(
            strategy,
            self.senders,
            layout,
            whole_symbols=strategy == "joint" and ((side_by_side and fits_one_label) or self.memory > 0),
            exact=self.settings.algorithm != "max-log",
            backend=self.backend,
        )

    def estimator(self) -> nn.Module | None:
        if self.settings.estimator == "genie":
            return None
        assumed = self.settings.model_dump(include={"assumed_frequency_offset", "assumed_phase_noise_deg"})
        kind = PilotEstimator if self.settings.estimator == "pilots" else CodeAidedEstimator
        return kind(self.link, backend=self.backend, senders=self.senders, **assumed)

    def detector(self) -> Detector:
        settings, channel = self.settings, self.link.channel
        constellations = self.link.constellations[: self.senders]
        algorithm = "max-log" if settings.algorithm == "max-log" else "exact"
        options: dict[str, Any] = {"algorithm": algorithm, "backend": self.backend}
        if isinstance(channel, AsynchronousChannel):
            return UngerboeckDetector(constellations, channel, settings.detector_memory, **options)
        if settings.detector == "neural":
            return NeuralDetector(constellations, **options)
        if settings.noise_model == "known" and channel.settings.burst_share:
            return BurstDetector(constellations, Bursts.of(channel.settings), **options)
        if settings.noise_model in ("capped", "clipped"):
            limits = settings.noise_scale, settings.noise_cap, settings.noise_model == "clipped"
            return CappedDemapper(constellations, *limits, **options)
        if not isinstance(channel, MultipathChannel):
            return PairDemapper(constellations, **options)
        if settings.detector == "mmse":
            is_real = channel.is_real and not channel.estimation_error
            is_separate = settings.receiver in ("parallel", "successive")
            tells_users_apart = is_separate or settings.outer_iterations > 1
            return MMSEDetector(
                constellations,
                settings.mmse_causal,
                settings.mmse_noncausal,
                per_user=settings.mmse_filters == "per-user" if settings.mmse_filters else tells_users_apart,
                powers=channel.powers[: self.senders],
                is_real=is_real and all(each.is_real for each in constellations),
                **options,
            )
        return (WindowDemapper if self.memory else TrellisEqualiser)(constellations, channel.taps, **options)

    def decoder(self, codes: list[Any], q: int, check_rule: CheckRule | None) -> nn.Module:
        traits = self.traits(codes[0])
        options = self.settings.model_dump(include={"algorithm", *traits.options}) | {"backend": self.backend}
        if "check_rule" in traits.options:
            options["check_rule"] = check_rule
        elif check_rule is not None:
            raise InputError("check_rule is for LDPC codes.")
        # With frame offsets the XOR is not enough: the CRC needs B's own word.
        xor_suffices = self.senders == 2 and not self.link.frame_offsets
        request = DecoderRequest(codes, q, options, xor_suffices, self.memory)
        return import_module(f"torchtwr.decoders.{traits.module}").default_decoder(request)


def implied_options(link: Link, detector: nn.Module | None, decoders: Sequence[nn.Module]) -> dict[str, Any]:
    """The options that bring the default parts nearest to the given ones, so that a baseline is fair."""
    options: dict[str, Any] = {}
    for decoder in decoders:
        # One that is held by a researcher's own may be called many times, so it only raises the default.
        fewest = 1 if is_ours(type(decoder)) else ReceiverSettings().iterations
        for part in decoder.modules():
            if isinstance(part, Decoder) and "iterations" in part.traits.options:
                options["iterations"] = max(part.iterations, fewest)
                options["schedule"] = getattr(part, "schedule", "flooding")
    for part in detector.modules() if detector is not None else ():
        if isinstance(part, NeuralDetector):
            options["detector"] = "neural"
        if isinstance(part, UngerboeckDetector) and part.memory is not None:
            options["detector_memory"] = part.memory
    if detector is not None and isinstance(link.channel, MultipathChannel):
        if link.constellations[0].size ** (link.users * link.channel.taps) > MAX_WINDOWS:
            options["detector"] = "mmse"
        for part in detector.modules():
            if isinstance(part, MMSEDetector):
                options |= {"detector": "mmse", "mmse_causal": part.causal, "mmse_noncausal": part.noncausal}
                options["mmse_filters"] = "per-user" if part.per_user else "sum"
    return options


def nearest_estimator(link: Link, settings: ReceiverSettings, estimator: nn.Module) -> ReceiverSettings:
    """The settings with the best of our estimators that can stand in for the given one, or else the genie."""
    if isinstance(estimator, PilotEstimator) and is_ours(type(estimator)):
        assumed = estimator.frequency_offset, estimator.phase_noise_deg
        if assumed != settings.oscillators(link.channel.settings):
            keys = "assumed_frequency_offset", "assumed_phase_noise_deg"
            settings = settings.model_copy(update=dict(zip(keys, assumed, strict=True)))
        name = "code-aided" if estimator.uses_feedback else "pilots"
        return settings.model_copy(update={"estimator": name})
    choices = (settings.model_copy(update={"estimator": name}) for name in ("code-aided", "pilots"))
    return next((each for each in choices if not any(estimator_problems(link.spec, each))), settings)
