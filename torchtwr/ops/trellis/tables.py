"""A trellis as index tables, and the calls and results of the recursions on it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchtwr._util.errors import InputError
from torchtwr.codes.trellis import Trellis


class TrellisTables(nn.Module):
    """A step has streams: its input, then each output. Edges that agree in all are of one kind."""

    next_state: Tensor  # [states, inputs]
    edge_kind: Tensor  # [states, inputs]
    kind_labels: Tensor  # [kinds, streams]
    steps_to_end: Tensor  # [states]
    arrivals: Tensor  # [inputs, states], the edges into each state
    edge_labels: Tensor  # [edges, streams]
    input_members: Tensor  # [inputs, states], the edges with each input
    output_members: Tensor  # [outputs, q, most edges], padded with the number of edges

    def __init__(self, trellis: Trellis, margin: int = 0) -> None:
        """margin: the recursions wrap round the frame by so many steps at either end."""
        super().__init__()
        self.is_circular, self.margin = trellis.is_circular, margin
        self.states, self.inputs, self.q = trellis.states, trellis.inputs, trellis.q
        self.edges, self.outputs = trellis.next_state.size, trellis.outputs.shape[2]
        if (np.bincount(trellis.next_state.ravel(), minlength=self.states) != self.inputs).any():
            raise InputError("As many edges must enter each state of a trellis as leave it.")
        inputs = np.arange(self.edges) % self.inputs
        labels = np.column_stack([inputs, trellis.outputs.reshape(self.edges, -1)])
        kind_labels, edge_kind = np.unique(labels, axis=0, return_inverse=True)
        tables = {
            "next_state": trellis.next_state,
            "edge_kind": edge_kind.reshape(self.states, self.inputs),
            "kind_labels": kind_labels,
            "steps_to_end": _steps_to_end(trellis),
            "arrivals": trellis.next_state.ravel().argsort(stable=True).reshape(self.states, -1).T,
            "edge_labels": labels,
            "input_members": np.arange(self.edges).reshape(self.states, -1).T,
            "output_members": _members(labels[:, 1:].T, self.q),
        }
        for name, table in tables.items():
            indices = torch.from_numpy(np.ascontiguousarray(table, np.int64))
            self.register_buffer(name, indices, persistent=False)


class TrellisCall(NamedTuple):
    tables: TrellisTables
    beliefs: Tensor
    priors: Tensor | None
    survivors: int
    exact: bool = True  # for BCJR
    outputs: bool = True  # for BCJR: whether their extrinsics are needed
    size: int = 1  # for Viterbi: that of the list


class Extrinsics(NamedTuple):
    inputs: Tensor  # shaped as the priors
    outputs: Tensor | None  # shaped as the beliefs


class Paths(NamedTuple):
    """Best first. Where there are too few paths, the best one fills the list, with the score -inf."""

    edges: Tensor  # int32 [frames, size, steps]
    scores: Tensor  # [frames, size], log-probabilities relative to the best


class ListCall(NamedTuple):
    edges: Tensor  # of the paths
    weights: Tensor  # their probabilities, [frames, size]
    edge_labels: Tensor  # [edges, streams]
    shape: tuple[int, int, int, int]  # of the sums: frames, steps, streams, labels


def _steps_to_end(trellis: Trellis) -> np.ndarray:
    steps = np.where(trellis.is_final, 0, trellis.states)
    while not np.array_equal(steps, shorter := np.minimum(steps, 1 + steps[trellis.next_state].min(1))):
        steps = shorter
    return steps


def _members(labels: np.ndarray, q: int) -> np.ndarray:
    """The label of each edge [outputs, edges] to the edges of each label [outputs, q, most edges]."""
    counts = np.stack([np.bincount(row, minlength=q) for row in labels])
    members = np.full((*counts.shape, counts.max()), labels.shape[1])
    members[np.arange(counts.max()) < counts[..., None]] = labels.argsort(1, stable=True).ravel()
    return members
