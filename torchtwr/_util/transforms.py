"""Which of torch's transforms is watching: forward-mode AD, torch.func, or a tracer that records a graph.

None of them can follow a kernel, NumPy or a Python number, and vmap and the tracers cannot follow a branch on
a tensor's values. torch has no public test for some of them, so all private ones are kept here.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

_VMAP = "torch.vmap (or jacfwd, which uses it)"
_FUNC = "torch.func (grad, vjp, jvp and the like)"
_TRACING_MODES = torch._C._TorchDispatchModeKey.PROXY, torch._C._TorchDispatchModeKey.FAKE


def tracer() -> str | None:
    """The one that is recording a graph for other inputs. torch.compile is none: it breaks its graph."""
    if torch.compiler.is_exporting():
        return "torch.export"
    if torch.compiler.is_dynamo_compiling():
        return None
    if torch.jit.is_tracing():
        return "torch.jit.trace"
    if torch._C._len_torch_dispatch_stack() and any(map(torch._C._get_dispatch_mode, _TRACING_MODES)):
        return "make_fx or fake tensors"
    if torch._C._len_torch_function_stack() and torch._ops._len_torch_dispatch_stack_pre_dispatch():
        return "make_fx"
    return None


def active_transform() -> str | None:
    """The one under which only torch's own operations may touch a tensor."""
    name = tracer()
    if name or not torch._C._are_functorch_transforms_active():
        return name
    if torch.compiler.is_dynamo_compiling():  # it cannot read the stack, so assume the worst
        return _VMAP
    kinds = [each.key() for each in _functorch.get_interpreter_stack()]
    return _VMAP if _functorch.TransformType.Vmap in kinds else _FUNC


def may_branch() -> bool:
    """Whether control flow may depend on the values of tensors. If not, every frame takes every path."""
    return active_transform() in (None, _FUNC)


def may_be_any(mask: Tensor) -> bool:
    """For skipping work that would change nothing. Where there is no branching, it is never skipped."""
    return not may_branch() or mask.is_meta or bool(mask.any())


def has_tangent(tensor: Tensor) -> bool:
    return forward_ad._current_level >= 0 and forward_ad.unpack_dual(tensor).tangent is not None


def is_followed(tensor: Tensor) -> bool:
    """Whether a derivative or a transform would lose track of it as a Python number or an array."""
    return tensor.requires_grad or active_transform() is not None or has_tangent(tensor)


def break_graph(cause: str) -> None:
    """Ends a graph of torch.compile. Where one graph is demanded, as in a strict export, that is an error."""
    if torch.compiler.is_dynamo_compiling():
        torch._dynamo.graph_break(msg=f"{cause}. Compile with fullgraph=False, or export with strict=False.")


def uncompiled(function: Callable[..., Any], cause: str) -> Callable[..., Any]:
    """It runs between the graphs of torch.compile."""
    if not torch.compiler.is_dynamo_compiling():
        return function
    break_graph(cause)
    return torch.compiler.disable(function)


def with_fixed_shape(tensor: Tensor) -> Tensor:
    """torch.jit.trace takes lengths as constants, and checks none. Then its graph refuses other shapes."""
    if not torch.jit.is_tracing():
        return tensor
    for axis, size in enumerate(tensor.shape):
        tensor = tensor.unflatten(axis, (int(size),))
    return tensor


def values_to_check(tensor: Tensor) -> Tensor | None:
    """For a check of the input, with the axes of vmap first. None where there are no values yet."""
    if tensor.is_meta or tracer():
        return None
    break_graph("torchtwr checks the values of its input")
    return (tensor if may_branch() else _unwrapped(tensor)).detach()


def _unwrapped(tensor: Tensor) -> Tensor:
    axes = list(range(tensor.ndim))
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            mapped = _functorch.maybe_get_bdim(tensor)
            axes = [mapped, *(axis + (axis >= mapped) for axis in axes)]
        tensor = _functorch.get_unwrapped(tensor)
    return tensor.permute(axes)
