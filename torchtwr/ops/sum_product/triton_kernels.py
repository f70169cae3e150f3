"""Sum-product, as in reference.py and rules.py. A program takes one frame through all its iterations.

A tile of checks is [CHECKS, DEGREE, Q], and one of variables [CHECKS * DEGREE, Q]. Q = 1 stands for LLRs.
A frame's threads hand beliefs to each other through memory, so a barrier stands between writing and reading.
"""

import math

import triton
import triton.language as tl

from torchtwr.ops.sum_product import rules
from torchtwr.ops.triton.shared_kernels import kernel, log2, max_normalised, take

FLOORED, EXACT, MAX_LOG = map(tl.constexpr, (rules.FLOORED, rules.EXACT, rules.MAX_LOG))
FLOOR, MESSAGE_LIMIT, MAJORITY = map(tl.constexpr, (rules.FLOOR, rules.MESSAGE_LIMIT, rules.MAJORITY))
DECIDED_LLR = tl.constexpr(math.log(rules.MAJORITY / (1 - rules.MAJORITY)))


@kernel
def pass_messages(
    channel, messages, totals, extrinsic, decisions, frame_scales, iterations, converged, check_probabilities,
    channel_weights, new_weights, old_weights, check_edges, check_variables, variable_start, variable_edges,
    offset, variables, edges, tiles, most_iterations, is_weighted, is_layered, early_stop, xor_only,
    Q: tl.constexpr, DEGREE: tl.constexpr, CHECKS: tl.constexpr, RULE: tl.constexpr,
):  # fmt: skip
    frame = tl.program_id(0).to(tl.int64)
    channel += frame * variables * Q
    totals += frame * variables * Q
    extrinsic += frame * variables * Q
    messages += frame * edges * Q
    decisions += frame * variables
    frame_scale = 1.0 if RULE == FLOORED else tl.load(frame_scales + frame)
    place = tl.arange(0, CHECKS)[:, None, None] * DEGREE + tl.arange(0, DEGREE)[None, :, None]
    label = tl.arange(0, Q)[None, None, :]

    iteration = 0
    check_probability = 1.0
    is_codeword = False
    goes_on = True
    while goes_on:
        is_decided = _update_variables(
            channel, messages, totals, extrinsic, decisions, variable_start, variable_edges,
            channel_weights + iteration * variables, variables, is_weighted, xor_only, frame_scale,
            CHECKS * DEGREE, Q, RULE,
        )  # fmt: skip
        tl.debug_barrier()
        if (iteration == most_iterations) | ((early_stop != 0) & (iteration > 0)):
            is_codeword = is_decided & _checks_hold(decisions, check_variables, tiles, CHECKS, DEGREE, Q)
        goes_on = (iteration < most_iterations) & ~is_codeword
        if goes_on:
            for tile in range(tiles):
                edge = tl.load(check_edges + tile * CHECKS * DEGREE + place)
                variable = tl.load(check_variables + tile * CHECKS * DEGREE + place)
                is_edge = edge >= 0
                old = tl.load(messages + edge * Q + label, is_edge, 0.0)
                incoming = tl.load(totals + variable * Q + label, is_edge, 0.0) - old
                if RULE == FLOORED:
                    new = _floored_messages(incoming, is_edge)
                    if iteration == most_iterations - 1:
                        is_first = is_edge & (place % DEGREE == 0)
                        check_probability = tl.minimum(
                            check_probability, _min_check_probability(incoming, new, is_first)
                        )
                else:
                    new = _unfloored_messages(incoming, is_edge, frame_scale, offset / frame_scale, RULE)
                if is_weighted:
                    at = iteration.to(tl.int64) * edges + edge
                    new *= tl.load(new_weights + at, is_edge, 0.0)
                    new += tl.load(old_weights + at, is_edge, 0.0) * old
                tl.debug_barrier()
                tl.store(messages + edge * Q + label, new, is_edge)
                tl.store(totals + variable * Q + label, incoming + new, is_edge & (is_layered != 0))
                tl.debug_barrier()
            iteration += 1
    tl.store(iterations + frame, iteration)
    tl.store(converged + frame, is_codeword)
    tl.store(check_probabilities + frame, check_probability)


@triton.jit
def _update_variables(
    channel, messages, totals, extrinsic, decisions, variable_start, variable_edges,
    weights, variables, is_weighted, xor_only, frame_scale,
    ROWS: tl.constexpr, Q: tl.constexpr, RULE: tl.constexpr,
):  # fmt: skip
    """Writes the extrinsics, totals and decisions, and says whether every variable has one."""
    label = tl.arange(0, Q)[None, :]
    is_undecided = tl.zeros((ROWS, 1), tl.int32)
    for first in range(0, variables, ROWS):
        variable = first + tl.arange(0, ROWS)[:, None]
        is_variable = variable < variables
        start = tl.load(variable_start + variable, is_variable, 0)
        degree = tl.load(variable_start + variable + 1, is_variable, 0) - start
        sums = tl.zeros((ROWS, Q), tl.float32)
        for slot in range(tl.max(degree)):
            edge = tl.load(variable_edges + start + slot, slot < degree, 0)
            sums += tl.load(messages + edge * Q + label, slot < degree, 0.0)
        weight = tl.load(weights + variable, is_variable & (is_weighted != 0), 1.0)
        total = weight * tl.load(channel + variable * Q + label, is_variable, 0.0) + sums
        tl.store(extrinsic + variable * Q + label, sums, is_variable)
        tl.store(totals + variable * Q + label, total, is_variable)
        decision, is_decided = _decide(total, xor_only, frame_scale, RULE)
        tl.store(decisions + variable, decision.to(tl.int16), is_variable)
        is_undecided |= (is_variable & ~is_decided).to(tl.int32)
    return tl.max(is_undecided) == 0


@triton.jit
def _decide(total, xor_only, frame_scale, RULE: tl.constexpr):
    Q: tl.constexpr = total.shape[1]
    HALF: tl.constexpr = log2(Q) // 2
    if Q == 1:
        decision = (total < 0).to(tl.int32)
        is_decided = total != 0 if RULE == MAX_LOG else tl.abs(total * frame_scale) > DECIDED_LLR
    else:
        label = tl.broadcast_to(tl.arange(0, Q)[None, :], total.shape)
        if RULE == MAX_LOG:
            is_top = max_normalised(total, 1) == 0
        else:
            mass = _softmax(max_normalised(total, 1) * frame_scale, 1)
            if xor_only:
                for bit in tl.static_range(HALF):  # flipped at both users, it leaves their XOR
                    mass += tl.gather(mass, label ^ (((1 << HALF) + 1) << bit), 1)
            is_top = mass > MAJORITY
        value = tl.where(xor_only != 0, (label ^ (label >> HALF)) & ((1 << HALF) - 1), label)
        decision = tl.max(tl.where(is_top, value, -1), 1, keep_dims=True)
        is_decided = decision == tl.min(tl.where(is_top, value, Q), 1, keep_dims=True)
    return decision, is_decided


@triton.jit
def _checks_hold(
    decisions, check_variables, tiles, CHECKS: tl.constexpr, DEGREE: tl.constexpr, Q: tl.constexpr
):
    place = tl.arange(0, CHECKS)[:, None] * DEGREE + tl.arange(0, DEGREE)[None, :]
    broken = tl.zeros((CHECKS,), tl.int32)
    for tile in range(tiles):
        variable = tl.load(check_variables + tile * CHECKS * DEGREE + place)
        labels = tl.load(decisions + variable, variable >= 0, 0).to(tl.int32)
        for bit in tl.static_range(1 if Q == 1 else log2(Q)):
            broken |= tl.sum(labels >> bit, 1) & 1
    return tl.max(broken) == 0


@triton.jit
def _floored_messages(incoming, is_edge):
    Q: tl.constexpr = incoming.shape[2]
    if Q == 1:
        others = _all_but_one(tl.where(is_edge, _tanh_of_half(incoming), 1.0), 1.0, FLOORED)
        new = tl.log(tl.maximum(1 + others, 2 * FLOOR) / tl.maximum(1 - others, 2 * FLOOR))
    else:
        others = _all_but_one(tl.where(is_edge, _walsh_hadamard(_softmax(incoming, 2)), 1.0), 1.0, FLOORED)
        new = tl.log(tl.maximum(_walsh_hadamard(others) * (1 / Q), FLOOR))
    return new


@triton.jit
def _unfloored_messages(incoming, is_edge, frame_scale, offset, RULE: tl.constexpr):
    Q: tl.constexpr = incoming.shape[2]
    if Q == 1:
        others = _all_but_one(
            tl.where(is_edge, _within(incoming, MESSAGE_LIMIT), MESSAGE_LIMIT), frame_scale, RULE
        )
        new = others - _within(others, offset)
    else:
        certain_zero = tl.where(tl.arange(0, Q)[None, None, :] == 0, 0.0, -MESSAGE_LIMIT)
        terms = tl.where(is_edge, tl.maximum(max_normalised(incoming, 2), -MESSAGE_LIMIT), certain_zero)
        new = tl.minimum(_all_but_one(terms, frame_scale, RULE) + offset, 0.0)
    return new


@triton.jit
def _all_but_one(terms, frame_scale, RULE: tl.constexpr):
    """In blocks that double: each slot knows its whole block, and its block without itself."""
    others = _swapped(terms, 1)
    neighbour = others
    for stage in range(1, log2(terms.shape[1])):
        terms = _combine(terms, neighbour, frame_scale, RULE)
        neighbour = _swapped(terms, 1 << stage)
        others = _combine(others, neighbour, frame_scale, RULE)
    return others


@triton.jit
def _swapped(terms, span):
    """The terms of the slots `slot ^ span`."""
    SIZE: tl.constexpr = terms.shape[1] * terms.shape[2]
    if terms.shape[1] <= 32:  # a warp's threads
        slot = tl.broadcast_to(tl.arange(0, terms.shape[1])[None, :, None], terms.shape)
        result = tl.gather(terms, slot ^ span, 1)
    else:
        places = tl.arange(0, SIZE)[None, :] ^ (span * terms.shape[2])
        result = tl.reshape(take(tl.reshape(terms, terms.shape[0], SIZE), places), terms.shape)
    return result


@triton.jit
def _combine(a, b, frame_scale, RULE: tl.constexpr):
    """The belief about the XOR of two labels. With a floor the beliefs are spectra."""
    Q: tl.constexpr = a.shape[2]
    if RULE == FLOORED:
        result = a * b
    elif Q == 1:
        result = tl.maximum(tl.minimum(a, b), -tl.maximum(a, b))
        if RULE == EXACT:
            like, unlike = tl.exp(tl.abs(a + b) * -frame_scale), tl.exp(tl.abs(a - b) * -frame_scale)
            result += (tl.log(1 + like) - tl.log(1 + unlike)) / frame_scale
    else:
        label = tl.broadcast_to(tl.arange(0, Q)[None, None, :], a.shape)
        result = _term(a, b, label, 0)
        for shift in range(1, Q):
            result = tl.maximum(result, _term(a, b, label, shift))
        if RULE == EXACT:
            sums = tl.zeros_like(a)
            for shift in range(Q):
                sums += tl.exp((_term(a, b, label, shift) - result) * frame_scale)
            result = max_normalised(result + tl.log(sums) / frame_scale, 2)
    return result


@triton.jit
def _term(a, b, label, shift):
    return tl.gather(a, label * 0 + shift, 2) + tl.gather(b, label ^ shift, 2)


@triton.jit
def _walsh_hadamard(values):
    label = tl.broadcast_to(tl.arange(0, values.shape[2])[None, None, :], values.shape)
    for stage in tl.static_range(log2(values.shape[2])):
        values = tl.gather(values, label ^ (1 << stage), 2) + tl.where(
            label >> stage & 1 == 0, values, -values
        )
    return values


@triton.jit
def _min_check_probability(incoming, outgoing, is_first):
    if incoming.shape[2] == 1:
        check_probability = (1 + _tanh_of_half(incoming) * _tanh_of_half(outgoing)) / 2
    else:
        check_probability = tl.sum(_softmax(incoming, 2) * tl.exp(outgoing), 2, keep_dims=True)
    return tl.min(tl.where(is_first, check_probability, 1.0))


@triton.jit
def _softmax(values, AXIS: tl.constexpr):
    odds = tl.exp(max_normalised(values, AXIS))
    return odds / tl.sum(odds, AXIS, keep_dims=True)


@triton.jit
def _tanh_of_half(llr):
    """In the form that rounds once near 1, where the floor is."""
    odds = tl.exp(-tl.abs(llr))
    size = 1 - 2 * odds / (1 + odds)
    return tl.where(llr < 0, -size, size)


@triton.jit
def _within(values, limit):
    return tl.minimum(tl.maximum(values, -limit), limit)
