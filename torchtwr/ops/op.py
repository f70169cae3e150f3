"""An operation with several back ends: which of them takes a call, and how gradients pass through it.

A call is a NamedTuple of the arguments. Tensors in it, and in a result, may lie in further tuples.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import TreeSpec, tree_flatten, tree_leaves, tree_map, tree_unflatten

from torchtwr._util.transforms import active_transform, has_tangent, uncompiled

Call = TypeVar("Call")
Result = TypeVar("Result")

NOT_FLOAT32 = "computes in float32, but got"


class Backward(NamedTuple):
    """An implementation's backward pass.

    fields: those of the call that it gives gradients for. If another needs one, the reference runs.
    forward: in place of `run`, from the call to the result and a tape, which is a tuple of tensors.
    gradients: from the call, the tape and the result's gradients to those of `fields`, each laid out as
        its field. The result's are laid out as the result, with None for what the loss did not read.
    """

    fields: tuple[str, ...]
    forward: Callable[[Any], tuple[Any, tuple[Tensor, ...]]]
    gradients: Callable[[Any, tuple[Tensor, ...], Any], tuple[Any, ...]]


@dataclass(frozen=True)
class Implementation(ABC):
    """A faster way to the reference's result. Each back end has a subclass.

    run: from the call to the result.
    limit: why this kernel cannot take the call, in words that follow its name, or None if it can.
    """

    run: Callable[[Any], Any]
    limit: Callable[[Any], str | None] = lambda call: None
    backward: Backward | None = None

    @abstractmethod
    def takes(self, call: Any, backend: str, reference: Callable[[Any], Any]) -> bool:
        """Whether it is to run, when the user has asked for this back end."""

    def obstacle(self, call: Any) -> str | None:
        """Why it cannot take the call, or None."""
        if transform := active_transform():
            return f"cannot run under {transform}"
        values = floats_in(call)
        if any(map(has_tangent, values)):
            return "has no forward-mode derivatives, but a tensor or weight has a tangent"
        return self.limit(call) or self.unfit(values) or self._missing_gradient(call)

    def unfit(self, values: Sequence[Tensor]) -> str | None:
        """Why no kernel of this back end takes such tensors, or None."""
        for tensor in values:
            if tensor.dtype not in (torch.float32, torch.complex64):
                return f"{NOT_FLOAT32} {tensor.dtype}"
        return None

    def _missing_gradient(self, call: Any) -> str | None:
        if not needs_gradient(call):
            return None
        if self.backward is None:
            return "has no gradients, but a tensor or weight requires one (use torch.no_grad())"
        for name in call._fields:
            if name not in self.backward.fields and needs_gradient([getattr(call, name)]):
                return f"has no gradient for {name}"
        return None


class Op(Generic[Call, Result]):
    """The reference, in plain torch, defines the result. It runs if no implementation takes the call."""

    def __init__(self, reference: Callable[[Call], Result], *implementations: Implementation) -> None:
        self.reference = reference
        self.implementations = implementations

    def __call__(self, call: Call, backend: str) -> Result:
        if backend == "torch":
            return self.reference(call)
        attempt = self._by_implementation
        if not torch.compiler.is_exporting():
            attempt = uncompiled(attempt, "torchtwr's kernels run outside the graph")
        result = attempt(call, backend)
        return self.reference(call) if result is None else result

    def _by_implementation(self, call: Call, backend: str) -> Result | None:
        for implementation in self.implementations:
            if not implementation.takes(call, backend, self.reference):
                continue
            if implementation.backward is None or not needs_gradient(call):
                return implementation.run(call)
            leaves, layout = tree_flatten(call)
            *outputs, layout = _Function.apply(self.reference, implementation.backward, layout, *leaves)
            return tree_unflatten(outputs, layout)
        return None


def floats_in(call: Any) -> list[Tensor]:
    """Its real and complex tensors. The others are tables of indices."""
    found = []
    for value in call:
        if isinstance(value, tuple):
            found += floats_in(value)
        elif isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex()):
            found.append(value)
    return found


def needs_gradient(call: Any) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in floats_in(call))


class _Function(torch.autograd.Function):
    """Autograd sees only tensors that are arguments or results themselves, so both travel flattened."""

    @staticmethod
    def forward(ctx: Any, reference: Any, backward: Backward, layout: TreeSpec, *leaves: Any) -> Any:
        result, tape = backward.forward(tree_unflatten(leaves, layout))
        outputs, result_layout = tree_flatten(result)
        ctx.parts = reference, backward, layout, result_layout
        ctx.constants = [None if isinstance(leaf, Tensor) else leaf for leaf in leaves]
        ctx.save_for_backward(*(leaf if isinstance(leaf, Tensor) else None for leaf in leaves), *tape)
        ctx.set_materialize_grads(False)
        return *outputs, result_layout

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor | None) -> Any:
        reference, backward, layout, result_layout = ctx.parts
        saved = ctx.saved_tensors
        # Views, so that arguments that are one tensor, or made from each other, each get their own share.
        pairs = zip(ctx.constants, saved, strict=False)
        leaves = [constant if tensor is None else tensor.view_as(tensor) for constant, tensor in pairs]
        call = tree_unflatten(leaves, layout)
        if torch.is_grad_enabled():  # create_graph: a second derivative may follow
            return None, None, None, *_by_autograd(reference(call), leaves, incoming)
        found = backward.gradients(call, saved[len(leaves) :], tree_unflatten(incoming[:-1], result_layout))
        by_field = dict(zip(backward.fields, found, strict=True))
        return None, None, None, *tree_leaves(tree_map(lambda _: None, call)._replace(**by_field))


def _by_autograd(result: Any, leaves: list[Any], incoming: Sequence[Tensor | None]) -> list[Tensor | None]:
    """The gradients of the leaves, with a graph of their own."""
    pairs = zip(tree_leaves(result), incoming[:-1], strict=True)
    # The leaves are fresh views, so the incoming gradients do not depend on them.
    total: Any = sum((output * slope.conj()).real.sum() for output, slope in pairs if slope is not None)
    if not needs_gradient([total]):
        return [None] * len(leaves)
    inputs = [leaf for leaf in leaves if needs_gradient([leaf])]
    found = iter(torch.autograd.grad(total, inputs, create_graph=True, allow_unused=True))
    return [next(found) if needs_gradient([leaf]) else None for leaf in leaves]
