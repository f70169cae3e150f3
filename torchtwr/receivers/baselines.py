"""The classical receivers that are measured beside a learned one, on the same frames."""

import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchtwr._util.errors import InputError
from torchtwr._util.modules import has_our_forward, is_ours, own_copy
from torchtwr.link.link import Link
from torchtwr.modulation.constellations import Constellation
from torchtwr.ops.weighting import Weighted
from torchtwr.receivers.receiver import Receiver
from torchtwr.specs.combinations import CHANNELS_WITH_MEMORY
from torchtwr.specs.receivers import Learn, Tuning

_NO_CONSTANTS = {"scale": 1.0, "offset": 0.0, "damping": 0.0, "channel_scale": 1.0}
# The ends of the names of the weights that are a factor on the innermost extrinsics, by the key of Learn.
_EXTRINSIC_WEIGHTS = {
    "tanner": (".weights.edges",),
    "turbo": (".extrinsic_weights",),
    "loop": ("detector_weights", "decoder_weights"),
}


def baselines_of(receiver: Receiver, link: Link) -> dict[str, Receiver]:
    """By the name that their series gets in brackets."""
    found = {}
    constant = receiver.settings.constant
    is_learned = any(not name.endswith(".parts") for name, _ in receiver.named_parameters())
    is_max_log = any(
        getattr(part, "algorithm", None) == "max-log"
        for part in (*receiver.parts, *receiver.detector.modules())
    )
    if is_learned:
        unweighted = classical_baseline(receiver, link)
        if unweighted is None:
            return {}
        found["unweighted"] = unweighted
    if is_max_log and (is_learned or constant is not None):
        found["exact"] = tuned(receiver, link, Tuning())
    if constant is not None:
        found["constant"] = with_constant(receiver, link, constant)
    if receiver.tuning is not None:
        found["tuned"] = tuned(receiver, link, receiver.tuning)
    if receiver.settings.detector == "neural" and link.channel.settings.burst_share:
        found["known"] = tuned(receiver, link, Tuning(noise_model="known"))
    return found


def named_links(link: Link) -> dict[str, Link]:
    """For learned points: the best named labeling, without and with spin."""
    if link.named_points is None:
        return {}
    kind, labeling = link.named_points
    spins = {labeling: 0.0}
    if link.users == 2 and link.channel.type_name not in CHANNELS_WITH_MEMORY:
        spins[f"{labeling}, spin"] = link.spin_deg or 45.0
    points = {"modulation": Constellation(kind, labeling), "modulation_b": None}
    return {name: link.replace(**points, spin_deg=spin) for name, spin in spins.items()}


def classical_baseline(receiver: Receiver, link: Link) -> Receiver | None:
    """None, with a warning, if no detector of ours can read the link's samples."""
    try:
        baseline = classical(receiver, link)
        if not has_our_forward(link.channel):
            with torch.no_grad():
                baseline(link(1, 0.0, torch.Generator(link.device)).observation)
    except InputError as error:
        warnings.warn(
            f"No classical receiver fits this link, so there is no baseline: {error} "
            "You can give simulate one of your own in `baselines`.",
            stacklevel=2,
        )
        return None
    return baseline


def classical(receiver: Receiver, link: Link, **changes: Any) -> Receiver:
    """The receiver without weights, and with our default parts in place of a researcher's own.

    Given parts of ours stay, if they fit the link. changes: options, which reach those too.
    """
    given = receiver.spec
    is_neural = given.settings.detector == "neural"
    spec = replace(given, detector=None, decoder=None, estimator=None, check_rule=None)
    spec = spec.replace(outer_iterations=receiver.outer_iterations, **changes)
    variant = Receiver(link, **(spec.replace(detector=None) if is_neural else spec).arguments)

    has_same_points = given.link.signal["modulation"] == link.spec.signal["modulation"]
    if given.detector is not None and has_same_points and not is_neural and "noise_model" not in changes:
        held = [part for part in given.detector.modules() if type(part) is type(variant.detector)]
        if is_ours(type(given.detector)) or len(held) == 1:
            variant.detector = _unweighted(held[0] if held else given.detector, changes)
    for user, decoder in enumerate(given.decoder or ()):
        if is_ours(type(decoder)):
            variant.decoding.decoders[user] = _unweighted(decoder, changes)
    if given.estimator is not None and has_same_points and not list(given.estimator.parameters()):
        variant.estimator = given.estimator
    return variant.to(link.device)


def _unweighted(part: nn.Module, changes: dict[str, Any]) -> nn.Module:
    """A copy without what a user has added to it: weights, a check rule, hooks, a `forward`."""
    part = own_copy(part, without=[getattr(part, "check_rule", None)])
    assert isinstance(part, Weighted)
    part.reset_weights(Learn())
    part._forward_pre_hooks.clear()
    part._forward_hooks.clear()
    vars(part).pop("forward", None)
    for key in changes.keys() & vars(part).keys():
        setattr(part, key, changes[key])
    return part


def tuned(receiver: Receiver, link: Link, tuning: Tuning) -> Receiver:
    """The classical receiver with these constants, and with the exact algorithm where it had max-log."""
    changes = _NO_CONSTANTS | tuning.options
    algorithms = [getattr(each, "algorithm", "exact") for each in receiver.decoding.decoders]
    if {receiver.settings.algorithm, *algorithms} <= {"exact", "max-log"}:
        changes["algorithm"] = "exact"
    return classical(receiver, link, **changes)


def with_constant(receiver: Receiver, link: Link, constant: float) -> Receiver:
    """One factor on the innermost extrinsics: the checks', turbo's, or else the detector's and decoder's."""
    variant = classical(receiver, link, **_NO_CONSTANTS)
    key = receiver.spec.traits.extrinsic_weights
    variant.add_weights({key: "scalar" if key == "tanner" else True})
    set_constant(variant, constant)
    return variant


def _constant_weights(receiver: Receiver) -> list[Tensor]:
    endings = _EXTRINSIC_WEIGHTS[receiver.spec.traits.extrinsic_weights]
    return [values for name, values in receiver.state_dict().items() if name.endswith(endings)]


def has_constant_weights(receiver: Receiver) -> bool:
    """Whether its weights can be set so that it equals `with_constant`."""
    is_one_pass = receiver.outer_iterations == 1 and not receiver.spec.traits.state
    return bool(_constant_weights(receiver)) or (
        is_one_pass and "detector.variance_weight" in receiver.state_dict()
    )


def set_constant(receiver: Receiver, constant: float) -> None:
    weights = _constant_weights(receiver)
    for values in weights:
        values.fill_(constant)
    if not weights:  # a factor on the metric is its inverse on the variance
        receiver.state_dict()["detector.variance_weight"].fill_(-math.log(constant))
