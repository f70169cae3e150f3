"""Sum-product in the C++ kernel."""

import numpy as np
import torch
from torch import Tensor

from torchtwr._util.labels import label_bits
from torchtwr.ops import native
from torchtwr.ops.sum_product.graph import KernelState, Marginals, TannerCall

MAX_NATIVE_LABELS = 256


def _limit(call: TannerCall) -> str | None:
    if call.settings.check_rule is not None:
        return "cannot run a check_rule"
    if call.settings.trace:
        return "keeps no trace of the iterations"
    q = call.channel.shape[2]
    return f"takes at most {MAX_NATIVE_LABELS} labels, but got {q}" if q > MAX_NATIVE_LABELS else None


def _pass_messages(call: TannerCall) -> Marginals:
    graph, channel, settings, state, weights, return_state, reported, floored = call
    frames, variables, q = channel.shape
    reported = torch.arange(variables) if reported is None else reported
    # As one block, which the allocator keeps between calls. Two would be faulted in afresh each time.
    lengths = [0 if settings.xor_llr else len(reported), variables if settings.extrinsic else 0]
    parts = np.split(np.empty(frames * sum(lengths) * q, np.float32), [frames * lengths[0] * q])
    posterior, extrinsic = (
        torch.from_numpy(part.reshape(frames, length, q)) for part, length in zip(parts, lengths, strict=True)
    )
    xor_llr = native.empty(frames, label_bits(q) // 2, len(reported)) if settings.xor_llr else None
    iterations = native.empty(frames, dtype=np.int32)
    converged = native.empty(frames, dtype=np.bool_)

    is_raw = isinstance(state, KernelState) or (state is None and settings.kernel_state)
    if isinstance(state, KernelState):
        old: Tensor | None = state.messages
        unfloored, rows = state.unfloored, state.rows
        new = old if return_state else None
    else:
        old = state
        unfloored, rows = torch.zeros(frames, dtype=torch.bool), None
        new = native.empty(frames, graph.edges, q) if return_state else None
    needs_log_domain = None
    if floored:
        needs_log_domain = unfloored.clone() if rows is None else unfloored[rows]

    inputs = graph.check_start, graph.edge_variable, channel, old, rows
    schedule = settings.iterations, graph.layered, settings.early_stop, settings.xor_only
    rule = is_raw, not settings.exact, settings.offset, *(weights or (None, None, None))
    beliefs = reported, posterior, extrinsic if settings.extrinsic else None, new, xor_llr
    native.launch(
        "pass_messages", *inputs, *schedule, *rule, *beliefs, iterations, converged, needs_log_domain
    )
    new_state = KernelState(new, unfloored, rows) if is_raw and new is not None else new
    return Marginals(posterior, extrinsic, new_state, iterations, converged, None, needs_log_domain, xor_llr)


SUM_PRODUCT = native.Kernel(_pass_messages, _limit)
