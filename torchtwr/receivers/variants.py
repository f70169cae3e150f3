"""The receivers that follow from a given one: its classical counterpart, and what its options alone build."""

import math
from typing import Any

from torch import Tensor, nn

from torchtwr._util.errors import InputError
from torchtwr._util.fingerprints import Identity, identify
from torchtwr._util.modules import is_ours, own_copy
from torchtwr.link.link import Link
from torchtwr.ops.weighting import Weighted, learned_by
from torchtwr.receivers.receiver import Receiver
from torchtwr.receivers.weights import weights_digest
from torchtwr.specs.receivers import Learn, ReceiverSettings, Tuning


def from_settings(link: Link, settings: ReceiverSettings, **changes: Any) -> Receiver:
    """With default parts. changes: options, and other arguments of Receiver."""
    options = settings.model_dump(include=set(ReceiverSettings.model_fields)) | changes
    return Receiver(link, options.pop("receiver"), **options)


def classical(receiver: Receiver, link: Link, **changes: Any) -> Receiver:
    """The receiver without weights, and with our default parts in place of a researcher's own.

    changes: options, which reach the parts that stay too.
    """
    is_neural = receiver.settings.detector == "neural"
    variant = from_settings(
        link,
        receiver.settings.model_copy(update={"detector": None} if is_neural else {}),
        **{"weights": None, "outer_iterations": receiver.outer_iterations, "backend": receiver.backend}
        | changes,
    )
    held = [part for part in receiver.detector.modules() if type(part) is type(variant.detector)]
    keeps_detector = not is_neural and "noise_model" not in changes
    if keeps_detector and (is_ours(type(receiver.detector)) or len(held) == 1):
        variant.detector = _unweighted(held[0] if held else receiver.detector, changes)
    for user, decoder in enumerate(receiver.decoding.decoders):
        if is_ours(type(decoder)):
            variant.decoding.decoders[user] = _unweighted(decoder, changes)
    if receiver.estimator is not None and next(receiver.estimator.parameters(), None) is None:
        variant.estimator = own_copy(receiver.estimator)
    return variant.to(link.device)


def _unweighted(part: nn.Module, changes: dict[str, Any]) -> nn.Module:
    part = own_copy(part, without=[getattr(part, "check_rule", None)])
    assert isinstance(part, Weighted)
    part.reset_weights(Learn())
    for key in changes.keys() & vars(part).keys():
        setattr(part, key, changes[key])
    return part


def without_early_stop(receiver: Receiver, link: Link) -> Receiver:
    """Ours lose their weights too, as stored counts have it. A researcher's own parts stay."""
    if all(is_ours(type(part)) and getattr(part, "check_rule", None) is None for part in receiver.parts):
        return classical(receiver, link, early_stop=False)
    variant = own_copy(receiver).eval()
    for part in variant.modules():
        if isinstance(part, Weighted) and hasattr(part, "early_stop"):
            part.early_stop = False  # type: ignore[assignment]
    return variant


def with_constant(receiver: Receiver, link: Link, constant: float) -> Receiver:
    """One factor on the innermost extrinsics: the checks', turbo's, or else the detector's and decoder's."""
    by_code = {"ldpc": Learn(tanner="scalar"), "turbo": Learn(turbo=True)}
    variant = classical(receiver, link, scale=1.0, offset=0.0)
    variant.add_weights(by_code.get(link.code_types[0], Learn(loop=True)))
    set_constant(variant, link, constant)
    return variant


def _constant_weights(receiver: Receiver, link: Link) -> list[Tensor]:
    by_code = {"ldpc": (".weights.edges",), "turbo": (".extrinsic_weights",)}
    endings = by_code.get(link.code_types[0], ("detector_weights", "decoder_weights"))
    return [values for name, values in receiver.state_dict().items() if name.endswith(endings)]


def has_constant_weights(receiver: Receiver, link: Link) -> bool:
    """Whether its weights can be set so that it equals `with_constant`."""
    scales_one_pass = "detector.variance_weight" in receiver.state_dict() and receiver.outer_iterations == 1
    return bool(_constant_weights(receiver, link)) or (
        scales_one_pass and link.code_types[0] == "convolutional"
    )


def set_constant(receiver: Receiver, link: Link, constant: float) -> None:
    weights = _constant_weights(receiver, link)
    for values in weights:
        values.fill_(constant)
    if not weights:  # a factor on the metric is its inverse on the variance
        receiver.state_dict()["detector.variance_weight"].fill_(-math.log(constant))


def on_other_points(receiver: Receiver, link: Link) -> Receiver:
    """The classical receiver of a link with another constellation."""
    variant = from_settings(link, receiver.settings, weights=None, backend=receiver.backend)
    for user, decoder in enumerate(receiver.decoding.decoders):
        if is_ours(type(decoder)):
            variant.decoding.decoders[user] = _unweighted(decoder, {})
    return variant.to(link.device)


def exact(receiver: Receiver, link: Link, **changes: Any) -> Receiver:
    """The classical receiver with the exact algorithm, where it had max-log."""
    algorithm = receiver.settings.algorithm if receiver.settings.searches else "exact"
    decoders = [getattr(each, "algorithm", algorithm) for each in receiver.decoding.decoders]
    options: dict[str, Any] = {} if set(decoders) & {"viterbi", "list"} else {"algorithm": "exact"}
    return classical(receiver, link, **options | {"scale": 1.0, "offset": 0.0} | changes)


def tuned(receiver: Receiver, link: Link, tuning: Tuning) -> Receiver:
    noise = {key: value for key, value in tuning.identity().items() if key.startswith("noise_")}
    usual = Tuning().model_dump(include={"noise_scale", "noise_cap"})
    changes = usual | noise if noise else {}
    if (tuning.damping, tuning.channel_factor) == (0, 1):
        return exact(receiver, link, scale=tuning.factor, **changes)
    variant = exact(receiver, link, **changes)
    variant.add_weights(Learn(tanner="scalar"))
    values = {"edges": tuning.factor, "damping": tuning.damping, "channel": tuning.channel_factor}
    for name, weights in variant.state_dict().items():
        weights.fill_(values[name.rpartition(".")[2]])
    return variant


def identify_receiver(receiver: Receiver, link: Link) -> tuple[Any, tuple[str, ...]]:
    """What goes into the fingerprint of its counts, and the parts that this does not cover.

    That is its options and weights as long as they describe it, and else its code, attributes and tensors.
    """
    found = identify(receiver, name="receiver")
    if found != _as_built(receiver, link):
        return found
    options = receiver.settings.identity("weights")
    options |= {} if receiver.tuning is None else {"tuning": receiver.tuning.identity()}
    return options | ({"weights": weights_digest(receiver)} if receiver.state_dict() else {}), ()


def _as_built(receiver: Receiver, link: Link) -> Identity | None:
    if not all(is_ours(type(part)) for part in (receiver, *receiver.parts)):
        return None
    try:
        variant = from_settings(
            link, receiver.settings, weights=None, learn=learned_by(receiver), backend=receiver.backend
        )
        variant.load_state_dict(receiver.state_dict())
    except (InputError, RuntimeError):  # no default detector fits the link, or the weights are others
        return None
    variant.settings, variant.tuning = receiver.settings, receiver.tuning
    return identify(variant, name="receiver")
