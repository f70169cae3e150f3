"""Joint labels: the bits of both users at one position, packed into an integer with A in the low bits."""

import math

import torch
from torch import Tensor

# Stands for log 0 inside sums and differences, where an infinity would give NaN.
LOG_ZERO = -1e30


def pack(bits: Tensor) -> Tensor:
    """Bits [..., m], lowest first, to int64 labels [...]."""
    bits = bits.long() if bits.shape[-1] > 8 else bits
    labels = bits[..., 0]
    for place in range(1, bits.shape[-1]):
        labels = labels.add(bits[..., place], alpha=1 << place)
    return labels.long()


def unpack(labels: Tensor, width: int) -> Tensor:
    """Labels [...] to their bits [..., width], lowest first."""
    return (labels.unsqueeze(-1) >> torch.arange(width, device=labels.device)) & 1


def random_bits(shape: tuple[int, ...], generator: torch.Generator, device: torch.device) -> Tensor:
    """uint8 bits. One draw gives eight of them, since the generator is the slow part."""
    count = math.prod(shape)
    draws = torch.randint(256, (-(-count // 8),), generator=generator, device=device, dtype=torch.uint8)
    places = torch.arange(8, device=device, dtype=torch.uint8)
    return ((draws >> places[:, None]) & 1).flatten()[:count].view(shape)


def label_bits(q: int) -> int:
    return q.bit_length() - 1


def xor_of_users(labels: Tensor, bits_per_user: int) -> Tensor:
    return (labels ^ (labels >> bits_per_user)) & ((1 << bits_per_user) - 1)


def members_of(classes: Tensor) -> Tensor:
    """The class of each label [labels] to the labels of each class [classes, size]. Sizes are equal."""
    return classes.argsort(stable=True).view(int(classes.max()) + 1, -1)


def to_llr(log_probs: Tensor) -> Tensor:
    """[..., 2] to ln P(0)/P(1) [...]."""
    return log_probs[..., 0] - log_probs[..., 1]


def from_llr(llr: Tensor) -> Tensor:
    """LLRs [...] to log-probabilities [..., 2], up to a constant that makes the larger one 0."""
    ones = -llr.relu()
    return torch.stack([torch.where(llr > 0, 0, llr), ones], -1)


def log_sum(values: Tensor, dim: int, exact: bool = True) -> Tensor:
    """Adds probabilities in the log domain; max-log keeps the largest instead."""
    return values.logsumexp(dim) if exact else values.amax(dim)


def shifted(log_probs: Tensor, dim: int = -1) -> Tensor:
    """The same belief with the likeliest label at 0, which keeps float32 precise."""
    return log_probs - log_probs.amax(dim, keepdim=True)


def normalised(beliefs: Tensor) -> Tensor:
    """Log-probabilities [..., q] that add up to one. LLRs, which have q = 1, stay as they are."""
    if beliefs.shape[-1] == 1:
        return beliefs
    # With the labels first, a CPU works along whole rows and is several times faster.
    return beliefs.movedim(-1, 0).contiguous().log_softmax(0).movedim(0, -1).contiguous()


def llr_of_xor(llr_a: Tensor, llr_b: Tensor) -> Tensor:
    """The LLR of the XOR of two independent bits. Its sign is exact, however small it is."""
    a, b = llr_a.clamp(LOG_ZERO, -LOG_ZERO), llr_b.clamp(LOG_ZERO, -LOG_ZERO)
    softplus = torch.nn.functional.softplus
    low, high = torch.minimum(a.abs(), b.abs()), torch.maximum(a.abs(), b.abs())
    strong = low + softplus(-high - low) - softplus(low - high)
    # The form above cancels for weak bits, and this one saturates for strong ones.
    weak = 2 * torch.atanh(torch.tanh(low.clamp(max=1) / 2) * torch.tanh(high / 2))
    return torch.where(low < 1, weak, strong) * a.sign() * b.sign()


def take(values: Tensor, positions: Tensor) -> Tensor:
    """Along axis 1, by whichever operation is faster on a CPU for that shape."""
    if values.ndim > 2 and values.shape[2:].numel() > 4:
        return values.index_select(1, positions)
    width = values.shape[2:].numel()
    columns = (width * positions[:, None] + torch.arange(width, device=positions.device)).flatten()
    return (
        values.flatten(1)
        .gather(1, columns.expand(len(values), -1))
        .unflatten(1, (len(positions), *values.shape[2:]))
    )
