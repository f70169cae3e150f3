"""A link and a receiver built again with other values of some keys, for `simulate(over=...)`.

Each is first built again unchanged. If that is not the module that was given, the other values would
silently lose something of it too, so it is refused.
"""

import inspect
import itertools
from collections.abc import Mapping
from typing import Any

from torchtwr.ops.weighting import learned_by
from torchtwr.channels.base import CHANNEL_CLASSES, Channel
from torchtwr._util.errors import InputError, nearest, require_choice, require_type
from torchtwr._util.fingerprints import identify
from torchtwr.link.link import Link
from torchtwr.modulation.constellations import Constellation
from torchtwr._util.modules import is_ours
from torchtwr.receivers.receiver import Receiver
from torchtwr.specs.channels import CHANNELS
from torchtwr.specs.receivers import ReceiverSettings

_LINK_ARGUMENTS = list(inspect.signature(Link).parameters)
_POINT_KEYS = ("type", "points", "labeling", "labeling_b")
_RECEIVER_KEYS = [*ReceiverSettings.model_fields, "decoder", "check_rule"]
_BY_HAND = "Build each one yourself, and give Curve(receiver, link, family=..., values={key: value})."


def split_keys(values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The changes to the link, and those to the receiver."""
    known = [*_LINK_ARGUMENTS, *(f"modulation.{key}" for key in (*_POINT_KEYS, *_LINK_ARGUMENTS))]
    known += [f"channel.{key}" for table in CHANNELS.values() for key in table.model_fields]
    for key in values:
        if key.startswith(("code.", "code_b.")):
            raise InputError(
                f'over {key}: a built code has no keys. Give the codes: {{"code": {{96: a, 192: b}}}}.'
            )
        if key not in known and key not in _RECEIVER_KEYS:
            hint = nearest(key, [*known, *_RECEIVER_KEYS])
            raise InputError(f"over {key}: that is no key of the link or the receiver. {hint}")
    of_link = {key: value for key, value in values.items() if key in known}
    return of_link, {key: value for key, value in values.items() if key not in known}


def varied_link(link: Link, changes: Mapping[str, Any]) -> Link:
    if not changes:
        return link
    if _link(link, {}, changes).fingerprint != link.fingerprint:
        raise InputError(
            f"over cannot build this link again, since its arguments do not describe it. {_BY_HAND}"
        )
    return _link(link, changes, changes)


def _link(link: Link, changes: Mapping[str, Any], rebuilt: Mapping[str, Any]) -> Link:
    """rebuilt: the keys whose channel or constellations are made anew."""
    plain = {key.removeprefix("modulation."): value for key, value in changes.items()}
    arguments = link.arguments | {key: value for key, value in plain.items() if key in _LINK_ARGUMENTS}
    if any(key.removeprefix("modulation.") in _POINT_KEYS for key in rebuilt):
        points, labeling = link.constellations[0].arguments
        points = plain.get("points", plain.get("type", points))
        arguments["modulation"] = Constellation(points, plain.get("labeling", labeling))
        if labeling_b := plain.get("labeling_b", link.modulation_options.get("labeling_b")):
            arguments["modulation_b"] = Constellation(points, labeling_b)
    if any(key.startswith("channel.") for key in rebuilt):
        options = {
            key[len("channel.") :]: each for key, each in changes.items() if key.startswith("channel.")
        }
        arguments["channel"] = _channel(arguments["channel"], options)
    built = Link(**arguments)
    if not any(key.removeprefix("modulation.") in (*_POINT_KEYS, "modulation") for key in changes):
        built.named_points = link.named_points
    return built.to(link.device)


def _channel(channel: Channel, changes: dict[str, Any]) -> Channel:
    if not is_ours(type(channel)):
        raise InputError(
            f"over does not know the arguments of {type(channel).__name__}. "
            'Give the channels: {"channel": {1: a, 2: b}}.'
        )
    require_choice("channel.type", kind := changes.get("type", channel.type_name), list(CHANNEL_CLASSES))
    keys = CHANNELS[kind].model_fields
    options = {key: value for key, value in channel.options.items() if key in keys} | changes
    options.pop("type", None)
    CHANNELS[kind].checked(**options)
    return CHANNEL_CLASSES[kind](**options)


def varied_receiver(receiver: Receiver, old: Link, new: Link, changes: Mapping[str, Any]) -> Receiver:
    """It keeps its weights and the parts that it was given. Its default parts are built for the new link."""
    require_type("The receiver", receiver, Receiver, "Put your own parts in Receiver(link, detector=...).")
    decoders, wanted = list(receiver.decoding.decoders), identify(receiver, name="receiver").digest
    rule = getattr(decoders[0], "check_rule", None)
    # A receiver does not record which parts it was given, so each is tried as a default and as given.
    choices: list[list[dict[str, Any]]] = [
        [{}, {"estimator": receiver.estimator}] if receiver.estimator is not None else [{}],
        [{}, {"detector": receiver.detector}],
        [{"check_rule": rule}, {"decoder": decoders}],
    ]
    for estimator, detector, decoder in itertools.product(*choices):
        given = estimator | detector | decoder
        try:
            built = _receiver(receiver, old, given)
        except InputError:
            continue
        if identify(built, name="receiver").digest == wanted:
            _require_effect(changes, given)
            return _receiver(receiver, new, {**given, **changes})
    raise InputError(
        f"over cannot build this receiver again, since its arguments do not describe it. {_BY_HAND}"
    )


def _require_effect(changes: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    """Options are for the default parts, so over those of a given part every curve would be the same."""
    for part, keys in (
        ("decoder", ("iterations", "schedule", "offset", "scale", "list_size", "survivors", "algorithm")),
        ("detector", [key for key in changes if key.startswith(("noise_", "mmse_", "detector_"))]),
        ("estimator", [key for key in changes if key.startswith("assumed_")]),
    ):
        for key in changes.keys() & keys if part in given else ():
            raise InputError(
                f"over {key}: this receiver was given its {part}. "
                f'Give one for each value: {{"{part}": {{1: a, 2: b}}}}.'
            )


def _receiver(receiver: Receiver, link: Link, changes: Mapping[str, Any]) -> Receiver:
    options = receiver.settings.model_dump(exclude_defaults=True, exclude={"weights"})
    options |= {"backend": receiver.backend, "outer_iterations": receiver.outer_iterations}
    keeps_weights = "weights" not in changes
    if keeps_weights and (learn := learned_by(receiver)).identity():
        options["learn"] = learn
    options |= changes
    built = Receiver(link, options.pop("receiver", "joint"), **options)
    if keeps_weights:
        # Given parts have their weights in them.
        given = {"detector": "detector.", "decoder": "decoding.", "estimator": "estimator."}
        kept = tuple(prefix for key, prefix in given.items() if not isinstance(changes.get(key), str | None))
        weights = {key: value for key, value in receiver.state_dict().items() if not key.startswith(kept)}
        weights |= {key: value for key, value in built.state_dict().items() if key.startswith(kept)}
        try:
            built.load_state_dict(weights)
        except RuntimeError:
            raise InputError("The receiver's weights do not fit these values.") from None
        built.settings = built.settings.model_copy(update={"weights": receiver.settings.weights})
        built.tuning = receiver.tuning
    return built
