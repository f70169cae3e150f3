"""What defines a curve: the key of its counts, and its settings in words."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torchtwr._util.fingerprints import Description, describe, fingerprint
from torchtwr._util.modules import is_ours
from torchtwr.decoders.beliefs import Decoder
from torchtwr.link.link import Link
from torchtwr.measure.frame_stats import Metric
from torchtwr.receivers.receiver import Receiver
from torchtwr.receivers.weights import weights_digest

_ALWAYS_SHOWN = {"receiver", "algorithm", "outer_iterations", "early_stop"}


class Definition(NamedTuple):
    """Counts are reused if their key is the same, and their probe agrees."""

    key: str
    description: Description  # what went into the key, by the name that a notice gives it
    has_own_parts: bool  # whether anything but our options and weights went in


def define(
    link: Link,
    receivers: Mapping[str, Receiver],
    counting: Mapping[str, Any],
    series: Sequence[str],
    metrics: Mapping[str, Metric],
) -> Definition:
    """receivers: the curve's under "", and the given baselines. counting: the other things that counts
    depend on, in the order of stored keys."""
    own = link.own_parts()
    description = {"link": link.seed_key, **{name: str(value) for name, value in counting.items()}}
    parts: list[Any] = [link.seed_key]
    for label, receiver in receivers.items():
        prefix = f"baseline {label}: " if label else ""
        options = receiver.settings.identity("weights")
        if receiver.tuning is not None:
            options["tuning"] = receiver.tuning.identity()
        of_receiver = receiver.own_parts()
        if receiver.state_dict() and not of_receiver:
            options["weights"] = weights_digest(receiver)
        parts += [label, options, receiver.backend] if label else [options, *counting.values()]
        description |= {prefix + key: json.dumps(value) for key, value in options.items()}
        own |= {prefix + path: text for path, text in of_receiver.items()}
    for name, metric in metrics.items():
        own |= {f"metric {name}": ""} | describe(metric, f"metric {name}")
    if not own:
        return Definition(fingerprint(*parts), description, False)
    description |= own | {"series": json.dumps(series)}
    return Definition(fingerprint(description), description, True)


def in_words(link: Link, receiver: Receiver) -> dict[str, str]:
    """The settings that have an effect, for people."""
    settings = receiver.settings
    code = link.codes[0].family
    keys = _ALWAYS_SHOWN | settings.identity().keys() - {"report_iterations"}
    if link.frame_offsets:
        keys.add("offset_resolution")
    if code != "uncoded":
        keys |= {"iterations", "schedule", "list_size"} & set(receiver.spec.traits.options)
    if settings.detector == "mmse":
        keys |= {"mmse_causal", "mmse_noncausal"}
    if settings.noise_model in ("capped", "clipped"):
        keys |= {"noise_scale", "noise_cap"}
    options = settings.model_dump(include=keys, exclude_none=True)
    unused = set() if link.channel.settings.burst_share else {"burst_share", "burst_length", "burst_power_db"}
    unused |= set() if link.channel.settings.drifts else {"frequency_offset", "phase_noise_deg"}
    channel = link.channel.settings.model_dump(exclude_none=True, exclude=unused) | {
        "powers": list(link.channel.powers)
    }
    channel |= {} if is_ours(type(link.channel)) else {"type": type(link.channel).__name__}
    if receiver.estimator is not None and not is_ours(type(receiver.estimator)):
        options["estimator"] = type(receiver.estimator).__name__
    for role, part in zip(("detector", "decoder"), receiver.parts, strict=False):
        options |= {} if is_ours(type(part)) else {role: type(part).__name__}
        if role == "decoder" and isinstance(part, Decoder):
            options |= {key: getattr(part, key) for key in options.keys() & part.purpose.keys()}
        if (rule := getattr(part, "check_rule", None)) is not None:
            options["check_rule"] = getattr(rule, "__name__", type(rule).__name__)
    return {
        "code": f"{code}, n = {link.n}, k = {link.k}",
        "modulation": _listed(link.modulation_options, "type"),
        "channel": _listed(channel, "type"),
        "receiver": _listed(options, "receiver"),
    }


def _listed(options: dict[str, Any], first: str) -> str:
    return ", ".join([str(options.pop(first)), *(f"{key} = {value}" for key, value in options.items())])
