"""Message passing on a Tanner graph in torch. This back end defines the right answer."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtwr._util.labels import take
from torchtwr._util.transforms import may_be_any, may_branch
from torchtwr.ops.stopping import EarlyStop
from torchtwr.ops.sum_product import ranges, rules
from torchtwr.ops.sum_product.graph import CheckRule, KernelState, Marginals, TannerCall, TannerGraph, Weights
from torchtwr.ops.weighting import WEIGHTED_LIMIT

# A CPU is slower on 15 frames than on 16, so those that go on are padded to whole vectors.
LANES = 16
# A CPU is several times faster on slices whose messages stay in the cache.
CPU_SLICE_VALUES = 1 << 18


class _Progress(NamedTuple):
    """Where each frame stands after its latest iteration. Frames are the last axis."""

    totals: Tensor
    extrinsic: Tensor
    messages: Tensor  # without edges unless the state was asked for
    iterations: Tensor
    converged: Tensor
    check_probability: Tensor  # the least that a check holds; 1 but in the floored rule's last iteration


def pass_messages(call: TannerCall) -> Marginals:
    state = call.state
    if isinstance(state, KernelState):  # a loop in which only the later passes need a derivative
        state = state.logarithms(call.settings.exact and call.weights is None)
    frames, _, q = call.channel.shape
    size = max(32, CPU_SLICE_VALUES // max(1, call.graph.edges * q) // 32 * 32)
    if not call.channel.is_cpu or call.graph.layered or frames <= size:
        result = _decode(call, call.channel, state)
    else:
        slices = call.channel.split(size)
        states = [None] * len(slices) if state is None else state.split(size)
        parts = [_decode(call, *each) for each in zip(slices, states, strict=True)]
        fields = zip(*parts, strict=True)
        result = Marginals._make(None if field[0] is None else torch.cat(field) for field in fields)
    if call.reported is None:
        return result
    return result._replace(posterior=take(result.posterior, call.reported))


def _decode(call: TannerCall, channel: Tensor, state: Tensor | None) -> Marginals:
    """One slice of the call's frames."""
    graph, _, settings, _, weights, return_state, _, floored = call
    frames, _, q = channel.shape
    channel = _frames_last(channel)
    if state is None:
        messages = channel.new_zeros(graph.edges, q, frames)
    else:
        messages = _frames_last(state)[graph.order]
    frame_scale = None
    needs_log_domain = torch.zeros(frames, dtype=torch.bool, device=channel.device)
    if settings.check_rule is not None:
        channel = ranges.centred(channel if weights is None else ranges.within(channel, WEIGHTED_LIMIT))
    else:
        channel, frame_scale = ranges.for_rule(channel, floored, weights is not None)
    if frame_scale is not None and state is not None:
        messages = ranges.scaled_messages(messages, frame_scale)
    if floored and state is not None and graph.edges:
        needs_log_domain = messages.detach().abs().amax((0, 1)) > ranges.LARGE
        messages = messages.masked_fill(needs_log_domain, 0)
    totals = _weighted(channel, weights, 0)
    totals = totals if state is None else totals + _sum_at_variables(graph, messages)
    steps = _iterations(call, channel, frame_scale, totals, messages)
    totals, extrinsic, messages, iterations, converged, check_probability = steps[-1]

    def posterior(totals: Tensor) -> Tensor:
        return ranges.posterior(totals, channel, frame_scale, weights is not None)

    trace = [_frames_first(posterior(step.totals)) for step in steps] if settings.trace else []
    active = ~converged if settings.early_stop else torch.ones_like(converged)
    if floored and not channel.is_meta and may_be_any(active):
        mattered = ranges.clipping_mattered(channel, weights, extrinsic, active, check_probability)
        needs_log_domain = needs_log_domain | mattered
    totals = posterior(totals)
    extrinsic = ranges.unscaled(extrinsic, frame_scale)
    if q > 1:
        totals = totals.log_softmax(1) if settings.exact else ranges.normalised(totals)
        extrinsic = extrinsic.log_softmax(1)
    new_state = None
    if return_state:
        new_state = _frames_first(ranges.unscaled(messages, frame_scale)[graph.order.argsort()])
    return Marginals(
        _frames_first(totals),
        _frames_first(extrinsic),
        new_state,
        iterations,
        converged,
        torch.stack(trace, 1) if trace else None,
        needs_log_domain if floored else None,
    )


def _iterations(
    call: TannerCall, channel: Tensor, frame_scale: Tensor | None, totals: Tensor, messages: Tensor
) -> list[_Progress]:
    """After each iteration for a trace, or else after the last. Frames that converge leave the loop."""
    graph, _, settings, _, weights, return_state, _, floored = call
    results = EarlyStop(settings.trace, axis=-1)
    steps = []
    probabilities: list[Tensor] = []  # that the checks hold, the least of each group
    active = slice(None)  # without the padding

    def rule(incoming: Tensor) -> Tensor:
        if frame_scale is not None:
            offset = settings.offset / frame_scale if settings.offset else None
            return rules.unfloored_messages(incoming, frame_scale if settings.exact else None, offset)
        outgoing = (settings.check_rule or rules.floored_messages)(incoming)
        if floored and is_last:
            probabilities.append(ranges.min_check_probability(incoming[0].detach(), outgoing[0].detach()))
        return outgoing

    for iteration in range(settings.iterations):
        is_last = iteration + 1 == settings.iterations
        factors = None if weights is None else _message_factors(graph, weights, iteration)
        messages = iterate(graph, totals, messages, rule, factors)
        extrinsic = _sum_at_variables(graph, messages)
        totals = _weighted(channel, weights, iteration + 1) + extrinsic
        if not (settings.early_stop or is_last):
            converged = torch.zeros_like(totals[0, 0], dtype=torch.bool)
        elif frame_scale is None or settings.exact:
            beliefs = ranges.unscaled(totals.detach(), frame_scale)
            converged = _is_codeword(graph, rules.decide(beliefs, settings.xor_only))
        else:
            converged = _is_codeword(graph, rules.likeliest(totals.detach(), settings.xor_only))
        may_stop = settings.early_stop and not is_last and not converged.is_meta
        if not (is_last or settings.trace or (may_stop and may_be_any(converged[active]))):
            continue
        count = torch.full_like(converged, iteration + 1, dtype=torch.int32)
        least = torch.stack([channel.new_ones(len(count)), *probabilities]).amin(0)
        kept = messages if return_state else messages[:0]
        values = [each[..., active] for each in (totals, extrinsic, kept, count, converged, least)]
        results.update(values, converged[active] if may_stop else None)
        if settings.trace:
            steps.append(results.values)
        if (remaining := results.remaining()) is not None:
            if len(remaining) == 0:
                break
            active = slice(len(remaining))
            remaining = pad(remaining, (0, -len(remaining) % LANES))
            channel, totals, messages = (_of_frames(each, remaining) for each in (channel, totals, messages))
            frame_scale = None if frame_scale is None else frame_scale[remaining]
    steps += [results.values] * (settings.iterations - len(steps) if settings.trace else 1)
    return list(map(_Progress._make, steps))


def iterate(
    graph: TannerGraph,
    totals: Tensor,
    messages: Tensor,
    rule: CheckRule,
    factors: tuple[Tensor, Tensor] | None,
) -> Tensor:
    """Updates every check once: [variables, q, frames] and [edges, q, frames] to new messages."""
    groups = [group for layer in graph.layers for group in layer]
    updated = []
    totals = totals.clone() if graph.layered else totals
    # vmap cannot write what it maps over into what it does not.
    put: Callable[..., Tensor] = Tensor.index_copy_ if may_branch() else Tensor.index_copy
    # The gradient of one split is one copy, where that of each slice would be as large as all messages.
    olds = messages.split([group.degree * group.checks for group in groups])
    for group, old in zip(groups, olds, strict=True):
        variables = graph.ordered_variable[group.span]
        incoming = totals.index_select(0, variables) - old
        new = rule(incoming.unflatten(0, (group.degree, group.checks))).flatten(0, 1)
        if factors is not None:
            new = factors[0][group.span] * new + factors[1][group.span] * old
        if graph.layered:
            # Not by adding new - old: where those are huge, that would leave their rounding error.
            totals = put(totals, 0, variables, incoming + new)
        updated.append(new)
    return updated[0] if len(updated) == 1 else torch.cat([messages[:0], *updated])


def _of_frames(beliefs: Tensor, frames: Tensor) -> Tensor:
    """On a CPU index_select is several times slower along the last axis."""
    return beliefs.gather(2, frames.expand(*beliefs.shape[:2], -1))


def _sum_at_variables(graph: TannerGraph, messages: Tensor) -> Tensor:
    sums = messages.new_zeros(graph.variables, *messages.shape[1:])
    if messages.device.type == "cpu":
        return sums.index_add_(0, graph.ordered_variable, messages)
    # On CUDA index_add adds in no fixed order, and the counts must repeat.
    return sums.index_put_((graph.ordered_variable,), messages, accumulate=True)


def _is_codeword(graph: TannerGraph, decisions: Tensor) -> Tensor:
    broken = (decisions == rules.UNDECIDED).any(0)
    at_edges = decisions.index_select(0, graph.ordered_variable)
    for layer in graph.layers:
        for group in layer:
            rows = at_edges[group.span].unflatten(0, (group.degree, group.checks)).unbind()
            broken = broken | (functools.reduce(torch.bitwise_xor, rows) != 0).any(0)
    return ~broken


def _row(table: Tensor, iteration: int) -> Tensor:
    return table[iteration if len(table) > 1 else 0]


def _weighted(channel: Tensor, weights: Weights | None, iteration: int) -> Tensor:
    return channel if weights is None else channel * _row(weights.channel, iteration)[:, None, None]


def _message_factors(graph: TannerGraph, weights: Weights, iteration: int) -> tuple[Tensor, Tensor]:
    """The factors on the new and on the old messages."""
    edges, damping = (
        _row(table, iteration).expand(graph.edges)[graph.order, None, None]
        for table in (weights.edges, weights.damping)
    )
    return edges * (1 - damping), damping


def _frames_last(beliefs: Tensor) -> Tensor:
    return beliefs.flatten(1).T.contiguous().unflatten(0, beliefs.shape[1:])


def _frames_first(beliefs: Tensor) -> Tensor:
    return beliefs.flatten(0, 1).T.contiguous().unflatten(1, beliefs.shape[:2])
