"""Codes and channels from their tables."""

import copy
import functools
import math
from pathlib import Path

import numpy as np

from torchtwr.channels.asynchronous import AsynchronousChannel
from torchtwr.channels.base import Channel
from torchtwr.channels.memoryless import FlatChannel, OFDMChannel, RayleighChannel
from torchtwr.channels.multipath import MultipathChannel
from torchtwr.channels.pulses import Pulse, RootRaisedCosine, SampledPulse
from torchtwr.codes.convolutional import ConvolutionalCode
from torchtwr.codes.cyclic import euclidean_code
from torchtwr.codes.files import load_code
from torchtwr.codes.ldpc import LDPCCode
from torchtwr.codes.ldpc_constructions import irregular_code, regular_code
from torchtwr.codes.properties import describe
from torchtwr.codes.turbo import TurboCode
from torchtwr.config.link_schema import (
    CONSTRUCTION_KEYS,
    AsynchronousSpec,
    CodeSpec,
    ConvolutionalSpec,
    LDPCSpec,
    LinkSpec,
    MultipathSpec,
    OFDMSpec,
    RayleighSpec,
    TurboSpec,
    UncodedSpec,
)
from torchtwr.config.schema import Experiment
from torchtwr.errors import InputError

Code = LDPCCode | ConvolutionalCode | TurboCode


def build_codes(link: LinkSpec) -> list[Code]:
    """One code, or A's and B's if they differ."""
    specs = [link.code] if link.code_b is None or link.code_b == link.code else [link.code, link.code_b]
    codes = [_build_code(spec) for spec in specs]
    parts = [getattr(code, "constituent", code) for code in codes]
    memories = {part.memory for part in parts if isinstance(part, ConvolutionalCode) and part.terminate}
    if len(memories) > 1:
        return [_build_code(spec, max(memories)) for spec in specs]  # tails of one length
    return codes


def _build_code(spec: CodeSpec, memory: int | None = None) -> Code:
    if isinstance(spec, UncodedSpec):
        return LDPCCode(np.zeros((0, spec.message_bits)))
    if isinstance(spec, ConvolutionalSpec):
        return ConvolutionalCode(**spec.model_dump(exclude={"type"}), memory=memory)
    if isinstance(spec, TurboSpec):
        permutation = None if isinstance(spec.interleaver, str) else spec.interleaver
        keys = spec.model_dump(exclude={"type", "interleaver"})
        return TurboCode(**keys, permutation=permutation, memory=memory)
    if spec.file is not None:
        if not Path(spec.file).exists():
            raise InputError(f"code.file: {spec.file}: no such file.")
        return load_code(spec.file)
    # A copy, since moving a module to a device changes it.
    return copy.deepcopy(_construct(spec.model_dump_json(exclude={"crc"})))


@functools.lru_cache(maxsize=8)
def _construct(table: str) -> LDPCCode:
    spec = LDPCSpec.model_validate_json(table)
    arguments = [getattr(spec, key) for key in CONSTRUCTION_KEYS[str(spec.construction)]]
    if spec.construction == "euclidean":
        return euclidean_code(*arguments)
    if spec.construction == "regular":
        return regular_code(*arguments, seed=spec.seed)
    return irregular_code(*arguments, seed=spec.seed)


def build_channel(link: LinkSpec) -> Channel:
    spec = link.channel
    if isinstance(spec, RayleighSpec):
        return RayleighChannel(link.powers, spec.gains == "real", spec.fading == "fast")
    if isinstance(spec, OFDMSpec):
        return OFDMChannel(link.powers, spec.taps, spec.subcarriers)
    if isinstance(spec, MultipathSpec):
        if spec.profile is None:
            return MultipathChannel(link.powers, [taps for taps in (spec.taps_a, spec.taps_b) if taps])
        deviations = [math.sqrt(power / sum(spec.profile)) for power in spec.profile]
        return MultipathChannel(link.powers, [deviations] * link.users, spec.gains)
    if isinstance(spec, AsynchronousSpec):
        return AsynchronousChannel(
            _pulse(spec), spec.symbol_offset, spec.frame_offsets, link.powers, spec.phase_range
        )
    return FlatChannel(link.powers, spec.phase_range)


def _pulse(spec: AsynchronousSpec) -> Pulse:
    if isinstance(spec.pulse, list):
        return SampledPulse(spec.pulse, spec.samples_per_symbol or 1)
    return SampledPulse() if spec.rolloff is None else RootRaisedCosine(spec.rolloff)


def describe_codes(experiment: Experiment) -> dict[str, dict[str, str]]:
    """The properties of each distinct code, under the names of the curves that use it."""
    users: dict[str, tuple[Code, list[str]]] = {}
    for name in experiment.curves:
        codes = build_codes(experiment.link_of(name))
        for code, suffix in zip(codes, [""] if len(codes) == 1 else [" (A)", " (B)"], strict=True):
            users.setdefault(code.fingerprint, (code, []))[1].append(name + suffix)
    return {", ".join(names): describe(code) for code, names in users.values()}
