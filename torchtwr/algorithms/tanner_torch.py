"""Message passing on a Tanner graph in torch. This back end defines the right answer."""

import functools
import math

import torch
from torch import Tensor

from torchtwr.algorithms import tanner_range as ranges
from torchtwr.algorithms.stopping import may_look
from torchtwr.algorithms.tanner_graph import CheckRule, Marginals, Settings, TannerGraph, Weights
from torchtwr.algorithms.tanner_rules import (
    MESSAGE_LIMIT,
    UNDECIDED,
    decide,
    floored_messages,
    likeliest,
    unfloored_messages,
)
from torchtwr.algorithms.weighting import WEIGHTED_LIMIT


def pass_messages(
    graph: TannerGraph,
    channel: Tensor,
    settings: Settings,
    weights: Weights | None,
    state: Tensor | None,
    return_state: bool,
    floored: bool,
) -> Marginals:
    """floored: run the fast rule, and say which frames it did not suit."""
    frames, _, q = channel.shape
    channel = _frames_last(channel)
    messages = (
        channel.new_zeros(graph.edges, q, frames) if state is None else _frames_last(state)[graph.order]
    )
    active = torch.ones(frames, dtype=torch.bool, device=channel.device)
    converged, iterations = ~active, torch.zeros_like(active, dtype=torch.int32)
    unit, unsuited, rule = None, ~active, settings.check_rule or floored_messages
    if settings.check_rule is not None:
        channel = ranges.centred(channel if weights is None else ranges.within(channel, WEIGHTED_LIMIT))
    elif floored:
        channel = ranges.centred(channel)
        if weights is not None:
            channel = ranges.finite(channel, ranges.within(channel, ranges.INPUT_LIMIT))
    else:
        channel, unit = ranges.in_units(channel)
        offset = settings.offset / unit if settings.offset else None
        rule = functools.partial(unfloored_messages, unit=unit if settings.exact else None, offset=offset)
        if state is not None:
            messages = ranges.within(ranges.centred(messages) / unit, MESSAGE_LIMIT)
    if floored and state is not None and graph.edges:
        unsuited = messages.detach().abs().amax((0, 1)) > ranges.LARGE
        messages = messages.masked_fill(unsuited, 0)
    extrinsic = torch.zeros_like(channel) if state is None else _sum_at_variables(graph, messages)
    totals = _weighted(channel, weights, 0) + extrinsic

    def real(beliefs: Tensor) -> Tensor:
        return beliefs if unit is None else ranges.from_units(beliefs, unit)

    def posterior(totals: Tensor) -> Tensor:
        """What was certain is infinite again."""
        if unit is None and weights is None:
            return totals
        return torch.where(channel.abs() == ranges.CERTAIN, channel.detach() * math.inf, real(totals))

    chances = [channel.new_ones(frames)]

    def watched_rule(incoming: Tensor) -> Tensor:
        outgoing = rule(incoming)
        chances.append(ranges.chance_to_hold(incoming[0].detach(), outgoing[0].detach()))
        return outgoing

    trace: list[Tensor] = []
    for iteration in range(settings.iterations):
        is_last = iteration + 1 == settings.iterations
        factors = None if weights is None else _message_factors(graph, weights, iteration)
        fresh = iterate(graph, totals, messages, watched_rule if floored and is_last else rule, factors)
        messages = torch.where(active, fresh, messages) if settings.early_stop else fresh
        extrinsic = _sum_at_variables(graph, messages)
        fresh = _weighted(channel, weights, iteration + 1) + extrinsic
        totals = torch.where(active, fresh, totals) if settings.early_stop else fresh
        iterations = iterations + active
        trace += [_frames_first(posterior(totals))] if settings.trace else []
        if settings.early_stop or is_last:
            if unit is None or settings.exact:
                converged = _is_codeword(graph, decide(real(totals.detach()), settings.xor_only))
            else:
                converged = _is_codeword(graph, likeliest(totals.detach(), settings.xor_only))
        if settings.early_stop:
            active = ~converged
            if not settings.trace and may_look(active, iteration) and not active.any():
                break

    if floored and not channel.is_meta and active.any():
        spoilt = ranges.is_mostly_large(channel)
        contradicted = active & (torch.stack(chances).amin(0) < ranges.CONTRADICTED)
        if contradicted.any():
            spoilt |= contradicted & ranges.overrules(_weighted(channel, weights, -1), extrinsic)
        unsuited = unsuited | active & spoilt
    totals, extrinsic = posterior(totals), real(extrinsic)
    if q > 1:
        totals = totals.log_softmax(1) if settings.exact else ranges.normalised(totals)
        extrinsic = extrinsic.log_softmax(1)
    new_state = _frames_first(real(messages)[graph.order.argsort()]) if return_state else None
    return Marginals(
        _frames_first(totals),
        _frames_first(extrinsic),
        new_state,
        iterations,
        converged,
        torch.stack(trace, 1) if trace else None,
        unsuited if floored else None,
    )


def iterate(
    graph: TannerGraph,
    totals: Tensor,
    messages: Tensor,
    rule: CheckRule,
    factors: tuple[Tensor, Tensor] | None,
) -> Tensor:
    """Updates every check once: [variables, q, frames] and [edges, q, frames] to new messages."""
    updated = []
    for layer in graph.layers:
        for group in layer:
            variables, old = graph.ordered_variable[group.span], messages[group.span]
            incoming = (totals.index_select(0, variables) - old).unflatten(0, (group.degree, group.checks))
            new = rule(incoming).flatten(0, 1)
            if factors is not None:
                new = factors[0][group.span] * new + factors[1][group.span] * old
            if graph.layered:
                # Not by adding new - old: where those are huge, that would leave their rounding error.
                totals = totals.index_copy(0, variables, incoming.flatten(0, 1) + new)
            updated.append(new)
    return updated[0] if len(updated) == 1 else torch.cat([messages[:0], *updated])


def _sum_at_variables(graph: TannerGraph, messages: Tensor) -> Tensor:
    sums = messages.new_zeros(graph.variables, *messages.shape[1:])
    if messages.device.type == "cpu":
        return sums.index_add_(0, graph.ordered_variable, messages)
    # On CUDA index_add adds in no fixed order, and the counts must repeat.
    return sums.index_put_((graph.ordered_variable,), messages, accumulate=True)


def _is_codeword(graph: TannerGraph, decisions: Tensor) -> Tensor:
    broken = (decisions == UNDECIDED).any(0)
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
