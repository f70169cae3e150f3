"""BCJR, Viterbi and list Viterbi on any trellis, on whichever back end fits.

beliefs: log-probabilities of the outputs, [frames, steps, outputs, q]. priors: those of the inputs,
[frames, steps, inputs]. On a binary trellis both may be LLRs instead, with a last axis of size 1.
survivors: keep only so many states at each step (the M-algorithm).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtwr._util.labels import from_llr, to_llr
from torchtwr.ops import native, triton
from torchtwr.ops.memory import values_that_fit
from torchtwr.ops.sum_product.rules import LOG_FLOOR
from torchtwr.ops.trellis import reference
from torchtwr.ops.trellis.tables import TrellisTables
from torchtwr.ops.trellis.triton_launch import BCJR, VITERBI

# The torch back end takes so many edge metrics at a time, or on a GPU what fits: it holds about twelve
# tensors of that size.
CHUNK_VALUES = {"cpu": 1 << 23}
BYTES_PER_METRIC = 64

# The probability of a label that is on no path of a list.
UNLISTED = 1e-30


class Extrinsics(NamedTuple):
    inputs: Tensor  # shaped as the priors
    outputs: Tensor | None  # shaped as the beliefs


class Paths(NamedTuple):
    """Best first. Where there are too few paths, the best one fills the list, with the score -inf."""

    edges: Tensor  # int32 [frames, size, steps]
    scores: Tensor  # [frames, size], log-probabilities relative to the best


def bcjr(
    tables: TrellisTables,
    beliefs: Tensor,
    priors: Tensor | None = None,
    *,
    exact: bool = True,
    survivors: int | None = None,
    outputs: bool = True,
    backend: str = "auto",
) -> Extrinsics:
    """With outputs=False only the inputs' extrinsics are computed."""
    beliefs, priors = _wrapped(tables, beliefs, priors)
    frames, steps, _, q = beliefs.shape
    survivors = min(survivors or tables.states, tables.states)
    if kernels := native.select(backend, beliefs, priors):
        of_inputs = native.empty(frames, steps, 1 if q == 1 else tables.inputs)
        result = Extrinsics(of_inputs, native.empty(*beliefs.shape) if outputs else None)
        native.call(kernels.bcjr, *_section(tables), priors, beliefs, survivors, exact, *result)
    else:
        arguments = tables, beliefs, priors, survivors, exact, outputs
        result = Extrinsics(*triton.call(backend, BCJR, _bcjr_on_torch, *arguments))
    if margin := tables.margin:
        result = Extrinsics._make(
            None if each is None else each[:, margin:-margin].contiguous() for each in result
        )
    if survivors < tables.states:
        # A label whose paths were all pruned is unlikely, not impossible.
        return Extrinsics._make(
            None if each is None else each.clamp(LOG_FLOOR, -LOG_FLOOR) for each in result
        )
    return result


def best_paths(
    tables: TrellisTables,
    beliefs: Tensor,
    priors: Tensor | None = None,
    *,
    size: int = 1,
    survivors: int | None = None,
    backend: str = "auto",
) -> Paths:
    if len(beliefs) == 0:
        return Paths(
            beliefs.new_empty(0, size, beliefs.shape[1], dtype=torch.int32), beliefs.new_empty(0, size)
        )
    beliefs, priors = _wrapped(tables, beliefs, priors)
    frames, steps = beliefs.shape[:2]
    survivors = min(survivors or tables.states, tables.states)
    if kernels := native.select(backend, beliefs, priors):
        result = Paths(native.empty(frames, size, steps, dtype=np.int32), native.empty(frames, size))
        native.call(kernels.viterbi, *_section(tables), priors, beliefs, survivors, *result)
    else:
        arguments = tables, beliefs, priors, survivors, size
        result = Paths(*triton.call(backend, VITERBI, _paths_on_torch, *arguments))
    return result._replace(edges=result.edges[..., tables.margin : steps - tables.margin])


def list_marginals(paths: Paths, edge_labels: Tensor, q: int, backend: str = "auto") -> Tensor:
    """Beliefs [frames, steps, streams, q] over the paths of a list, about the labels [edges, streams] that
    they pass. With q = 1 the labels are bits, and the beliefs LLRs."""
    (frames, size, steps), weights = paths.edges.shape, paths.scores.softmax(1)
    shape = (frames, steps, edge_labels.shape[1], max(q, 2))
    if kernels := native.select(backend, weights):
        sums = native.empty(*shape)
        native.call(kernels.list_sums, paths.edges, weights, edge_labels, sums)
    else:
        sums, labels = weights.new_zeros(shape), edge_labels[paths.edges].unsqueeze(-1)
        for rank in range(size):  # all at once, CUDA would add them in no fixed order
            sums.scatter_add_(3, labels[:, rank], weights[:, rank, None, None, None].expand(*shape[:3], 1))
    beliefs = sums.clamp(min=UNLISTED).log()
    return to_llr(beliefs).unsqueeze(-1) if q == 1 else beliefs


def _bcjr_on_torch(
    tables: TrellisTables, beliefs: Tensor, priors: Tensor | None, survivors: int, exact: bool, outputs: bool
) -> Extrinsics:
    wanted = 1 + tables.outputs * outputs
    chunks = [
        reference.bcjr(tables, each, exact, survivors, wanted) for each in _chunks(tables, beliefs, priors)
    ]
    found = [torch.cat(stream, -1).permute(2, 0, 1) for stream in zip(*chunks, strict=True)]
    found = [to_llr(stream).unsqueeze(-1) if beliefs.shape[-1] == 1 else stream for stream in found]
    return Extrinsics(found[0], torch.stack(found[1:], 2) if outputs else None)


def _paths_on_torch(
    tables: TrellisTables, beliefs: Tensor, priors: Tensor | None, survivors: int, size: int
) -> Paths:
    chunks = _chunks(tables, beliefs, priors, size)
    found = [reference.list_viterbi(tables, each, size, survivors) for each in chunks]
    return Paths._make(map(torch.cat, zip(*found, strict=True)))


def _section(tables: TrellisTables) -> tuple[Tensor | bool, ...]:
    return tables.next_state, tables.edge_kind, tables.kind_labels, tables.steps_to_end, tables.is_circular


def _wrapped(tables: TrellisTables, beliefs: Tensor, priors: Tensor | None) -> tuple[Tensor, Tensor | None]:
    if not tables.margin:
        return beliefs, priors
    steps = beliefs.shape[1]
    order = torch.arange(-tables.margin, steps + tables.margin, device=beliefs.device) % steps
    return beliefs.index_select(1, order), None if priors is None else priors.index_select(1, order)


def _chunks(
    tables: TrellisTables, beliefs: Tensor, priors: Tensor | None, list_size: int = 1
) -> Iterator[list[Tensor]]:
    """The streams of a few frames at a time, as the torch back end takes them."""
    frames, steps, _, q = beliefs.shape
    if priors is None:
        priors = beliefs.new_zeros(frames, steps, 1 if q == 1 else tables.inputs)
    budget = CHUNK_VALUES.get(beliefs.device.type) or values_that_fit(beliefs.device, BYTES_PER_METRIC)
    size = max(1, budget // (steps * tables.edges * -(-list_size // 8)))
    for some_priors, some_beliefs in zip(priors.split(size), beliefs.split(size), strict=True):
        streams = [some_priors, *some_beliefs.unbind(2)]
        yield [
            (from_llr(stream[..., 0]) if q == 1 else stream).permute(1, 2, 0).contiguous()
            for stream in streams
        ]
