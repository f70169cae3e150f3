"""BCJR and Viterbi, as in reference.py. A program takes a few frames through all their steps.

Metrics are [FRAMES, STATES], and edges [FRAMES, STATES * INPUTS]. Q = 1 stands for LLRs.
"""

import triton
import triton.language as tl

from torchtwr.ops.triton.shared_kernels import (
    LOG_ZERO,
    from_llr,
    kernel,
    log_sum,
    max_normalised,
    store_beliefs,
    take,
)

# The metric of an edge that only pads a tile: below any sum of LOG_ZEROs, and finite.
ABSENT = tl.constexpr(-1e36)


@kernel
def bcjr(
    beliefs, priors, forward, of_inputs, of_outputs,
    arrivals, next_state, edge_labels, output_members, steps_to_end,
    frames, steps, states, members, has_priors, is_circular,
    FRAMES: tl.constexpr, STATES: tl.constexpr, INPUTS: tl.constexpr, OUTPUTS: tl.constexpr, Q: tl.constexpr,
    MEMBERS: tl.constexpr, EXACT: tl.constexpr,
):  # fmt: skip
    """MEMBERS: the most edges with one output label, or 0 if the outputs' extrinsics are not wanted."""
    BY_STATE: tl.constexpr = (FRAMES, STATES, INPUTS)
    EDGES: tl.constexpr = STATES * INPUTS
    LABELS: tl.constexpr = 2 if Q == 1 else Q
    frame = tl.program_id(0).to(tl.int64) * FRAMES + tl.arange(0, FRAMES)[:, None]
    state, edge = tl.arange(0, STATES)[None, :], tl.arange(0, EDGES)[None, :]
    is_frame, is_state, is_edge = frame < frames, state < states, edge < states * INPUTS
    is_end = tl.load(steps_to_end + state, is_state, 1) == 0

    arrival = tl.load(arrivals + edge % INPUTS * states + edge // INPUTS, is_edge, 0).to(tl.int32)
    labels = _labels(edge_labels, arrival, is_edge, OUTPUTS)
    metrics = _start(is_end, is_circular, FRAMES)
    for step in range(steps):
        row = frame * steps + step
        tl.store(forward + row * states + state, metrics, is_frame & is_state)
        terms = _on_edges(beliefs, priors, row, is_frame, labels, has_priors, INPUTS, Q)
        paths = take(metrics, arrival // INPUTS) + _sum(terms[0], terms, 0)
        paths = tl.reshape(tl.where(is_edge, paths, ABSENT), BY_STATE)
        metrics = _rescaled(log_sum(paths, 2, EXACT))
    tl.debug_barrier()  # other threads read what these have stored

    target = tl.load(next_state + edge, is_edge, 0).to(tl.int32)
    labels = _labels(edge_labels, edge, is_edge, OUTPUTS)
    by_label = ()
    for output in tl.static_range(OUTPUTS if MEMBERS else 0):
        place = tl.arange(0, LABELS * MEMBERS)[None, :]
        at = output_members + (output * LABELS + place // MEMBERS) * members + place % MEMBERS
        by_label = by_label + (tl.load(at, place % MEMBERS < members, -1).to(tl.int32),)
    metrics = tl.broadcast_to(tl.where(is_end, 0.0, LOG_ZERO), FRAMES, STATES)
    for back in range(steps):
        row = frame * steps + (steps - 1 - back)
        terms = _on_edges(beliefs, priors, row, is_frame, labels, has_priors, INPUTS, Q)
        after = tl.where(is_edge, take(metrics, target), ABSENT)
        paths = tl.load(forward + row * states + edge // INPUTS, is_frame & is_edge, 0.0) + after

        # A stream's own belief is left out, not subtracted, since it may be log 0.
        extrinsic = _rescaled(log_sum(tl.reshape(_sum(paths, terms, 0), BY_STATE), 1, EXACT))
        store_beliefs(of_inputs + row * (1 if Q == 1 else INPUTS), extrinsic, is_frame, Q == 1)
        for output in tl.static_range(OUTPUTS if MEMBERS else 0):
            member = by_label[output]
            others = take(_sum(paths, terms, 1 + output), tl.minimum(tl.maximum(member, 0), EDGES - 1))
            others = tl.where(member < 0, ABSENT, tl.where(member < states * INPUTS, others, LOG_ZERO))
            extrinsic = _rescaled(log_sum(tl.reshape(others, FRAMES, LABELS, MEMBERS), 2, EXACT))
            store_beliefs(of_outputs + (row * OUTPUTS + output) * Q, extrinsic, is_frame, Q == 1)
        metrics = _rescaled(log_sum(tl.reshape(after + _sum(terms[0], terms, 0), BY_STATE), 2, EXACT))


@kernel
def viterbi(
    beliefs, priors, choices, path, arrivals, edge_labels, steps_to_end,
    frames, steps, states, has_priors, is_circular,
    FRAMES: tl.constexpr, STATES: tl.constexpr, INPUTS: tl.constexpr, OUTPUTS: tl.constexpr, Q: tl.constexpr,
):  # fmt: skip
    frame = tl.program_id(0).to(tl.int64) * FRAMES + tl.arange(0, FRAMES)[:, None]
    state, edge = tl.arange(0, STATES)[None, :], tl.arange(0, STATES * INPUTS)[None, :]
    is_frame, is_state, is_edge = frame < frames, state < states, edge < states * INPUTS
    is_end = tl.load(steps_to_end + state, is_state, 1) == 0

    arrival = tl.load(arrivals + edge % INPUTS * states + edge // INPUTS, is_edge, 0).to(tl.int32)
    labels = _labels(edge_labels, arrival, is_edge, OUTPUTS)
    metrics = _start(is_end, is_circular, FRAMES)
    for step in range(steps):
        row = frame * steps + step
        terms = _on_edges(beliefs, priors, row, is_frame, labels, has_priors, INPUTS, Q)
        paths = take(metrics, arrival // INPUTS) + _sum(terms[0], terms, 0)
        paths = tl.reshape(tl.where(is_edge, paths, ABSENT), FRAMES, STATES, INPUTS)
        best, choice = tl.max(paths, 2, return_indices=True)
        tl.store(choices + row * states + state, choice.to(tl.int16), is_frame & is_state)
        metrics = tl.where(best < LOG_ZERO / 2, LOG_ZERO, _rescaled(best))
    tl.debug_barrier()  # other threads read what these have stored

    current = tl.argmax(tl.where(is_end, metrics, ABSENT), 1)[:, None]
    for back in range(steps):
        row = frame * steps + (steps - 1 - back)
        chosen = tl.load(choices + row * states + current, is_frame, 0).to(tl.int32)
        taken = tl.load(arrivals + chosen * states + current, is_frame, 0).to(tl.int32)
        tl.store(path + row, taken, is_frame)
        current = taken // INPUTS


@triton.jit
def _labels(edge_labels, edge, is_edge, OUTPUTS: tl.constexpr):
    """A tuple with the edges' labels in each stream: the input, then each output."""
    labels = ()
    for stream in tl.static_range(1 + OUTPUTS):
        labels = labels + (tl.load(edge_labels + edge * (1 + OUTPUTS) + stream, is_edge, 0).to(tl.int32),)
    return labels


@triton.jit
def _on_edges(beliefs, priors, row, is_frame, labels, has_priors, INPUTS: tl.constexpr, Q: tl.constexpr):
    """A tuple with each stream's belief in the edges' labels."""
    OUTPUTS: tl.constexpr = len(labels) - 1
    WIDTH: tl.constexpr = 1 if Q == 1 else INPUTS
    terms = (_belief(priors + row * WIDTH, is_frame & (has_priors != 0), labels[0], WIDTH),)
    for output in tl.static_range(OUTPUTS):
        terms = terms + (_belief(beliefs + (row * OUTPUTS + output) * Q, is_frame, labels[1 + output], Q),)
    return terms


@triton.jit
def _belief(rows, is_row, label, Q: tl.constexpr):
    if Q == 1:
        belief = from_llr(tl.load(rows, is_row, 0.0), label)
    else:
        top = tl.max(tl.load(rows + tl.arange(0, Q)[None, :], is_row, 0.0), 1, keep_dims=True)
        belief = tl.load(rows + label, is_row, 0.0) - top
    return tl.maximum(belief, LOG_ZERO)


@triton.jit
def _sum(total, terms, LEFT_OUT: tl.constexpr):
    for stream in tl.static_range(len(terms)):
        if stream != LEFT_OUT:
            total += terms[stream]
    return total


@triton.jit
def _start(is_end, is_circular, FRAMES: tl.constexpr):
    is_start = tl.where(is_circular != 0, is_end, tl.arange(0, is_end.shape[1])[None, :] == 0)
    return tl.broadcast_to(tl.where(is_start, 0.0, LOG_ZERO), FRAMES, is_end.shape[1])


@triton.jit
def _rescaled(metrics):
    return tl.maximum(max_normalised(metrics, 1), LOG_ZERO)
