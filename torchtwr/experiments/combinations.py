"""Refuses, with the reason, combinations of parts that cannot work."""

from collections.abc import Iterator

from torchtwr.errors import InputError
from torchtwr.experiments.link_schema import FlatSpec, LinkSpec
from torchtwr.experiments.schema import Curve, Experiment


def refuse_impossible(experiment: Experiment) -> None:
    for name, curve in experiment.curves.items():
        link = experiment.link_of(name)
        for reason in (*_user_problems(experiment, link, curve), *_code_problems(experiment, link, curve)):
            raise InputError(f"{experiment.source}: curve {name!r}: {reason}.")


def _user_problems(experiment: Experiment, link: LinkSpec, curve: Curve) -> Iterator[str]:
    if len(link.powers) != link.users:
        yield f"channel.powers needs {link.users} for users = {link.users}, but has {len(link.powers)}"
    if link.users == 2:
        return
    if link.code_b is not None:
        yield "users = 1 has no user B, so remove code_b"
    if experiment.count == "end-to-end":
        yield 'users = 1 has no broadcast, so use count = "message"'
    if curve.receiver == "successive":
        yield 'users = 1 has no second user to decode, so use receiver = "joint"'
    if isinstance(link.channel, FlatSpec) and link.channel.phase_range != (0, 0):
        yield "channel.phase_deg is the phase of B against A, and users = 1 has no B"


def _code_problems(experiment: Experiment, link: LinkSpec, curve: Curve) -> Iterator[str]:
    if link.code_b in (None, link.code):
        return
    if curve.receiver in ("xor", "joint"):
        yield (
            f'receiver = "{curve.receiver}" needs one code at both users, since only then is the XOR of '
            'their words a codeword; remove code_b, or use "parallel" or "successive"'
        )
    if experiment.count == "end-to-end" and experiment.broadcast == "decided":
        yield 'the XOR of words of two codes is no codeword, so use broadcast = "re-encoded"'
