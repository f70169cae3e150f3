"""Sum-product over 2^m labels, on whichever back end fits."""

from collections.abc import Callable
from typing import cast

from torch import Tensor

from torchtwr._util.transforms import may_branch
from torchtwr.ops.op import Op, needs_gradient
from torchtwr.ops.stopping import where
from torchtwr.ops.sum_product import native_launch, reference, triton_launch
from torchtwr.ops.sum_product.graph import KernelState, Marginals, TannerCall
from torchtwr.ops.sum_product.native_launch import MAX_NATIVE_LABELS as MAX_NATIVE_LABELS

SUM_PRODUCT = Op(reference.pass_messages, native_launch.SUM_PRODUCT, triton_launch.SUM_PRODUCT)


def pass_messages(call: TannerCall, backend: str = "auto") -> Marginals:
    """The channel holds log-probabilities, where q = 1 stands for LLRs.

    Sum-product runs with a floor on its messages, which is fast, and again without on the frames where that
    mattered. Max-log has none.
    """
    call = call._replace(floored=call.settings.exact and call.settings.check_rule is None)
    state = call.state
    result = SUM_PRODUCT(call, backend)
    if result.needs_log_domain is None or call.channel.is_meta:
        return result
    if not may_branch():
        again = SUM_PRODUCT(call._replace(floored=False), backend)
        return Marginals._make(
            where(result.needs_log_domain, new, cast(Tensor, old)) if isinstance(new, Tensor) else old
            for old, new in zip(result, again, strict=True)
        )
    if not result.needs_log_domain.any():
        return result
    frames = result.needs_log_domain.nonzero()[:, 0]
    if isinstance(result.state, KernelState):
        state = _without_floor(result.state.index_select(0, frames), state is None, call.weights is None)
    elif isinstance(state, KernelState):
        state = _without_floor(state.index_select(0, frames), False, call.weights is None)
    elif state is not None:
        state = state[frames]
    again = SUM_PRODUCT(call._replace(channel=call.channel[frames], state=state, floored=False), backend)
    # Without gradients the results are ours to overwrite. A KernelState has been written already.
    put: Callable[..., Tensor] = Tensor.index_copy if needs_gradient(call) else Tensor.index_copy_
    return Marginals._make(
        put(old, 0, frames, new) if isinstance(new, Tensor) else old
        for old, new in zip(result, again, strict=True)
    )


def _without_floor(state: KernelState, is_fresh: bool, is_linear: bool) -> KernelState:
    """Turns these frames' messages, in place, into the logarithms that the rule without a floor keeps."""
    assert state.rows is not None
    rows = state.rows[~state.unfloored[state.rows]]
    if is_fresh:
        state.messages[rows] = 0
    elif is_linear:
        state.messages[rows] = state.messages[rows].log()
    state.unfloored[rows] = True
    return state
