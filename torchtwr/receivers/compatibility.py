"""Whether parts, links and samples fit a receiver. Those that do not would decode to a wrong curve."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn

from torchtwr._util.errors import InputError, require_type
from torchtwr._util.fingerprints import fingerprint
from torchtwr._util.modules import is_ours
from torchtwr.channels.observation import Observation
from torchtwr.decoders.beliefs import Decoder
from torchtwr.decoders.convolutional import ViterbiDecoder
from torchtwr.detectors.base import Detector
from torchtwr.estimators.pilots import PilotEstimator
from torchtwr.link.link import Link
from torchtwr.modulation.pilots import Pilots
from torchtwr.ops.sum_product.graph import CheckRule
from torchtwr.receivers.adapters import has_our_forward
from torchtwr.specs.receivers import MEASURING_KEYS, ReceiverSettings


def require_same_transmission(built_for: Mapping[str, Any], link: Link) -> None:
    for key, value in link.transmission.items():
        if built_for[key] != value:
            raise InputError(
                f"The receiver was built for a link with {key} {built_for[key]}, but this has {value}."
            )


def purpose(link: Link, settings: ReceiverSettings, q: int) -> dict[str, str]:
    """What a receiver's weights are tied to. The channel and the labeling are no part of it."""
    options, codes = settings.identity(*MEASURING_KEYS), [code.fingerprint for code in link.codes]
    words = [f"{key} = {value}" for key, value in ({"receiver": settings.receiver} | options).items()]
    short = "+".join(each[:8] for each in codes)
    code = f"the {link.code_types[0]} code ({link.n}, {link.codes[0].k}) {short}"
    return {
        "fingerprint": fingerprint(codes, link.users, link.layout.levels, q, options),
        "description": f"{code} on {link.layout.levels}-bit symbols and {q} labels ({', '.join(words)})",
    }


def require_forward(role: str, part: Any, arguments: str) -> None:
    require_type(role, part, nn.Module)
    try:
        inspect.signature(part.forward).bind(*arguments.split(","))
    except TypeError:
        raise InputError(f"{type(part).__name__} needs forward({arguments}).") from None


def require_fitting_estimator(estimator: nn.Module | None, link: Link) -> None:
    if isinstance(estimator, PilotEstimator):
        require_same_transmission(estimator.transmission, link)


def given_decoders(
    detector: Any, decoder: Any, check_rule: CheckRule | None, options: Mapping[str, Any]
) -> list[nn.Module]:
    """Checks the parts that a Receiver is given, and lists the decoders among them."""
    if detector is not None:
        require_forward("detector", detector, "observation, prior=None")
    decoders = [] if decoder is None else list(decoder) if isinstance(decoder, list | tuple) else [decoder]
    for each in decoders:
        require_type("decoder", each, nn.Module)
        for key in ("iterations", "schedule", "scale", "offset") if is_ours(type(each)) else ():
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


def require_fitting_detector(detector: nn.Module, link: Link, senders: int) -> None:
    if not isinstance(detector, Detector):
        return
    expected, found = (
        [each.options for each in parts] for parts in (link.constellations[:senders], detector.constellations)
    )
    if found != expected and not _same_points(detector.points, [each.points for each in link.constellations]):
        raise InputError(f"The link has the constellations {expected}, but the detector has {found}.")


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


def require_fitting_observation(
    observation: Observation, detector: nn.Module, sent: Mapping[str, Any], senders: int
) -> None:
    """sent: the `transmission` of the link."""
    samples, gains = observation.samples, observation.gains
    if isinstance(detector, Detector) and has_our_forward(detector):
        extra = detector.extra_samples(observation)
        if samples.shape[-1] != sent["symbols"] + extra:
            reason = f" ({sent['symbols']} symbols and {extra} more, for gains {list(gains.shape)})" * bool(
                extra
            )
            raise InputError(
                f"A frame must have {sent['symbols'] + extra} samples{reason}, "
                f"but got {samples.shape[-1]}, in shape {list(samples.shape)}."
            )
    if gains.shape[1] != senders:
        raise InputError(
            f"gains must have shape [{len(samples)}, {senders}, ...], but got {list(gains.shape)}."
        )
    if sent["spin_deg"] and gains.shape[2] not in (1, sent["symbols"]):
        raise InputError(
            f"With spin, gains need 1 or {sent['symbols']} on their last axis, but got {list(gains.shape)}."
        )
    if sent["per-frame interleaver"] and observation.permutation is None:
        raise InputError(
            'With interleaver = "per-frame" the observation needs its permutation, [frames, 1, k].'
        )
