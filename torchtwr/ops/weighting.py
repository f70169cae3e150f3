"""Optional weights: ordinary parameters that start at one, or None in an unweighted module."""

import torch
from torch import Tensor, nn

from torchtwr.specs.receivers import Learn

# Beliefs are clamped to this before they are weighted, since 0 × inf is NaN.
WEIGHTED_LIMIT = 1e9


class Weighted(nn.Module):
    """A module with optional weights."""

    learnable: tuple[str, ...] = ()  # the keys of Learn that apply to it

    def __init__(self) -> None:
        super().__init__()
        self.learn = Learn()  # the weights that it has

    def reset_weights(self, learn: Learn) -> None:
        """Gives it the weights that `learn` names, at the values that change nothing, and no others."""
        self.learn = Learn(**learn.model_dump(include=set(self.learnable)))
        for name, weights in self._fresh_weights(self.learn).items():
            if weights is not None:
                weights = weights.to(next(self.buffers()).device)
            setattr(self, name, nn.Parameter(weights) if isinstance(weights, Tensor) else weights)

    def _fresh_weights(self, learn: Learn) -> dict[str, Tensor | nn.Module | None]:
        return {}


def optional_weights(learn: bool, *shape: int, start: float = 1.0) -> Tensor | None:
    return torch.full(shape, start, dtype=torch.float32) if learn else None


def weighted(beliefs: Tensor, weights: Tensor | None, index: object = ...) -> Tensor:
    """Log-domain beliefs times weights[index], which must broadcast against them."""
    if weights is None:
        return beliefs
    return beliefs.clamp(-WEIGHTED_LIMIT, WEIGHTED_LIMIT) * weights[index]  # type: ignore[index]


def learned_by(module: nn.Module) -> Learn:
    """The weights of all of our parts in a module."""
    parts = [part.learn.identity() for part in module.modules() if isinstance(part, Weighted)]
    return Learn(**{key: value for part in parts for key, value in part.items()})
