"""Sum-product over 2^m labels, on whichever back end fits."""

import functools
from collections.abc import Callable
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from torchtwr._util.labels import label_bits, take
from torchtwr.ops import native, triton
from torchtwr.ops.sum_product import reference
from torchtwr.ops.sum_product.graph import KernelState, Marginals, Settings, TannerGraph, Weights
from torchtwr.ops.sum_product.triton_launch import SUM_PRODUCT

MAX_NATIVE_LABELS = 256

# On a CPU the torch back end is several times faster on slices whose messages stay in the cache.
CPU_SLICE_VALUES = 1 << 18


def pass_messages(
    graph: TannerGraph,
    channel: Tensor,
    settings: Settings,
    *,
    weights: Weights | None = None,
    state: Tensor | KernelState | None = None,
    return_state: bool = False,
    reported: Tensor | None = None,
    backend: str = "auto",
) -> Marginals:
    """channel: [frames, variables, q] log-probabilities, where q = 1 stands for LLRs.

    reported: the variables whose posterior is needed, if not all.

    Sum-product runs with a floor on its messages, which is fast, and again without on the frames where that
    mattered. Max-log has none.
    """
    q = channel.shape[2]
    limit = f"takes at most {MAX_NATIVE_LABELS} labels, but got {q}" if q > MAX_NATIVE_LABELS else None
    limit = "keeps no trace of the iterations" if settings.trace else limit
    limit = limit if settings.check_rule is None else "cannot run a check_rule"
    given = state.messages if isinstance(state, KernelState) else state
    kernels = native.select(backend, channel, given, *(weights or ()), limit=limit)
    on_backend = functools.partial(triton.call, backend, SUM_PRODUCT, _on_torch)
    if kernels:
        on_backend = functools.partial(_on_kernels, kernels)
    run = functools.partial(on_backend, graph, settings, weights, return_state, reported)

    result = run(channel, state, settings.exact and settings.check_rule is None)
    if result.needs_log_domain is None or channel.is_meta or not result.needs_log_domain.any():
        return result
    frames = result.needs_log_domain.nonzero()[:, 0]
    if isinstance(result.state, KernelState):
        state = _without_floor(result.state.index_select(0, frames), state is None, weights is None)
    elif isinstance(state, KernelState):
        state = _without_floor(state.index_select(0, frames), False, weights is None)
    elif state is not None:
        state = state[frames]
    again = run(channel[frames], state, False)
    # The kernels' results are ours to overwrite, and a KernelState has been written already.
    put: Callable[..., Tensor] = Tensor.index_copy_ if kernels else Tensor.index_copy
    return Marginals._make(
        put(old, 0, frames, new) if isinstance(new, Tensor) else old
        for old, new in zip(result, again, strict=True)
    )


def _without_floor(state: KernelState, is_fresh: bool, is_linear: bool) -> KernelState:
    """Turns these frames' messages, in place, into the logarithms that the rule without a floor keeps."""
    assert state.rows is not None
    rows = state.rows[~state.unfloored[state.rows]]
    if is_fresh or is_linear:
        state.messages[rows] = 0 if is_fresh else state.messages[rows].log()
    state.unfloored[rows] = True
    return state


def _on_kernels(
    kernels: ModuleType,
    graph: TannerGraph,
    settings: Settings,
    weights: Weights | None,
    return_state: bool,
    reported: Tensor | None,
    channel: Tensor,
    state: Tensor | KernelState | None,
    floored: bool,
) -> Marginals:
    frames, variables, q = channel.shape
    reported = torch.arange(variables) if reported is None else reported
    # As one block, which the allocator keeps between calls. Two would be faulted in afresh each time.
    lengths = [0 if settings.xor_llr else len(reported), variables if settings.extrinsic else 0]
    parts = np.split(np.empty(frames * sum(lengths) * q, np.float32), [frames * lengths[0] * q])
    posterior, extrinsic = (
        torch.from_numpy(part.reshape(frames, length, q)) for part, length in zip(parts, lengths, strict=True)
    )
    xor_llr = native.empty(frames, label_bits(q) // 2, len(reported)) if settings.xor_llr else None
    iterations, converged = native.empty(frames, dtype=np.int32), native.empty(frames, dtype=np.bool_)

    is_raw = isinstance(state, KernelState) or (state is None and settings.kernel_state)
    old, rows = (state.messages, state.rows) if isinstance(state, KernelState) else (state, None)
    unfloored = state.unfloored if isinstance(state, KernelState) else torch.zeros(frames, dtype=torch.bool)
    needs_log_domain = None if not floored else unfloored.clone() if rows is None else unfloored[rows]
    new = None
    if return_state:
        new = old if isinstance(state, KernelState) else native.empty(frames, graph.edges, q)
    native.call(
        kernels.pass_messages,
        *(graph.check_start, graph.edge_variable, channel, old, rows),
        *(
            settings.iterations,
            graph.layered,
            settings.early_stop,
            settings.xor_only,
            is_raw,
            not settings.exact,
            settings.offset,
        ),
        *(weights or (None, None, None)),
        *(
            reported,
            posterior,
            extrinsic if settings.extrinsic else None,
            new,
            xor_llr,
            iterations,
            converged,
            needs_log_domain,
        ),
    )
    new_state = KernelState(new, unfloored, rows) if is_raw and new is not None else new
    return Marginals(posterior, extrinsic, new_state, iterations, converged, None, needs_log_domain, xor_llr)


def _on_torch(
    graph: TannerGraph,
    settings: Settings,
    weights: Weights | None,
    return_state: bool,
    reported: Tensor | None,
    channel: Tensor,
    state: Tensor | KernelState | None,
    floored: bool,
) -> Marginals:
    assert not isinstance(state, KernelState)
    frames, _, q = channel.shape
    size = max(32, CPU_SLICE_VALUES // max(1, graph.edges * q) // 32 * 32)
    if channel.device.type != "cpu" or graph.layered or frames <= size:
        result = reference.pass_messages(graph, channel, settings, weights, state, return_state, floored)
    else:
        slices = channel.split(size)
        states = [None] * len(slices) if state is None else state.split(size)
        parts = [
            reference.pass_messages(graph, beliefs, settings, weights, old, return_state, floored)
            for beliefs, old in zip(slices, states, strict=True)
        ]
        result = Marginals._make(
            None if part[0] is None else torch.cat(part) for part in zip(*parts, strict=True)
        )
    return result if reported is None else result._replace(posterior=take(result.posterior, reported))
