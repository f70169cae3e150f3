"""A curve's receiver, put together from a detector, a view and decoders."""

from typing import Any

from torch import nn

from torchtwr.decoders.ldpc import JointLDPCDecoder, LDPCDecoder
from torchtwr.detectors.demapper import PairDemapper
from torchtwr.experiments.building import Code
from torchtwr.experiments.link import Link
from torchtwr.experiments.schema import Curve
from torchtwr.receivers.loop import Receiver
from torchtwr.receivers.passes import InTurn, Together
from torchtwr.receivers.views import View


def assemble_receiver(
    link: Link, curve: Curve, backend: str = "auto", senders: int | None = None
) -> Receiver:
    """The relay's receiver, or with senders=1 that of a user who listens to the broadcast."""
    senders = senders or link.users
    exact = curve.algorithm != "max-log"
    view = View(curve.receiver, senders, link.layout, exact=exact, backend=backend)
    detector = PairDemapper(link.constellations[:senders], exact=exact, backend=backend)
    decoders = [_decoder(code, curve, view.q, senders, backend) for code in link.codes[:senders]]
    decoding = InTurn(decoders) if curve.receiver == "successive" and senders == 2 else Together(decoders)
    return Receiver(detector, view, decoding, curve.outer_iterations, curve.early_stop).to(link.device)


def _decoder(code: Code, curve: Curve, q: int, senders: int, backend: str) -> nn.Module:
    options: dict[str, Any] = curve.model_dump(include={"iterations", "schedule", "early_stop", "algorithm"})
    if q == 2:
        return LDPCDecoder(code, **options, backend=backend)
    return JointLDPCDecoder(code, **options, backend=backend, stop_on="xor" if senders == 2 else "labels")
