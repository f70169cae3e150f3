"""A curve's receiver with its weights, and the receivers that it is always measured beside."""

import torch

from torchtwr.config.schema import Curve
from torchtwr.config.training_schema import Learn
from torchtwr.link.link import Link
from torchtwr.receivers.defaults import assemble_receiver
from torchtwr.receivers.receiver import Receiver
from torchtwr.receivers.weights import StoredWeights, read_weights


def weights_of(curve: Curve) -> StoredWeights | None:
    return None if curve.weights is None else read_weights(curve.weights)


def receiver_with(weights: StoredWeights | None, link: Link, curve: Curve, backend: str) -> Receiver:
    receiver = assemble_receiver(link, curve, backend, learn=None if weights is None else weights.learn)
    if weights is not None:
        weights.load_into(receiver)
    return receiver


def constant_receiver(constant: float, link: Link, curve: Curve, backend: str) -> Receiver:
    """One factor on the innermost extrinsics: the checks', turbo's, or else the detector's and decoder's."""
    by_code = {"ldpc": Learn(tanner="scalar"), "turbo": Learn(turbo=True)}
    learn = by_code.get(link.spec.code.type, Learn(loop=True))
    receiver = assemble_receiver(link, curve, backend, learn=learn)
    with torch.no_grad():
        for name, values in receiver.named_parameters():
            if not name.endswith((".channel", ".damping")):
                values.fill_(constant)
    return receiver


def rivals(link: Link, curve: Curve, backend: str) -> dict[str, Receiver]:
    """By the name that their series gets in brackets."""
    found = {}
    if curve.weights is not None:
        found["unweighted"] = assemble_receiver(link, curve, backend)
    if curve.algorithm == "max-log" and (curve.weights is not None or curve.constant is not None):
        found["exact"] = assemble_receiver(link, curve.model_copy(update={"algorithm": "exact"}), backend)
    if curve.constant is not None:
        found["constant"] = constant_receiver(curve.constant, link, curve, backend)
    return found
