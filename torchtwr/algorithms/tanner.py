"""Sum-product over 2^m labels, on whichever back end fits."""

from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from torchtwr.algorithms import cpu, tanner_torch
from torchtwr.algorithms.tanner_graph import KernelState, Marginals, Settings, TannerGraph, Weights
from torchtwr.algorithms.weighting import WEIGHTED_LIMIT
from torchtwr.labels import take

MOST_NATIVE_LABELS = 256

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
    """
    q = channel.shape[2]
    if weights is not None:
        channel = channel.clamp(-WEIGHTED_LIMIT, WEIGHTED_LIMIT)
    limit = f"takes at most {MOST_NATIVE_LABELS} labels, but got {q}" if q > MOST_NATIVE_LABELS else None
    limit = "keeps no trace of the iterations" if settings.trace else limit
    limit = limit if settings.check_rule is None else "cannot run a check_rule"
    given = state.messages if isinstance(state, KernelState) else state
    if kernels := cpu.select(backend, channel, given, *(weights or ()), limit=limit):
        return _on_kernels(kernels, graph, channel, settings, weights, state, return_state, reported)
    assert not isinstance(state, KernelState)
    result = _on_torch(graph, channel, settings, weights, state, return_state)
    return result if reported is None else result._replace(posterior=take(result.posterior, reported))


def _on_kernels(
    kernels: ModuleType,
    graph: TannerGraph,
    channel: Tensor,
    settings: Settings,
    weights: Weights | None,
    state: Tensor | KernelState | None,
    return_state: bool,
    reported: Tensor | None,
) -> Marginals:
    frames, variables, q = channel.shape
    reported = torch.arange(variables) if reported is None else reported
    # As one block, which the allocator keeps between calls. Two would be faulted in afresh each time.
    lengths = [len(reported), variables if settings.extrinsic else 0]
    parts = np.split(np.empty(frames * sum(lengths) * q, np.float32), [frames * lengths[0] * q])
    posterior, extrinsic = (
        torch.from_numpy(part.reshape(frames, length, q)) for part, length in zip(parts, lengths, strict=True)
    )
    iterations, converged = cpu.empty(frames, dtype=np.int32), cpu.empty(frames, dtype=np.bool_)

    is_raw = isinstance(state, KernelState) or (state is None and settings.kernel_state)
    old, rows = (state.messages, state.rows) if isinstance(state, KernelState) else (state, None)
    new = None
    if return_state:
        new = old if isinstance(state, KernelState) else cpu.empty(frames, graph.edges, q)
    cpu.call(
        kernels.pass_messages,
        *(graph.check_start, graph.edge_variable, channel, old, rows),
        *(
            settings.iterations,
            graph.layered,
            settings.early_stop,
            settings.xor_only,
            is_raw,
            not settings.exact,
        ),
        *(weights or (None, None, None)),
        *(reported, posterior, extrinsic if settings.extrinsic else None, new, iterations, converged),
    )
    new_state = KernelState(new, rows) if is_raw and new is not None else new
    return Marginals(posterior, extrinsic, new_state, iterations, converged)


def _on_torch(
    graph: TannerGraph,
    channel: Tensor,
    settings: Settings,
    weights: Weights | None,
    state: Tensor | None,
    return_state: bool,
) -> Marginals:
    frames, _, q = channel.shape
    size = max(32, CPU_SLICE_VALUES // max(1, graph.edges * q) // 32 * 32)
    if channel.device.type != "cpu" or graph.layered or frames <= size:
        return tanner_torch.pass_messages(graph, channel, settings, weights, state, return_state)
    slices = channel.split(size)
    states = [None] * len(slices) if state is None else state.split(size)
    parts = [
        tanner_torch.pass_messages(graph, beliefs, settings, weights, old, return_state)
        for beliefs, old in zip(slices, states, strict=True)
    ]
    return Marginals._make(None if part[0] is None else torch.cat(part) for part in zip(*parts, strict=True))
