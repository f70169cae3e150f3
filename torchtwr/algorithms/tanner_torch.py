"""Message passing on a Tanner graph in torch. This back end defines the right answer."""

import functools

import torch
from torch import Tensor

from torchtwr.algorithms.stopping import may_look
from torchtwr.algorithms.tanner_graph import CheckRule, Marginals, Settings, TannerGraph, Weights
from torchtwr.algorithms.tanner_rules import UNDECIDED, check_messages, decide
from torchtwr.labels import shifted


def pass_messages(
    graph: TannerGraph,
    channel: Tensor,
    settings: Settings,
    weights: Weights | None,
    state: Tensor | None,
    return_state: bool,
) -> Marginals:
    frames, _, q = channel.shape
    channel = _frames_last(channel if q == 1 else shifted(channel))
    messages = (
        channel.new_zeros(graph.edges, q, frames) if state is None else _frames_last(state)[graph.order]
    )
    extrinsic = torch.zeros_like(channel)
    if state is not None:
        extrinsic = _sum_at_variables(graph, messages)
    active = torch.ones(frames, dtype=torch.bool, device=channel.device)
    converged, iterations = ~active, torch.zeros_like(active, dtype=torch.int32)
    totals = _weighted(channel, weights, 0) + extrinsic

    rule = settings.check_rule or functools.partial(check_messages, exact=settings.exact)
    trace: list[Tensor] = []
    for iteration in range(settings.iterations):
        factors = None if weights is None else _message_factors(graph, weights, iteration)
        fresh = iterate(graph, totals, messages, rule, factors)
        messages = torch.where(active, fresh, messages) if settings.early_stop else fresh
        extrinsic = _sum_at_variables(graph, messages)
        fresh = _weighted(channel, weights, iteration + 1) + extrinsic
        totals = torch.where(active, fresh, totals) if settings.early_stop else fresh
        iterations = iterations + active
        trace += [_frames_first(totals)] if settings.trace else []
        if settings.early_stop or iteration + 1 == settings.iterations:
            converged = _is_codeword(graph, decide(totals.detach(), settings.xor_only))
        if settings.early_stop:
            active = ~converged
            if not settings.trace and may_look(active, iteration) and not active.any():
                break

    if q > 1:
        totals, extrinsic = totals.log_softmax(1), extrinsic.log_softmax(1)
    new_state = _frames_first(messages[graph.order.argsort()]) if return_state else None
    return Marginals(
        _frames_first(totals),
        _frames_first(extrinsic),
        new_state,
        iterations,
        converged,
        torch.stack(trace, 1) if trace else None,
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
                totals = totals.index_add(0, variables, new - old)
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
