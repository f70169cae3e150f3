"""BCJR, Viterbi and the sums over a list in the C++ kernels."""

import numpy as np
from torch import Tensor

from torchtwr.ops import native
from torchtwr.ops.trellis.tables import Extrinsics, ListCall, Paths, TrellisCall


def _launch(name: str, call: TrellisCall, *rest: object) -> None:
    tables = call.tables
    section = tables.next_state, tables.edge_kind, tables.kind_labels, tables.steps_to_end, tables.is_circular
    native.launch(name, *section, call.priors, call.beliefs, call.survivors, *rest)


def bcjr(call: TrellisCall) -> Extrinsics:
    frames, steps, _, q = call.beliefs.shape
    of_inputs = native.empty(frames, steps, 1 if q == 1 else call.tables.inputs)
    of_outputs = native.empty(*call.beliefs.shape) if call.outputs else None
    _launch("bcjr", call, call.exact, of_inputs, of_outputs)
    return Extrinsics(of_inputs, of_outputs)


def viterbi(call: TrellisCall) -> Paths:
    frames, steps = call.beliefs.shape[:2]
    result = Paths(native.empty(frames, call.size, steps, dtype=np.int32), native.empty(frames, call.size))
    _launch("viterbi", call, *result)
    return result


def list_sums(call: ListCall) -> Tensor:
    sums = native.empty(*call.shape)
    native.launch("list_sums", call.edges, call.weights, call.edge_labels, sums)
    return sums
