"""Launches BCJR and Viterbi, in place of their torch functions in `ops.trellis`."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchtwr.ops.memory import values_that_fit
from torchtwr.ops.trellis.tables import TrellisTables
from torchtwr.ops.triton import Kernel, Variant
from torchtwr.ops.triton.launching import LARGEST_TILE, launch, padded, warps_for

# The steps follow each other, so only many small programs keep a GPU busy.
SMALLEST_TILE, EDGES_PER_WARP = 64, 64
# The forward metrics or survivors of one launch take at most a quarter of the free memory.
BYTES_PER_METRIC = 16


def _section(tables: TrellisTables, beliefs: Tensor, priors: Tensor | None, survivors: int) -> Variant | None:
    states, inputs, q = max(2, padded(tables.states)), tables.inputs, beliefs.shape[-1]
    if survivors < tables.states or padded(inputs * q) != inputs * q or states * inputs > LARGEST_TILE:
        return None
    sizes = {"STATES": states, "INPUTS": inputs, "OUTPUTS": tables.outputs, "Q": q}
    frames = max(1, SMALLEST_TILE // (states * inputs))
    return sizes | {"FRAMES": frames, "has_priors": priors is not None, "is_circular": tables.is_circular}


def _bcjr_variant(
    tables: TrellisTables, beliefs: Tensor, priors: Tensor | None, survivors: int, exact: bool, outputs: bool
) -> Variant | None:
    variant = _section(tables, beliefs, priors, survivors)
    members = padded(tables.output_members.shape[2]) if outputs else 0
    if variant is None or members * tables.q > LARGEST_TILE:
        return None
    return variant | {"MEMBERS": members, "EXACT": exact}


def _viterbi_variant(
    tables: TrellisTables, beliefs: Tensor, priors: Tensor | None, survivors: int, size: int
) -> Variant | None:
    return _section(tables, beliefs, priors, survivors) if size == 1 else None


def _chunks(variant: Variant, beliefs: Tensor) -> Iterator[slice]:
    size = max(1, values_that_fit(beliefs.device, BYTES_PER_METRIC) // (beliefs.shape[1] * variant["STATES"]))
    return (slice(start, start + size) for start in range(0, len(beliefs), size))


def _launch(
    name: str,
    variant: Variant,
    tables: TrellisTables,
    beliefs: Tensor,
    priors: Tensor | None,
    *,
    recursions: int,
    step_bytes: int,
    table_values: int,
    **arguments: Any,
) -> None:
    """step_bytes and table_values: what a frame's step and a program move, besides what all recursions do."""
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


def _bcjr(
    variant: Variant, tables: TrellisTables, beliefs: Tensor, priors: Tensor | None, *_: Any
) -> tuple[Tensor, Tensor | None]:
    frames, steps, outputs, q = beliefs.shape
    of_inputs = beliefs.new_empty(frames, steps, 1 if q == 1 else tables.inputs)
    of_outputs = beliefs.new_empty(beliefs.shape) if variant["MEMBERS"] else None
    results = of_inputs.shape[2] + (0 if of_outputs is None else outputs * q)
    for chunk in _chunks(variant, beliefs):
        _launch(
            "bcjr",
            variant,
            tables,
            beliefs[chunk],
            None if priors is None else priors[chunk],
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
    return of_inputs, of_outputs


def _viterbi(
    variant: Variant, tables: TrellisTables, beliefs: Tensor, priors: Tensor | None, *_: Any
) -> tuple[Tensor, Tensor]:
    frames, steps = beliefs.shape[:2]
    path = beliefs.new_empty(frames, 1, steps, dtype=torch.int32)
    for chunk in _chunks(variant, beliefs):
        _launch(
            "viterbi",
            variant,
            tables,
            beliefs[chunk],
            None if priors is None else priors[chunk],
            recursions=1,
            step_bytes=2 * tables.states + 2 + 8 + 4,
            table_values=0,
            choices=beliefs.new_empty(len(beliefs[chunk]), steps, tables.states, dtype=torch.int16),
            path=path[chunk],
        )
    return path, beliefs.new_zeros(frames, 1)


def _sample(
    draw: Callable[..., Tensor], tables: TrellisTables, beliefs: Tensor, priors: Tensor | None, *options: Any
) -> tuple[Any, ...]:
    """More than one program, the last not full, and steps enough to reach every state and leave it."""
    size = SMALLEST_TILE // tables.edges + 3, 2 * tables.states.bit_length() + 4
    priors = None if priors is None else draw(*size, priors.shape[2])
    return tables, draw(*size, *beliefs.shape[2:]), priors, *options


BCJR = Kernel("bcjr", _bcjr_variant, _bcjr, _sample)
VITERBI = Kernel("viterbi", _viterbi_variant, _viterbi, _sample)
