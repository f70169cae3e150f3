"""The receivers that are always measured beside a learned one, on the same frames."""

import warnings

import torch

from torchtwr._util.errors import InputError
from torchtwr.link.link import Link
from torchtwr.modulation.constellations import Constellation
from torchtwr.receivers.adapters import has_our_forward
from torchtwr.receivers.receiver import Receiver
from torchtwr.receivers.variants import classical, exact, tuned, with_constant
from torchtwr.specs.combinations import CHANNELS_WITH_MEMORY


def baselines_of(receiver: Receiver, link: Link) -> dict[str, Receiver]:
    """By the name that their series gets in brackets."""
    found, constant = {}, receiver.settings.constant
    is_learned = any(not name.endswith(".parts") for name, _ in receiver.named_parameters())
    is_max_log = any(
        getattr(part, "algorithm", None) == "max-log"
        for part in (*receiver.parts, *receiver.detector.modules())
    )
    if is_learned:
        if (unweighted := classical_baseline(receiver, link)) is None:
            return {}
        found["unweighted"] = unweighted
    if is_max_log and (is_learned or constant is not None):
        found["exact"] = exact(receiver, link)
    if constant is not None:
        found["constant"] = with_constant(receiver, link, constant)
    if receiver.tuning is not None:
        found["tuned"] = tuned(receiver, link, receiver.tuning)
    if receiver.settings.detector == "neural" and link.channel.settings.burst_share:
        found["known"] = exact(receiver, link, noise_model="known")
    return found


def named_links(link: Link) -> dict[str, Link]:
    """For learned points: the best named labeling, without and with spin."""
    if link.named_points is None:
        return {}
    kind, labeling = link.named_points
    can_spin = link.users == 2 and link.channel.type_name not in CHANNELS_WITH_MEMORY
    spins = {labeling: 0.0} | ({f"{labeling}, spin": link.spin_deg or 45.0} if can_spin else {})
    return {name: link.with_points([Constellation(kind, labeling)], spin) for name, spin in spins.items()}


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
