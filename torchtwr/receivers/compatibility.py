"""Whether parts, links and samples fit a receiver. Those that do not would decode to a wrong curve."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from torchtwr._util.errors import InputError, require_type
from torchtwr._util.modules import has_our_forward, is_ours
from torchtwr.channels.asynchronous import AsynchronousChannel
from torchtwr.channels.multipath import MultipathChannel
from torchtwr.channels.observation import Observation
from torchtwr.decoders.beliefs import Decoder
from torchtwr.decoders.convolutional import ViterbiDecoder
from torchtwr.detectors.base import Detector
from torchtwr.detectors.ungerboeck import UngerboeckDetector
from torchtwr.estimators.pilots import PilotEstimator
from torchtwr.link.link import Link
from torchtwr.modulation.constellations import Constellation
from torchtwr.modulation.pilots import Pilots
from torchtwr.ops.sum_product.graph import CheckRule
from torchtwr.receivers.adapters import signature_of
from torchtwr.specs.link import LinkSpec
from torchtwr.specs.receivers import ReceiverSpec

_CONSTANTS = ("iterations", "schedule", "scale", "offset", "damping", "channel_scale")


def require_forward(role: str, part: Any, arguments: str) -> None:
    require_type(role, part, nn.Module)
    try:
        signature_of(part).bind(*arguments.split(","))
    except TypeError:
        raise InputError(f"{type(part).__name__} needs forward({arguments}).") from None


def given_decoders(
    detector: Any, decoder: Any, check_rule: CheckRule | None, options: Mapping[str, Any]
) -> list[nn.Module]:
    """Checks the parts that a Receiver is given, and lists the decoders among them."""
    if detector is not None:
        require_forward("detector", detector, "observation, prior=None")
    decoders = [] if decoder is None else list(decoder) if isinstance(decoder, list | tuple) else [decoder]
    for each in decoders:
        require_type("decoder", each, nn.Module)
        for key in _CONSTANTS if is_ours(type(each)) else ():
            if key in options and getattr(each, key, options[key]) != options[key]:
                raise InputError(f"{key} is {options[key]!r}, but the decoder has {getattr(each, key)!r}.")
    if decoders and check_rule is not None:
        raise InputError("check_rule is for the default decoder. Give it to your LDPCDecoder instead.")
    if decoders and options.get("detector") == "merged":
        raise InputError('detector = "merged" is part of the default decoder, so it takes no other.')
    return [each.core if isinstance(each, ViterbiDecoder) else each for each in decoders]


def require_fitting_decoders(decoders: Sequence[nn.Module], codes: Sequence[Sequence[Any]], q: int) -> None:
    """codes: for each decoder, those of its users."""
    if len(decoders) != len(codes):
        raise InputError(f"This strategy on this link needs {len(codes)} decoders, but got {len(decoders)}.")
    for decoder, own in zip(decoders, codes, strict=True):
        if not isinstance(decoder, Decoder):
            continue
        name, (a, b) = type(decoder).__name__, (own[0].fingerprint, own[-1].fingerprint)
        if (
            has_our_forward(decoder)
            and decoder.is_joint != (q > 2)
            and not getattr(decoder, "is_merged", False)
        ):
            wanted = f"log-probabilities of {q} labels" if q > 2 else "LLRs"
            raise InputError(
                f"With this strategy the decoder gets {wanted}, but this {name} takes the other form."
            )
        if (decoder.code_fingerprints[0], decoder.code_fingerprints[-1]) != (a, b):
            expected = "+".join(dict.fromkeys([a[:8], b[:8]]))
            raise InputError(
                f"The link has the code {own[0]} {expected}, but the {name} is for {decoder.purpose['code']}."
            )


def require_fitting_part(part: nn.Module, link: Link, senders: int) -> None:
    """A detector or estimator that is ours, or derives from ours, says what it was built for."""
    if isinstance(part, PilotEstimator):
        part.link_spec.require_same_signal(link.spec, "The estimator")
    timings = [each.timing for each in part.modules() if isinstance(each, UngerboeckDetector)]
    if timings and isinstance(link.channel, AsynchronousChannel) and link.channel.timing not in timings:
        raise InputError(
            f"The detector was built for a link with {timings[0]}, but this has {link.channel.timing}. "
            "To try a mismatch, build the receiver on that link, and give simulate this one."
        )
    if not isinstance(part, Detector):
        return
    expected = [each.options for each in link.spec.constellations[:senders]]
    found = [each.spec.options for each in part.constellations]  # type: ignore[union-attr]
    if found != expected and not _same_points(part.points, [each.points for each in link.constellations]):
        raise InputError(f"The link has the constellations {expected}, but the detector has {found}.")


def _misfit(part: nn.Module, link: Link, codes: Sequence[Any]) -> str | None:
    """Why a part is for another link, or "" if it is for this one. None if it does not tell."""
    if isinstance(part, Detector) and part.users == link.users and part.size == link.constellations[0].size:
        fits = _same_points(part.points, [each.points for each in link.constellations])
        return "" if fits else f"{type(part).__name__} has other points or labels than the link's users"
    if isinstance(part, Constellation) and part.size == link.constellations[0].size:
        fits = any(_same_points([part.points], [each.points]) for each in link.constellations)
        return "" if fits else f"Constellation is {part.spec.options}, which the link does not use"
    if getattr(part, "family", None) == codes[0].family and getattr(part, "n", None) == link.n:
        fits = any(part.fingerprint == code.fingerprint for code in codes)
        return "" if fits else f"{part} is not the link's code"
    return None


def held_misfit(holder: nn.Module, link: Link, codes: Sequence[Any]) -> str | None:
    """Why a user's part seems to be for another link: of some kind that it holds, none fits this one.

    codes: of the users whose words it gets.
    """
    reasons: dict[type, list[str]] = {}
    for part in holder.modules():
        if (reason := _misfit(part, link, codes)) is not None:
            reasons.setdefault(type(part), []).append(reason)
    misfits = [found[0] for found in reasons.values() if all(found)]
    return f"{type(holder).__name__} was built for another link: its {misfits[0]}" if misfits else None


def require_parts_carry_over(spec: ReceiverSpec, link: LinkSpec, kept: Collection[str]) -> None:
    """A part's inputs do not tell it the code, the points or the pulses, so it has those built in.

    kept: the roles of the given parts that are to go from the spec's link to this one.
    """
    old = spec.link.signal | {"channel": _memory_of(spec.link)}
    new = link.signal | {"channel": _memory_of(link)}
    built_in = {
        "detector": ("users", "modulation", "channel"),
        "decoder": ("users", "code"),
        "estimator": ("users", "pilot_spacing", "preamble"),
    }
    for role in kept:
        for key in built_in[role]:
            if old[key] != new[key]:
                raise InputError(
                    f"The receiver's own {role} was built for a link with {key} {old[key]}, but this has "
                    f"{new[key]}. Give it a {role} for that link, or None for the default."
                )


def _memory_of(link: LinkSpec) -> object:
    """What a detector must know of the channel beyond the gains that it is given."""
    if isinstance(link.channel, AsynchronousChannel):
        return link.channel.timing
    return "multipath" if isinstance(link.channel, MultipathChannel) else "without memory"


def _same_points(one: list[torch.Tensor], other: list[torch.Tensor]) -> bool:
    return len(one) == len(other) and all(
        a.shape == b.shape and torch.allclose(a, b.to(a), atol=1e-5) for a, b in zip(one, other, strict=True)
    )


def require_whole_frames(observation: Observation, pilots: Pilots) -> None:
    shapes = list(observation.samples.shape), list(observation.gains.shape)
    if shapes[0][1:] != [pilots.symbols] or shapes[1][2] not in (1, pilots.symbols):
        raise InputError(
            f"A frame must have {pilots.symbols} samples, {pilots.known} of them of known symbols, and as "
            f"many gains per user or one, but got samples {shapes[0]} and gains {shapes[1]}."
        )


def require_samples(observation: Observation, symbols: int, extra: int) -> None:
    """extra: how many more samples than symbols the detector expects."""
    shape = list(observation.samples.shape)
    if shape[-1] != symbols + extra:
        reason = f" ({symbols} symbols and {extra} more, for gains {list(observation.gains.shape)})"
        raise InputError(
            f"A frame must have {symbols + extra} samples{reason if extra else ''}, "
            f"but got {shape[-1]}, in shape {shape}."
        )


def require_fitting_observation(observation: Observation, link: LinkSpec, symbols: int, senders: int) -> None:
    gains = observation.gains
    if gains.shape[1] != senders:
        raise InputError(
            f"gains must have shape [{len(gains)}, {senders}, ...], but got {list(gains.shape)}."
        )
    if link.spin_deg and gains.shape[2] not in (1, symbols):
        raise InputError(
            f"With spin, gains need 1 or {symbols} on their last axis, but got {list(gains.shape)}."
        )
    if link.draws_interleavers and observation.permutation is None:
        raise InputError(
            'With interleaver = "per-frame" the observation needs its permutation, [frames, 1, k].'
        )
