"""A parity-check matrix as index tables, and the settings and results of message passing on it."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

SCHEDULES = ("flooding", "layered")
# Incoming messages [degree, checks, q, frames] to outgoing ones. q = 1 stands for LLRs.
CheckRule = Callable[[Tensor], Tensor]


class Weights(NamedTuple):
    """Factors on log-domain beliefs. A size of one is shared along that axis."""

    edges: Tensor  # [iterations, edges], on the check messages
    channel: Tensor  # [iterations + 1, variables]; the last row is for the output
    damping: Tensor  # [iterations, edges], the share of the old check message that stays


@dataclass(frozen=True)
class Settings:
    iterations: int
    early_stop: bool
    xor_only: bool = False  # stop once the XOR of the label's two halves is a codeword
    exact: bool = True
    offset: float = 0.0  # comes off the magnitude of a max-log message
    trace: bool = False
    kernel_state: bool = False  # the native back end may return one
    extrinsic: bool = True  # whether it is needed
    check_rule: CheckRule | None = None  # in place of the exact or max-log one
    xor_llr: bool = False  # the native back end may give Marginals.xor_llr in place of the posterior


@dataclass(frozen=True)
class KernelState:
    """Check messages [frames, edges, q] in the native kernel's own form. The call that takes them overwrites
    them, which spares a loop the conversions, checks and fresh memory of a state that users can read."""

    messages: Tensor
    unfloored: Tensor  # bool: the rows that are of the rule without a floor
    rows: Tensor | None = None  # of the frames that are left, if some have stopped

    def index_select(self, dim: Literal[0], frames: Tensor) -> "KernelState":
        """As a tensor's, but without a copy."""
        return KernelState(self.messages, self.unfloored, frames if self.rows is None else self.rows[frames])

    def logarithms(self, is_linear: bool) -> Tensor:
        """As the other back ends take them. is_linear: the rule with a floor has kept probabilities."""
        rows = slice(None) if self.rows is None else self.rows
        messages = self.messages[rows]
        if not is_linear:
            return messages
        return torch.where(self.unfloored[rows, None, None], messages, messages.log())


class Marginals(NamedTuple):
    posterior: Tensor  # [frames, reported variables, q]
    extrinsic: Tensor  # [frames, variables, q]; it may have no variables unless it is needed
    state: Tensor | KernelState | None  # the check messages, [frames, edges, q]
    iterations: Tensor  # int32 [frames]
    converged: Tensor  # bool [frames]
    trace: Tensor | None = None  # the posterior after each iteration, [frames, iterations, variables, q]
    needs_log_domain: Tensor | None = None  # bool [frames], after the floored rule: to be decoded again
    xor_llr: Tensor | None = None  # [frames, bits, reported variables], of the XOR of the label's halves


class Group(NamedTuple):
    """Checks of one degree that are updated together: a [degree, checks] run of `order`."""

    start: int
    degree: int
    checks: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.degree * self.checks)


class TannerGraph(nn.Module):
    """Edges are numbered by check, then by variable. The torch back end visits them in `order`."""

    check_start: Tensor
    edge_variable: Tensor
    order: Tensor
    ordered_variable: Tensor

    def __init__(self, parity_checks: sparse.csr_array, schedule: str) -> None:
        super().__init__()
        start, variable = parity_checks.indptr.astype(np.int64), parity_checks.indices.astype(np.int64)
        self.variables, self.edges = parity_checks.shape[1], len(variable)
        self.layered = schedule == "layered"
        degrees = np.diff(start)
        layer_of = _layers(start, variable, self.variables) if self.layered else np.zeros_like(degrees)

        checks = np.lexsort((degrees, layer_of))
        checks = checks[degrees[checks] > 0]
        cuts = np.flatnonzero(np.diff(layer_of[checks]) | np.diff(degrees[checks])) + 1
        layers: dict[int, list[Group]] = {}
        order = [np.empty(0, np.int64)]
        filled = 0
        for alike in np.split(checks, cuts) if len(checks) else []:
            group = Group(filled, int(degrees[alike[0]]), len(alike))
            layers.setdefault(layer_of[alike[0]], []).append(group)
            order.append((start[alike] + np.arange(group.degree)[:, None]).ravel())
            filled = group.span.stop
        self.layers = list(layers.values())

        edges = np.concatenate(order)
        tables = {"check_start": start, "edge_variable": variable, "order": edges}
        for name, table in (tables | {"ordered_variable": variable[edges]}).items():
            self.register_buffer(name, torch.from_numpy(table), persistent=False)


class TannerCall(NamedTuple):
    graph: TannerGraph
    channel: Tensor  # [frames, variables, q]
    settings: Settings
    state: Tensor | KernelState | None = None
    weights: Weights | None = None
    return_state: bool = False
    reported: Tensor | None = None  # the variables whose posterior is needed, if not all
    floored: bool = False  # run the fast rule, and say which frames need the log domain instead


def _layers(check_start: np.ndarray, edge_variable: np.ndarray, variables: int) -> np.ndarray:
    """The earliest layer for each check such that the result equals updating them one by one."""
    free_from = np.zeros(variables, np.int64)
    layers = np.zeros(len(check_start) - 1, np.int64)
    for check, (begin, end) in enumerate(pairwise(check_start)):
        touched = edge_variable[begin:end]
        layers[check] = free_from[touched].max(initial=0)
        free_from[touched] = layers[check] + 1
    return layers
