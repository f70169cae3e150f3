"""Joint labels: the bits of both users at one position, packed into an integer with A in the low bits."""

import math

import torch
from torch import Tensor

from torchtwr._util.transforms import is_followed

# Stands for log 0 inside sums and differences, where an infinity would give NaN.
LOG_ZERO = -1e30
# Beside 1, e to the minus this is lost even in float64.
_STRONG_LLR = 38
# The same with a margin, and e to the plus this still fits float32.
_NEGLIGIBLE = 60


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
    return int(q).bit_length() - 1  # under torch.jit.trace a size is a tensor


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


def within_reach(terms: Tensor) -> Tensor:
    """The terms [count, ...] of a logaddexp, whose second derivative is NaN if they lie far apart."""
    if not is_followed(terms):
        return terms
    return terms.clamp(min=terms.detach().amax(0) - _NEGLIGIBLE)


def max_normalised(log_probs: Tensor, dim: int = -1) -> Tensor:
    """The same belief with the likeliest label at 0, which keeps float32 precise."""
    return log_probs - log_probs.amax(dim, keepdim=True)


def scaled(beliefs: Tensor, factor: float) -> Tensor:
    return beliefs if factor == 1 else beliefs * factor


def llr_of_xor(llr_a: Tensor, llr_b: Tensor) -> Tensor:
    """The LLR of the XOR of two independent bits. Its sign is exact, however small it is."""
    a, b = (llr.abs().clamp(max=-LOG_ZERO) for llr in (llr_a, llr_b))
    low, high = torch.minimum(a, b), torch.maximum(a, b)
    # Between strong bits only the gap matters. Moving both down keeps the exponentials in range.
    weaker = low.clamp(max=_STRONG_LLR)
    stronger = weaker + (high - low).clamp(max=_STRONG_LLR)
    if is_followed(weaker):  # a second derivative cubes the denominator, which float32 cannot hold
        weaker, stronger = weaker.double(), stronger.double()
    odds = torch.expm1(-weaker) * torch.expm1(-stronger) / (torch.exp(-weaker) + torch.exp(-stronger))
    return (odds.log1p() + (low - weaker)).to(low.dtype) * llr_a.sign() * llr_b.sign()


def take(values: Tensor, positions: Tensor) -> Tensor:
    """Along axis 1, by whichever operation is fastest on a CPU for that shape."""
    width = values.shape[2:].numel()
    if width > 4:
        return values.index_select(1, positions)
    if width == 1 and values.is_cpu and values.dtype == torch.float32 and not is_followed(values):
        return values.flatten(1).index_select(1, positions).unflatten(1, (len(positions), *values.shape[2:]))
    if width > 1 and values.is_cpu and _numpy_may_read(values):
        return torch.from_numpy(values.numpy(force=True).take(positions.numpy(), 1))
    if width > 1:
        positions = (width * positions[:, None] + torch.arange(width, device=positions.device)).flatten()
    taken = values.flatten(1).gather(1, positions.expand(values.shape[0], -1))
    return taken.unflatten(1, (positions.shape[0] // width, *values.shape[2:]))


def _numpy_may_read(values: Tensor) -> bool:
    return not torch.compiler.is_compiling() and torch.is_inference_mode_enabled() and not is_followed(values)


def take_per_frame(values: Tensor, positions: Tensor) -> Tensor:
    """result[f, i] = values[f, positions[f, i]], for values [frames, length, width]."""
    frames, length, width = values.shape
    if width == 1:
        return values.gather(1, positions.unsqueeze(2))
    rows = positions + length * torch.arange(frames, device=positions.device)[:, None]
    return take(values.flatten(0, 1)[None], rows.flatten()).view(*positions.shape, width)


def delayed(words: Tensor, shifts: Tensor) -> Tensor:
    """result[t] = word[(t - shift) mod n], for words [frames, codewords, n] and shifts [frames]."""
    n = words.shape[-1]
    rotations = torch.cat([words, words], -1).unfold(-1, n, 1)
    return rotations[torch.arange(len(words), device=words.device), :, -shifts % n]
