"""The inner steps of the torch back end, through torch.compile on request."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A step is compiled once for each group of checks, number of labels and algorithm that it meets.
MAX_VARIANTS = 512

_compiler: ContextVar[str | None] = ContextVar("compiler", default=None)


@contextmanager
def compiled_steps(compiler: str = "inductor") -> Iterator[None]:
    """Within it, and in this thread, the inner steps are compiled. A graph break is an error."""
    from torch._dynamo import config

    config.recompile_limit = max(config.recompile_limit, MAX_VARIANTS)
    config.accumulated_recompile_limit = max(config.accumulated_recompile_limit, MAX_VARIANTS)
    token = _compiler.set(compiler)
    try:
        yield
    finally:
        _compiler.reset(token)


def inner_step(step: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Whole decoders are not compiled: their loops would be unrolled, and they stop on data.

    A step's tensors have the frames on their last axis.
    """

    @functools.cache
    def compiled(compiler: str) -> Callable[Arguments, Result]:
        return torch.compile(step, backend=compiler, fullgraph=True, dynamic=False)

    @functools.wraps(step)
    def dispatch(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        compiler = None if torch.compiler.is_compiling() else _compiler.get()
        if compiler is None:
            return step(*arguments, **keywords)
        # Only the frames vary. With every size symbolic, tracing the butterflies takes many minutes.
        for argument in arguments:
            if isinstance(argument, torch.Tensor):
                torch._dynamo.maybe_mark_dynamic(argument, argument.ndim - 1)
        return compiled(compiler)(*arguments, **keywords)

    return dispatch
