"""Losses on the XOR bits. A margin is a bit's LLR, signed so that it is positive when the bit is right."""

from collections.abc import Callable

from torch import Tensor
from torch.nn.functional import softplus

LOSSES: dict[str, Callable[[Tensor], Tensor]] = {
    "cross-entropy": lambda margins: softplus(-margins).mean(),
    "soft-ber": lambda margins: (-margins).sigmoid().mean(),
    # A soft step in each frame's worst margin, so frames on the edge count and lost ones do not.
    "frame": lambda margins: ((-margins).logsumexp(-1) / 2).sigmoid().mean(),
}


def loss_over_iterations(name: str, llr: Tensor, bits: Tensor, discount: float) -> Tensor:
    """llr: [frames, codewords, iterations, positions]. bits: [frames, codewords, positions].

    Each iteration counts `discount` times as much as the next.
    """
    margins = (llr * (1 - 2 * bits.to(llr.dtype)).unsqueeze(2)).movedim(2, 0).flatten(2)
    shares = [discount**age for age in reversed(range(len(margins)))]
    total = sum(share * LOSSES[name](each) for share, each in zip(shares, margins, strict=True) if share)
    assert isinstance(total, Tensor)
    return total / sum(shares)
