"""A curve's receiver, put together from a detector, a view and decoders."""

from typing import Any

from torch import nn

from torchtwr.algorithms.tanner import MOST_NATIVE_LABELS
from torchtwr.channels.asynchronous import AsynchronousChannel
from torchtwr.channels.multipath import MultipathChannel
from torchtwr.codes.convolutional import ConvolutionalCode
from torchtwr.codes.ldpc import LDPCCode
from torchtwr.codes.trellis import require_few_states
from torchtwr.codes.turbo import TurboCode
from torchtwr.config.schema import DISPLAY_KEYS, LINK_TABLES, MEASURING_KEYS, Curve
from torchtwr.config.training_schema import Learn
from torchtwr.decoders.convolutional import TrellisDecoder
from torchtwr.decoders.ldpc import JointLDPCDecoder, LDPCDecoder
from torchtwr.decoders.turbo import TurboDecoder
from torchtwr.detectors.base import Detector
from torchtwr.detectors.demapper import PairDemapper
from torchtwr.detectors.equaliser import USE_MMSE, TrellisEqualiser, WindowDemapper
from torchtwr.detectors.mmse import MMSEDetector
from torchtwr.detectors.ungerboeck import UngerboeckDetector
from torchtwr.errors import InputError
from torchtwr.link.link import Link
from torchtwr.link.seeds import fingerprint
from torchtwr.receivers.mapping import LabelMapping
from torchtwr.receivers.passes import ParallelDecoding, SuccessiveCancellation
from torchtwr.receivers.receiver import Receiver


def assemble_receiver(
    link: Link, curve: Curve, backend: str = "auto", senders: int | None = None, learn: Learn | None = None
) -> Receiver:
    """The relay's receiver, or with senders=1 that of a user who listens to the broadcast."""
    learn = learn or Learn()
    senders, layout = senders or link.users, link.layout
    options: dict[str, Any] = {"exact": curve.algorithm != "max-log", "backend": backend}
    memory = _merged_memory(link, senders) if curve.detector == "merged" else 0
    # LDPC words that lie side by side on the bit levels share their checks, so one label holds them all.
    side_by_side = isinstance(link.codes[0], LDPCCode) and layout.words > 1 and not layout.interleaved
    fits_one_label = link.constellations[0].size ** senders <= MOST_NATIVE_LABELS
    whole_symbols = curve.receiver == "joint" and ((side_by_side and fits_one_label) or memory > 0)
    # The decisions must be those that an LDPC decoder checked, and it sums over labels even under max-log.
    exact_xor = options["exact"] or isinstance(link.codes[0], LDPCCode)
    view = LabelMapping(
        curve.receiver, senders, layout, whole_symbols=whole_symbols, exact_xor=exact_xor, **options
    )
    detector = _detector(link, curve, senders, learn, options)
    if curve.receiver == "joint":
        # With frame offsets the XOR is not enough: the CRC needs B's own word.
        stop_on = "xor" if senders == 2 and not link.frame_offsets else "labels"
        codes = [link.codes[0], link.codes[-1]][:senders]
        decoders = [_decoder(codes, curve, view.q, learn, backend, memory, stop_on)]
    else:
        decoders = [_decoder([code], curve, view.q, learn, backend) for code in link.codes[:senders]]
    decoding = (
        SuccessiveCancellation(decoders)
        if curve.receiver == "successive" and senders == 2
        else ParallelDecoding(decoders)
    )
    # Decisions that are fed back as certain make a wrong frame sure too. Only parity checks can tell.
    can_tell = isinstance(decoding, ParallelDecoding) or all(
        isinstance(code, LDPCCode) for code in link.codes
    )
    early_stop = curve.early_stop and can_tell
    receiver = Receiver(detector, view, decoding, curve.outer_iterations, early_stop, learn.loop)
    _require_every_part(receiver, learn)
    receiver.identity = _identity(link, curve, view.q, learn)
    return receiver.to(link.device)


def _require_every_part(receiver: Receiver, learn: Learn) -> None:
    names = " ".join(name for name, _ in receiver.named_parameters())
    needs = {
        "tanner": (".edges", "an LDPC code"),
        "turbo": ("extrinsic_weights", "a turbo code"),
        "branches": ("branch_weights", "a decoder or detector on a trellis"),
        "mmse": ("tap_weights", 'detector = "mmse"'),
    }
    for key, (parameter, need) in needs.items():
        if getattr(learn, key) and parameter not in names:
            raise InputError(f"The weights learn.{key} need {need}, which this curve does not have.")


def _identity(link: Link, curve: Curve, q: int, learn: Learn) -> dict[str, str]:
    """What weights are tied to. The channel is no part of it, so that they can be tried on another."""
    settings = curve.identity(*DISPLAY_KEYS, *LINK_TABLES, *MEASURING_KEYS)
    codes = [code.fingerprint for code in link.codes]
    words = [f"{key} = {value}" for key, value in ({"receiver": curve.receiver} | settings).items()]
    short = "+".join(each[:8] for each in codes)
    code = f"the {link.spec.code.type} code ({link.n}, {link.codes[0].k}) {short}"
    return {
        "fingerprint": fingerprint(codes, link.users, link.layout.levels, q, settings),
        "description": f"{code} on {link.layout.levels}-bit symbols and {q} labels ({', '.join(words)})",
        "learn": learn.model_dump_json(exclude_defaults=True),
    }


def _merged_memory(link: Link, senders: int) -> int:
    assert isinstance(link.channel, MultipathChannel)
    memory, states = link.channel.taps - 1, 1
    for code in [link.codes[0], link.codes[-1]][:senders]:
        assert isinstance(code, ConvolutionalCode)
        states *= code.states_with_memory(memory)
    require_few_states(states, f"The code's trellis merged with {memory + 1} taps", USE_MMSE)
    return memory


def _detector(link: Link, curve: Curve, senders: int, learn: Learn, options: dict[str, Any]) -> Detector:
    constellations, channel = link.constellations[:senders], link.channel
    if isinstance(channel, AsynchronousChannel):
        return UngerboeckDetector(constellations, channel, curve.detector_memory, learn.branches, **options)
    if not isinstance(channel, MultipathChannel):
        return PairDemapper(constellations, **options)
    if curve.detector == "mmse":
        is_real = channel.is_real and not link.spec.channel.estimation_error
        is_real &= all(each.is_real for each in constellations)
        tells_users_apart = curve.outer_iterations > 1 or curve.receiver in ("parallel", "successive")
        per_user = curve.mmse_filters == "per-user" if curve.mmse_filters else tells_users_apart
        return MMSEDetector(
            constellations,
            link.spec.powers[:senders],
            curve.mmse_causal,
            curve.mmse_noncausal,
            per_user=per_user,
            is_real=is_real,
            learn=learn.mmse,
            **options,
        )
    if curve.detector == "merged" and channel.taps > 1:
        return WindowDemapper(constellations, channel.taps, **options)
    return TrellisEqualiser(constellations, channel.taps, learn.branches, **options)


def _decoder(
    codes: list[Any],
    curve: Curve,
    q: int,
    learn: Learn,
    backend: str,
    channel_memory: int = 0,
    stop_on: str = "labels",
) -> nn.Module:
    """codes: one for each user whose bits are in the label."""

    def options(*keys: str) -> dict[str, Any]:
        return curve.model_dump(include={"algorithm", *keys}) | {"backend": backend}

    if isinstance(codes[0], ConvolutionalCode):
        return TrellisDecoder(
            codes, channel_memory=channel_memory, learn=learn.branches, **options("list_size", "survivors")
        )
    if isinstance(codes[0], TurboCode):
        turbo = options("iterations", "early_stop", "list_size", "survivors")
        return TurboDecoder(*codes, learn_extrinsics=learn.turbo, learn_branches=learn.branches, **turbo)
    ldpc = options("iterations", "schedule", "early_stop")
    ldpc.update(learn=learn.tanner, tie_shifts=learn.tie_shifts)
    if q == 2:
        return LDPCDecoder(codes[0], **ldpc)
    return JointLDPCDecoder(codes[0], stop_on=stop_on, **ldpc)
