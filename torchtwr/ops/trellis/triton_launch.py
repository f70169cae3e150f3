"""BCJR and Viterbi in the Triton kernels: their variants, their launches, and the bytes that they move."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchtwr.ops.memory import values_that_fit
from torchtwr.ops.trellis.tables import Extrinsics, Paths, TrellisCall
from torchtwr.ops.triton import Kernel, Variant
from torchtwr.ops.triton.launching import LARGEST_TILE, launch, padded, warps_for

# The steps follow each other, so only many small programs keep a GPU busy.
SMALLEST_TILE, EDGES_PER_WARP = 64, 64
# The forward metrics or survivors of one launch take at most a quarter of the free memory.
BYTES_PER_METRIC = 16


def _limit(call: TrellisCall) -> str | None:
    if call.survivors < call.tables.states or call.size > 1:
        return "keeps all states, and one path to each"
    labels = call.tables.inputs * call.beliefs.shape[-1]
    if padded(labels) != labels or _section(call)["STATES"] * call.tables.inputs > LARGEST_TILE:
        return f"takes at most {LARGEST_TILE} edges, with a power of two of inputs and of labels"
    return None


def _bcjr_limit(call: TrellisCall) -> str | None:
    if _bcjr_variant(call)["MEMBERS"] * call.tables.q > LARGEST_TILE:
        return f"takes at most {LARGEST_TILE} edges, once those of each label are padded"
    return _limit(call)


def _section(call: TrellisCall) -> Variant:
    tables, beliefs, priors, *_ = call
    states = max(2, padded(tables.states))
    sizes = {"STATES": states, "INPUTS": tables.inputs, "OUTPUTS": tables.outputs, "Q": beliefs.shape[-1]}
    frames = max(1, SMALLEST_TILE // (states * tables.inputs))
    return sizes | {"FRAMES": frames, "has_priors": priors is not None, "is_circular": tables.is_circular}


def _bcjr_variant(call: TrellisCall) -> Variant:
    members = padded(call.tables.output_members.shape[2]) if call.outputs else 0
    return _section(call) | {"MEMBERS": members, "EXACT": call.exact}


def _chunks(variant: Variant, beliefs: Tensor) -> Iterator[slice]:
    size = max(1, values_that_fit(beliefs.device, BYTES_PER_METRIC) // (beliefs.shape[1] * variant["STATES"]))
    return (slice(start, start + size) for start in range(0, len(beliefs), size))


def _launch(
    name: str,
    variant: Variant,
    call: TrellisCall,
    chunk: slice,
    *,
    recursions: int,
    step_bytes: int,
    table_values: int,
    **arguments: Any,
) -> None:
    """step_bytes and table_values: what a frame's step and a program move, besides what all recursions do."""
    tables = call.tables
    beliefs = call.beliefs[chunk]
    priors = None if call.priors is None else call.priors[chunk]
    frames, steps, outputs, q = beliefs.shape
    programs = -(-frames // variant["FRAMES"])
    # Log-probabilities are read twice: for their maximum, and by edge.
    streams = (outputs * q + (0 if priors is None else priors.shape[2])) * (4 if q == 1 else 8)
    table_values += tables.states + tables.edges * (1 + outputs) * recursions + tables.edges
    launch(
        f"trellis.{name}",
        programs,
        warps_for(variant["STATES"] * tables.inputs, EDGES_PER_WARP),
        frames * steps * (recursions * streams + step_bytes) + programs * 8 * table_values,
        beliefs=beliefs,
        priors=beliefs if priors is None else priors,
        arrivals=tables.arrivals,
        edge_labels=tables.edge_labels,
        steps_to_end=tables.steps_to_end,
        frames=frames,
        steps=steps,
        states=tables.states,
        **arguments,
        **variant,
    )


def _bcjr(call: TrellisCall) -> Extrinsics:
    tables, beliefs, *_ = call
    variant = _bcjr_variant(call)
    frames, steps, outputs, q = beliefs.shape
    of_inputs = beliefs.new_empty(frames, steps, 1 if q == 1 else tables.inputs)
    of_outputs = beliefs.new_empty(beliefs.shape) if variant["MEMBERS"] else None
    results = of_inputs.shape[2] + (0 if of_outputs is None else outputs * q)
    for chunk in _chunks(variant, beliefs):
        _launch(
            "bcjr",
            variant,
            call,
            chunk,
            recursions=2,
            step_bytes=4 * (2 * tables.states + results),
            table_values=tables.edges + (0 if of_outputs is None else tables.output_members.numel()),
            next_state=tables.next_state,
            output_members=tables.output_members,
            members=tables.output_members.shape[2],
            forward=beliefs.new_empty(len(beliefs[chunk]), steps, tables.states),
            of_inputs=of_inputs[chunk],
            of_outputs=(of_inputs if of_outputs is None else of_outputs)[chunk],
        )
    return Extrinsics(of_inputs, of_outputs)


def _viterbi(call: TrellisCall) -> Paths:
    tables, beliefs, *_ = call
    variant = _section(call)
    frames, steps = beliefs.shape[:2]
    path = beliefs.new_empty(frames, 1, steps, dtype=torch.int32)
    for chunk in _chunks(variant, beliefs):
        _launch(
            "viterbi",
            variant,
            call,
            chunk,
            recursions=1,
            step_bytes=2 * tables.states + 2 + 8 + 4,
            table_values=0,
            choices=beliefs.new_empty(len(beliefs[chunk]), steps, tables.states, dtype=torch.int16),
            path=path[chunk],
        )
    return Paths(path, beliefs.new_zeros(frames, 1))


def _sample(draw: Callable[..., Tensor], call: TrellisCall) -> TrellisCall:
    """More than one program, the last not full, and steps enough to reach every state and leave it."""
    size = SMALLEST_TILE // call.tables.edges + 3, 2 * call.tables.states.bit_length() + 4
    priors = None if call.priors is None else draw(*size, call.priors.shape[2])
    return call._replace(beliefs=draw(*size, *call.beliefs.shape[2:]), priors=priors)


BCJR = Kernel(_bcjr, _bcjr_limit, name="bcjr", variant=_bcjr_variant, sample=_sample)
VITERBI = Kernel(_viterbi, _limit, name="viterbi", variant=_section, sample=_sample)
