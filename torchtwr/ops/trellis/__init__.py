"""BCJR, Viterbi and list Viterbi on any trellis, on whichever back end fits.

beliefs: log-probabilities of the outputs, [frames, steps, outputs, q]. priors: those of the inputs,
[frames, steps, inputs]. On a binary trellis both may be LLRs instead, with a last axis of size 1.
survivors: keep only so many states at each step (the M-algorithm).
"""

import torch
from torch import Tensor

from torchtwr._util.labels import to_llr
from torchtwr.ops.native import Kernel
from torchtwr.ops.op import Op
from torchtwr.ops.sum_product.rules import LOG_FLOOR
from torchtwr.ops.trellis import native_launch, reference, triton_launch
from torchtwr.ops.trellis.tables import Extrinsics, ListCall, Paths, TrellisCall, TrellisTables

# The probability of a label that is on no path of a list.
UNLISTED = 1e-30

BCJR = Op(reference.bcjr, Kernel(native_launch.bcjr), triton_launch.BCJR)
VITERBI = Op(reference.viterbi, Kernel(native_launch.viterbi), triton_launch.VITERBI)
LIST_SUMS = Op(reference.list_sums, Kernel(native_launch.list_sums))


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
    survivors = min(survivors or tables.states, tables.states)
    result = BCJR(TrellisCall(tables, beliefs, priors, survivors, exact, outputs), backend)

    def finished(found: Tensor) -> Tensor:
        if tables.margin:
            found = found[:, tables.margin : -tables.margin].contiguous()
        # A label whose paths were all pruned is unlikely, not impossible.
        return found.clamp(LOG_FLOOR, -LOG_FLOOR) if survivors < tables.states else found

    return Extrinsics(finished(result.inputs), None if result.outputs is None else finished(result.outputs))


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
        edges = beliefs.new_empty(0, size, beliefs.shape[1], dtype=torch.int32)
        return Paths(edges, beliefs.new_empty(0, size))
    beliefs, priors = _wrapped(tables, beliefs, priors)
    survivors = min(survivors or tables.states, tables.states)
    result = VITERBI(TrellisCall(tables, beliefs, priors, survivors, size=size), backend)
    return result._replace(edges=result.edges[..., tables.margin : beliefs.shape[1] - tables.margin])


def list_marginals(paths: Paths, edge_labels: Tensor, q: int, backend: str = "auto") -> Tensor:
    """Beliefs [frames, steps, streams, q] over the paths of a list, about the labels [edges, streams] that
    they pass. With q = 1 the labels are bits, and the beliefs LLRs."""
    frames, _, steps = paths.edges.shape
    shape = (frames, steps, edge_labels.shape[1], max(q, 2))
    sums = LIST_SUMS(ListCall(paths.edges, paths.scores.softmax(1), edge_labels, shape), backend)
    beliefs = sums.clamp(min=UNLISTED).log()
    return to_llr(beliefs).unsqueeze(-1) if q == 1 else beliefs


def _wrapped(tables: TrellisTables, beliefs: Tensor, priors: Tensor | None) -> tuple[Tensor, Tensor | None]:
    if not tables.margin:
        return beliefs, priors
    steps = beliefs.shape[1]
    order = torch.arange(-tables.margin, steps + tables.margin, device=beliefs.device) % steps
    return beliefs.index_select(1, order), None if priors is None else priors.index_select(1, order)
