"""Sum-product over 2^m labels, on whichever back end fits."""

import numpy as np
import torch
from torch import Tensor

from torchtwr.inference import native, tanner_torch
from torchtwr.inference.tanner_graph import KernelState, Marginals, Settings, TannerGraph, Weights
from torchtwr.inference.weighting import WEIGHTED_LIMIT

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
    backend: str = "auto",
) -> Marginals:
    """channel: [frames, variables, q] log-probabilities, where q = 1 stands for LLRs."""
    frames, _, q = channel.shape
    if weights is not None:
        channel = channel.clamp(-WEIGHTED_LIMIT, WEIGHTED_LIMIT)
    limit = f"takes at most {MOST_NATIVE_LABELS} labels, but got {q}" if q > MOST_NATIVE_LABELS else None
    limit = "keeps no trace of the iterations" if settings.trace else limit
    given = state.messages if isinstance(state, KernelState) else state
    if kernels := native.select(backend, channel, given, *(weights or ()), limit=limit):
        is_raw = isinstance(state, KernelState) or (state is None and settings.kernel_state)
        new_state = None
        if return_state:
            new_state = given if isinstance(state, KernelState) else native.empty(frames, graph.edges, q)
        # As one block, which the allocator keeps between calls. Two would be faulted in afresh each time.
        posterior, extrinsic = map(torch.from_numpy, np.empty((2, *channel.shape), np.float32))
        result = Marginals(
            posterior,
            extrinsic,
            KernelState(new_state) if is_raw and new_state is not None else new_state,
            native.empty(frames, dtype=np.int32),
            native.empty(frames, dtype=np.bool_),
        )
        kernels.pass_messages(
            *map(native.buffer, (graph.check_start, graph.edge_variable, channel, given)),
            *(
                settings.iterations,
                graph.layered,
                settings.early_stop,
                settings.xor_only,
                is_raw,
                not settings.exact,
            ),
            *map(native.buffer, weights or (None, None, None)),
            *map(
                native.buffer,
                (result.posterior, result.extrinsic, new_state, result.iterations, result.converged),
            ),
            torch.get_num_threads(),
        )
        return result

    assert not isinstance(state, KernelState)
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
