"""Sum-product in the Triton kernel: its variants, its launch, and the bytes that it moves."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchtwr._util.labels import take
from torchtwr.ops.sum_product import ranges
from torchtwr.ops.sum_product.graph import KernelState, Marginals, TannerCall, TannerGraph, Weights
from torchtwr.ops.sum_product.rules import EXACT, FLOORED, MAX_LOG
from torchtwr.ops.triton import Kernel, Variant
from torchtwr.ops.triton.launching import LARGEST_TILE, launch, padded, warps_for

# One warp exchanges values without shared memory, so a frame gets more only where a check needs them.
VALUES_PER_WARP, MAX_LABELS = 128, 64


class _Tables(NamedTuple):
    check_edges: Tensor  # [tiles, checks, degree], padded with -1. A tile holds checks of one layer.
    check_variables: Tensor  # the same for the edges' variables
    variable_start: Tensor  # [variables + 1], into:
    variable_edges: Tensor  # [edges], in the order in which the torch back end adds them


_known: WeakKeyDictionary[TannerGraph, dict[tuple[torch.device, int], _Tables]] = WeakKeyDictionary()


def _tables(graph: TannerGraph, checks: int, degree: int) -> _Tables:
    known = _known.setdefault(graph, {})
    device = graph.order.device
    if (device, checks) not in known:
        layers = []
        for layer in graph.layers:
            rows = np.full((-(-sum(group.checks for group in layer) // checks) * checks, degree), -1)
            filled = 0
            for group in layer:
                places = np.arange(group.span.start, group.span.stop).reshape(group.degree, -1)
                rows[filled : filled + group.checks, : group.degree] = places.T
                filled += group.checks
            layers.append(rows)
        slots = torch.from_numpy(np.concatenate(layers)).to(device).view(-1, checks, degree)
        variables, by_variable = graph.ordered_variable.sort(stable=True)
        tables = (
            graph.order[slots].masked_fill(slots < 0, -1),
            graph.ordered_variable[slots].masked_fill(slots < 0, -1),
            torch.searchsorted(variables, torch.arange(graph.variables + 1, device=device)),
            graph.order[by_variable],
        )
        known[device, checks] = _Tables._make(table.int() for table in tables)
    return known[device, checks]


def _degree(graph: TannerGraph) -> int:
    """Every check is padded to it."""
    return padded(max([2, *(group.degree for layer in graph.layers for group in layer)]))


def _limit(call: TannerCall) -> str | None:
    if call.settings.trace or call.settings.check_rule is not None:
        return "keeps no trace, and cannot run a check_rule"
    q = call.channel.shape[2]
    if not call.graph.edges or q > MAX_LABELS or _degree(call.graph) * q > LARGEST_TILE:
        return f"takes at most {MAX_LABELS} labels, and checks of 1 to {LARGEST_TILE} values"
    return None


def _variant(call: TannerCall) -> Variant:
    q = call.channel.shape[2]
    degree = _degree(call.graph)
    log_domain_rule = EXACT if call.settings.exact else MAX_LOG
    return {
        "Q": q,
        "DEGREE": degree,
        "CHECKS": max(1, VALUES_PER_WARP // (degree * q)),
        "RULE": FLOORED if call.floored else log_domain_rule,
        "is_weighted": call.weights is not None,
        "is_layered": call.graph.layered,
        "early_stop": call.settings.early_stop,
        "xor_only": call.settings.xor_only,
    }


def _pass_messages(call: TannerCall) -> Marginals:
    """As the reference, with the loop in the kernel. Frames are last in views alone."""
    graph, channel, settings, state, weights, return_state, reported, floored = call
    assert not isinstance(state, KernelState)
    frames, _, q = channel.shape
    needs_log_domain = channel.new_zeros(frames, dtype=torch.bool)
    channel, frame_scale = ranges.for_rule(_frames_last(channel), floored, weights is not None)
    if state is None:
        messages = channel.new_zeros(frames, graph.edges, q)
    elif frame_scale is None:
        needs_log_domain = torch.linalg.vector_norm(state, math.inf, (1, 2)) > ranges.LARGE
        messages = torch.where(needs_log_domain[:, None, None], 0, state).contiguous()
    else:
        messages = _frames_first(ranges.scaled_messages(_frames_last(state), frame_scale)).contiguous()

    results = _iterate(call, _frames_first(channel), messages, frame_scale)
    totals, extrinsic, iterations, converged, check_probability = results
    totals, extrinsic, messages = map(_frames_last, (totals, extrinsic, messages))

    if floored:
        active = ~converged if settings.early_stop else torch.ones_like(converged)
        needs_log_domain |= ranges.clipping_mattered(channel, weights, extrinsic, active, check_probability)
    totals = ranges.posterior(totals, channel, frame_scale, weights is not None)
    if q > 1 and not settings.exact:
        totals = ranges.normalised(totals)
    posterior = _frames_first(totals) if reported is None else take(_frames_first(totals), reported)
    extrinsic = _frames_first(ranges.unscaled(extrinsic, frame_scale))
    return Marginals(
        posterior.log_softmax(2) if q > 1 and settings.exact else posterior,
        extrinsic.log_softmax(2) if q > 1 else extrinsic,
        _frames_first(ranges.unscaled(messages, frame_scale)) if return_state else None,
        iterations,
        converged,
        needs_log_domain=needs_log_domain if floored else None,
    )


def _iterate(
    call: TannerCall, channel: Tensor, messages: Tensor, frame_scale: Tensor | None
) -> tuple[Tensor, ...]:
    """Overwrites the messages. Gives totals, extrinsics, iterations, converged, least check probabilities."""
    graph, _, settings, _, weights, *_ = call
    frames, variables, q = channel.shape
    edges, most = graph.edges, settings.iterations
    variant = _variant(call)
    tables = _tables(graph, variant["CHECKS"], variant["DEGREE"])
    results = {
        "totals": channel.new_empty(channel.shape),
        "extrinsic": channel.new_empty(channel.shape),
        "iterations": channel.new_empty(frames, dtype=torch.int32),
        "converged": channel.new_empty(frames, dtype=torch.bool),
        "check_probabilities": channel.new_empty(frames),
    }
    on_channel = on_new = on_old = unused = channel.new_empty(1)
    if weights is not None:
        on_channel = weights.channel[: most + 1].expand(most + 1, variables)
        on_old = weights.damping[:most].expand(most, edges)
        on_new = weights.edges[:most] * (1 - on_old)

    slots = tables.check_edges.numel()
    weight_bytes = 0 if weights is None else 4
    at_variables = edges * (4 + 4 * q) + variables * (8 + 12 * q + 2 + weight_bytes)
    at_checks = 8 * slots + edges * ((16 if graph.layered else 12) * q + 2 * weight_bytes)
    syndromes = (4 * slots + 2 * edges) * (most if settings.early_stop else 1)
    once = 9 if frame_scale is None else 13
    launch(
        "sum_product.pass_messages",
        frames,
        warps_for(variant["DEGREE"] * q, VALUES_PER_WARP),
        frames * ((most + 1) * at_variables + most * at_checks + syndromes + once),
        channel=channel,
        messages=messages,
        decisions=channel.new_empty(frames, variables, dtype=torch.int16),
        frame_scales=unused if frame_scale is None else frame_scale,
        channel_weights=on_channel,
        new_weights=on_new,
        old_weights=on_old,
        offset=min(float(settings.offset), torch.finfo(torch.float32).max),
        variables=variables,
        edges=edges,
        tiles=len(tables.check_edges),
        most_iterations=most,
        **tables._asdict(),
        **results,
        **variant,
    )
    return tuple(results.values())


def _frames_last(beliefs: Tensor) -> Tensor:
    return beliefs.permute(1, 2, 0)


def _frames_first(beliefs: Tensor) -> Tensor:
    return beliefs.permute(2, 0, 1)


def _sample(draw: Callable[..., Tensor], call: TannerCall) -> TannerCall:
    """Frames from pure noise to a clear word of zeros, for too few iterations to amplify rounding."""
    graph, channel, settings, _, weights, *_ = call
    q = channel.shape[2]
    most = 3
    beliefs = draw(5, graph.variables, q)
    beliefs[:, :, 0] += 2 * torch.arange(5, device=beliefs.device)[:, None]
    if weights is not None:
        on_edges = draw(2, most, graph.edges).sigmoid()
        on_channel = draw(most + 1, graph.variables).sigmoid()
        weights = Weights(0.6 + on_edges[0] / 2, 0.6 + on_channel / 2, on_edges[1] / 4)
    settings = replace(settings, iterations=most, extrinsic=True, offset=0.0 if settings.exact else 0.1)
    state = draw(5, graph.edges, q) / 4
    return TannerCall(graph, beliefs, settings, state, weights, True, None, call.floored)


SUM_PRODUCT = Kernel(_pass_messages, _limit, name="sum-product", variant=_variant, sample=_sample)
