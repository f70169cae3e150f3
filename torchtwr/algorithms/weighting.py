"""Optional weights: ordinary parameters that start at one, or None in an unweighted module."""

import torch
from torch import Tensor, nn

# A weight of zero or less would turn an infinite belief into NaN. This is as certain in effect.
WEIGHTED_LIMIT = 1e9


def optional_weights(learn: bool, *shape: int, start: float = 1.0) -> nn.Parameter | None:
    return nn.Parameter(torch.full(shape, start)) if learn else None


def weighted(beliefs: Tensor, weights: Tensor | None, index: object = ...) -> Tensor:
    """Log-domain beliefs times weights[index], which must broadcast against them."""
    if weights is None:
        return beliefs
    return beliefs.clamp(-WEIGHTED_LIMIT, WEIGHTED_LIMIT) * weights[index]  # type: ignore[index]
