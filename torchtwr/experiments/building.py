"""Codes and channels from their tables."""

import copy
import functools

import numpy as np

from torchtwr.channels.base import Channel
from torchtwr.channels.memoryless import FlatChannel, OFDMChannel, RayleighChannel
from torchtwr.codes.files import load_code
from torchtwr.codes.ldpc import LDPCCode
from torchtwr.codes.ldpc_constructions import irregular_code, regular_code
from torchtwr.codes.properties import describe_ldpc
from torchtwr.experiments.link_schema import (
    CONSTRUCTION_KEYS,
    CodeSpec,
    LDPCSpec,
    LinkSpec,
    OFDMSpec,
    RayleighSpec,
    UncodedSpec,
)
from torchtwr.experiments.schema import Experiment

Code = LDPCCode


def build_codes(link: LinkSpec) -> list[Code]:
    """One code, or A's and B's if they differ."""
    return [
        _build_code(spec)
        for spec in ([link.code] if link.code_b in (None, link.code) else [link.code, link.code_b])
        if spec
    ]


def _build_code(spec: CodeSpec) -> Code:
    if isinstance(spec, UncodedSpec):
        return LDPCCode(np.zeros((0, spec.message_bits)))
    if spec.file is not None:
        return load_code(spec.file)
    # A copy, since moving a module to a device changes it.
    return copy.deepcopy(_construct(spec.model_dump_json()))


@functools.lru_cache(maxsize=8)
def _construct(table: str) -> LDPCCode:
    spec = LDPCSpec.model_validate_json(table)
    arguments = [getattr(spec, key) for key in CONSTRUCTION_KEYS[str(spec.construction)]]
    if spec.construction == "regular":
        return regular_code(*arguments, seed=spec.seed)
    return irregular_code(*arguments, seed=spec.seed)


def build_channel(link: LinkSpec) -> Channel:
    spec = link.channel
    if isinstance(spec, RayleighSpec):
        return RayleighChannel(link.powers, spec.gains == "real", spec.fading == "fast")
    if isinstance(spec, OFDMSpec):
        return OFDMChannel(link.powers, spec.taps, spec.subcarriers)
    return FlatChannel(link.powers, spec.phase_range)


def describe_codes(experiment: Experiment) -> dict[str, dict[str, str]]:
    """The properties of each distinct code, under the names of the curves that use it."""
    users: dict[str, tuple[Code, list[str]]] = {}
    for name in experiment.curves:
        codes = build_codes(experiment.link_of(name))
        for code, suffix in zip(codes, [""] if len(codes) == 1 else [" (A)", " (B)"], strict=True):
            users.setdefault(code.fingerprint, (code, []))[1].append(name + suffix)
    return {", ".join(names): describe_ldpc(code) for code, names in users.values()}
