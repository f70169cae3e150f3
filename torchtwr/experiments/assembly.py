"""A curve's receiver, put together from a detector, a view and decoders."""

from typing import Any

from torch import nn

from torchtwr.channels.asynchronous import AsynchronousChannel
from torchtwr.channels.multipath import MultipathChannel
from torchtwr.codes.convolutional import ConvolutionalCode
from torchtwr.codes.ldpc import LDPCCode
from torchtwr.codes.trellis import require_few_states
from torchtwr.codes.turbo import TurboCode
from torchtwr.decoders.convolutional import TrellisDecoder
from torchtwr.decoders.ldpc import JointLDPCDecoder, LDPCDecoder
from torchtwr.decoders.turbo import TurboDecoder
from torchtwr.detectors.base import Detector
from torchtwr.detectors.demapper import PairDemapper
from torchtwr.detectors.equaliser import USE_MMSE, TrellisEqualiser, WindowDemapper
from torchtwr.detectors.mmse import MMSEDetector
from torchtwr.detectors.ungerboeck import UngerboeckDetector
from torchtwr.experiments.link import Link
from torchtwr.experiments.schema import Curve
from torchtwr.inference.tanner import MOST_NATIVE_LABELS
from torchtwr.receivers.loop import Receiver
from torchtwr.receivers.passes import InTurn, Together
from torchtwr.receivers.views import View


def assemble_receiver(
    link: Link, curve: Curve, backend: str = "auto", senders: int | None = None
) -> Receiver:
    """The relay's receiver, or with senders=1 that of a user who listens to the broadcast."""
    senders, layout = senders or link.users, link.layout
    options: dict[str, Any] = {"exact": curve.algorithm != "max-log", "backend": backend}
    memory = _merged_memory(link, senders) if curve.detector == "merged" else 0
    # LDPC words that lie side by side on the bit levels share their checks, so one label holds them all.
    side_by_side = isinstance(link.codes[0], LDPCCode) and layout.words > 1 and not layout.interleaved
    fits_one_label = link.constellations[0].size ** senders <= MOST_NATIVE_LABELS
    whole_symbols = curve.receiver == "joint" and ((side_by_side and fits_one_label) or memory > 0)
    view = View(curve.receiver, senders, layout, whole_symbols=whole_symbols, **options)
    detector = _detector(link, curve, senders, options)
    if curve.receiver == "joint":
        # With frame offsets the XOR is not enough: the CRC needs B's own word.
        stop_on = "xor" if senders == 2 and not link.frame_offsets else "labels"
        decoders = [
            _decoder([link.codes[0], link.codes[-1]][:senders], curve, view.q, backend, memory, stop_on)
        ]
    else:
        decoders = [_decoder([code], curve, view.q, backend) for code in link.codes[:senders]]
    decoding = InTurn(decoders) if curve.receiver == "successive" and senders == 2 else Together(decoders)
    return Receiver(detector, view, decoding, curve.outer_iterations, curve.early_stop).to(link.device)


def _merged_memory(link: Link, senders: int) -> int:
    assert isinstance(link.channel, MultipathChannel)
    memory, states = link.channel.taps - 1, 1
    for code in [link.codes[0], link.codes[-1]][:senders]:
        assert isinstance(code, ConvolutionalCode)
        states *= code.states_with_memory(memory)
    require_few_states(states, f"The code's trellis merged with {memory + 1} taps", USE_MMSE)
    return memory


def _detector(link: Link, curve: Curve, senders: int, options: dict[str, Any]) -> Detector:
    constellations, channel = link.constellations[:senders], link.channel
    if isinstance(channel, AsynchronousChannel):
        return UngerboeckDetector(constellations, channel, curve.detector_memory, **options)
    if not isinstance(channel, MultipathChannel):
        return PairDemapper(constellations, **options)
    if curve.detector == "mmse":
        is_real = channel.is_real and not any(each.points.imag.any() for each in constellations)
        per_user = curve.mmse_filters == "per-user" if curve.mmse_filters else curve.outer_iterations > 1
        reach = (curve.mmse_causal, curve.mmse_noncausal)
        return MMSEDetector(
            constellations, link.spec.powers[:senders], *reach, per_user=per_user, is_real=is_real, **options
        )
    if curve.detector == "merged" and channel.taps > 1:
        return WindowDemapper(constellations, channel.taps, **options)
    return TrellisEqualiser(constellations, channel.taps, **options)


def _decoder(
    codes: list[Any], curve: Curve, q: int, backend: str, channel_memory: int = 0, stop_on: str = "labels"
) -> nn.Module:
    """codes: one for each user whose bits are in the label."""

    def options(*keys: str) -> dict[str, Any]:
        return curve.model_dump(include={"algorithm", *keys}) | {"backend": backend}

    if isinstance(codes[0], ConvolutionalCode):
        return TrellisDecoder(codes, channel_memory=channel_memory, **options("list_size", "survivors"))
    if isinstance(codes[0], TurboCode):
        return TurboDecoder(*codes, **options("iterations", "early_stop", "list_size", "survivors"))
    ldpc = options("iterations", "schedule", "early_stop")
    if q == 2:
        return LDPCDecoder(codes[0], **ldpc)
    return JointLDPCDecoder(codes[0], stop_on=stop_on, **ldpc)
