"""From an experiment's tables to codes, links and receivers."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from torchtwr._util.errors import InputError, require_choice
from torchtwr._util.progress import slow_step
from torchtwr.codes.convolutional import ConvolutionalCode
from torchtwr.codes.cyclic import euclidean_code
from torchtwr.codes.files import load_code
from torchtwr.codes.ldpc import LDPCCode, uncoded
from torchtwr.codes.ldpc_constructions import irregular_code, regular_code
from torchtwr.codes.properties import Code, describe
from torchtwr.codes.standard import standard_code
from torchtwr.codes.turbo import TurboCode
from torchtwr.experiments.loading import load_experiment
from torchtwr.link.link import Link
from torchtwr.measure.curve_runner import CurveRunner
from torchtwr.ops.native import BACKENDS
from torchtwr.receivers.receiver import Receiver
from torchtwr.receivers.weights import load_weights, read_weights
from torchtwr.specs import link_tables
from torchtwr.specs.experiment import Experiment, curve_errors
from torchtwr.specs.link import LinkSpec
from torchtwr.specs.receivers import Learn, ReceiverSettings


@slow_step("Building the link and the receiver")
def build_modules(
    experiment: Experiment | str | Path,
    curve: str | None = None,
    *,
    learn: Mapping[str, Any] | Learn | None = None,
    backend: str = "auto",
) -> tuple[Link, Receiver]:
    """The link and receiver of a curve, by default the first. The receiver has the curve's weights, if any.

    learn: the keys of a recipe's `learn`. The receiver then has fresh weights, and stops no frame early.

    >>> from torchtwr import build_modules
    >>> link, receiver = build_modules("quickstart", "g-jcnc")
    >>> receiver(link(16, 6.0).observation).message.shape
    torch.Size([16, 2, 200])
    """
    require_choice("The back end", backend, BACKENDS)
    if not isinstance(experiment, Experiment):
        experiment = load_experiment(experiment)
    name = next(iter(experiment.curves)) if curve is None else curve
    link, fresh = build_link(experiment, name), {"learn": learn, "weights": None, "early_stop": False}
    return link, build_receiver(experiment, name, link, backend=backend, **{} if learn is None else fresh)


def build_runner(
    experiment: Experiment, name: str, device: torch.device | str = "cpu", backend: str = "auto"
) -> CurveRunner:
    counting: dict[str, Any] = experiment.model_dump(include={"seed", "count", "broadcast"})
    return CurveRunner(name, *build_modules(experiment, name, backend=backend), device=device, **counting)


def build_link(experiment: Experiment, name: str, learn: str | None = None) -> Link:
    """learn: "shared" or "per-user" points to train. Otherwise it has the curve's learned points, if any."""
    spec = experiment.link_of(name)
    with curve_errors(experiment, name):
        codes = build_codes(spec)
        spec = spec.replace(code=codes[0], code_b=codes[1] if len(codes) > 1 else None)
        if learn:
            of_b = spec.modulation_b or (spec.modulation if learn == "per-user" else None)
            of_a = spec.modulation._replace(learn=True)
            spec = spec.replace(modulation=of_a, modulation_b=of_b and of_b._replace(learn=True))
        link = Link(**vars(spec))
        weights = experiment.curve(name).weights
        if weights and not learn and read_weights(weights).named_points:
            load_weights(link, weights)
        return link


def build_receiver(experiment: Experiment, name: str, link: Link, **changes: Any) -> Receiver:
    options = experiment.curve(name).model_dump(include=set(ReceiverSettings.model_fields))
    if link.named_points:  # the curve's weights are the link's points
        options["weights"] = None
    with curve_errors(experiment, name):
        return Receiver(link, options.pop("receiver"), **options | changes)


def build_codes(link: LinkSpec) -> list[Code]:
    """One code, or A's and B's if they differ."""
    codes = [_build_code(spec) for spec in link.codes]
    parts = [getattr(code, "constituent", code) for code in codes]
    memories = {part.memory for part in parts if isinstance(part, ConvolutionalCode) and part.steps > part.k}
    if len(memories) > 1:
        return [_build_code(spec, max(memories)) for spec in link.codes]  # tails of one length
    return codes


def _build_code(spec: link_tables.CodeTable, memory: int | None = None) -> Code:
    if isinstance(spec, link_tables.UncodedTable):
        return uncoded(spec.message_bits)
    if isinstance(spec, link_tables.StandardTable):
        return _standard_code(
            spec.standard, spec.n, spec.k, base_graph=spec.base_graph, bit_order=spec.bit_order
        )
    if isinstance(spec, link_tables.ConvolutionalTable):
        return ConvolutionalCode(**spec.model_dump(exclude={"type"}), memory=memory)
    if isinstance(spec, link_tables.TurboTable):
        permutation = None if isinstance(spec.interleaver, str) else spec.interleaver
        keys = spec.model_dump(exclude={"type", "interleaver"})
        return TurboCode(**keys, permutation=permutation, memory=memory)
    if spec.file is not None:
        if not Path(spec.file).exists():
            raise InputError(f"code.file: {spec.file}: no such file.")
        return load_code(
            spec.file, **spec.model_dump(include={"format", "block_size", "punctured", "transpose"})
        )
    code = _construct(spec.model_dump_json(exclude={"crc", "punctured"}))
    return LDPCCode(code.parity_checks, punctured=spec.punctured) if spec.punctured else code


_standard_code = functools.lru_cache(maxsize=8)(standard_code)


@functools.lru_cache(maxsize=8)
def _construct(table: str) -> LDPCCode:
    spec = link_tables.LDPCTable.model_validate_json(table)
    arguments = [getattr(spec, key) for key in link_tables.CONSTRUCTION_KEYS[str(spec.construction)]]
    if spec.construction == "euclidean":
        return euclidean_code(*arguments)
    if spec.construction == "regular":
        return regular_code(*arguments, seed=spec.seed)
    return irregular_code(*arguments, seed=spec.seed)


def describe_codes(experiment: Experiment) -> dict[str, dict[str, str]]:
    """The properties of each distinct code, under the names of the curves that use it."""
    users: dict[str, tuple[Code, list[str]]] = {}
    for name in experiment.curves:
        codes = build_codes(experiment.link_of(name))
        for code, suffix in zip(codes, [""] if len(codes) == 1 else [" (A)", " (B)"], strict=True):
            users.setdefault(code.fingerprint, (code, []))[1].append(name + suffix)
    return {", ".join(names): describe(code) for code, names in users.values()}
