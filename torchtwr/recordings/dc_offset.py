"""The constant that a receiver adds to its samples."""

import numpy as np
import torch
from torch import Tensor

from torchtwr.link.link import Link
from torchtwr.ops.demapping import squared_magnitude

# An estimate counts from this many times its variance on. Chance gives that once in e^16.
SIGNIFICANCE = 16
BLOCK_SYMBOLS = 256
# An offset with less of a block's power hides no preamble. Chance gives this share once in e^25.
HARMFUL_SHARE = 0.1


def has_large_mean(samples: Tensor) -> bool:
    """Whether some stretch of these samples, one per symbol, has a mean that could hide a preamble."""
    size = min(BLOCK_SYMBOLS, len(samples))
    blocks = samples.unfold(0, size, size)
    powers = squared_magnitude(blocks).mean(1)
    return bool((squared_magnitude(blocks.mean(1)) > HARMFUL_SHARE * powers + 1e-9 * powers.max()).any())


def dc_offsets(samples: Tensor, units: np.ndarray, templates: Tensor, link: Link) -> np.ndarray:
    """The offset [frames] of samples [frames, symbols] times their units, or zeros if none is evident.

    A frame's plain mean will not do, since pilots and points may have one of their own. Each frame's estimate
    is drawn towards that of all frames, as far as their scatter is noise and not a drift of the offset.

    templates: the preambles on a grid of frequencies, [users, frequencies, preamble].
    """
    means, variances = _from_preamble(samples[:, : templates.shape[2]], templates)
    if all(each.is_centred for each in link.constellations):
        data = samples[:, link.pilots.data_positions.cpu()]
        of_data = data.mean(1).numpy()
        data_variances = (squared_magnitude(data).mean(1).numpy() - abs(of_data) ** 2).clip(1e-7)
        data_variances /= data.shape[1]
        # Messages that are far from random have a mean too.
        agrees = abs(of_data - means) ** 2 < SIGNIFICANCE * (variances + data_variances)
        weights = agrees * variances / (variances + data_variances)
        means = means + weights * (of_data - means)
        variances = variances * (1 - weights)

    scale = units.max()
    means = means * (units / scale)
    variances = variances * (units / scale) ** 2 + 1e-30
    # A frame of digital silence must not outweigh the others.
    weights = 1 / np.maximum(variances, np.median(variances))
    common = np.average(means, weights=weights)
    deviations = abs(means - common) ** 2
    if np.sum(deviations * weights) > 2 * len(means) + SIGNIFICANCE:
        drift = deviations.mean()
        return scale * (common + drift / (drift + variances) * (means - common))
    is_evident = abs(common) ** 2 * weights.sum() > SIGNIFICANCE
    return np.full(len(means), scale * common * is_evident)


def _from_preamble(heard: Tensor, templates: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The constant in a least-squares fit beside the users' preambles, and its variance, each [frames]."""
    users, _, length = templates.shape
    centred = heard - heard.mean(1, keepdim=True)
    best = squared_magnitude(torch.einsum("ft,uwt->fuw", centred, templates.conj())).argmax(2)
    preambles = templates[torch.arange(users), best]
    columns = [torch.ones_like(heard)[:, None], preambles]
    if templates.imag.any() or length >= 32:  # a gain that turns a little is a constant plus a ramp
        columns.append(preambles * torch.linspace(-1, 1, length))
    design = torch.cat(columns, 1).mT.to(torch.complex128)
    inverse = torch.linalg.pinv(design.mH @ design, hermitian=True)
    target = heard[..., None].to(design.dtype)
    fitted = inverse @ (design.mH @ target)
    noise = squared_magnitude(target - design @ fitted).sum((1, 2)) / (length - design.shape[2])
    # Few symbols give N0 only roughly, and a frame in which it reads low would seem to have an offset.
    noise = noise.maximum(noise.median()) + 1e-12
    return fitted[:, 0, 0].numpy(), (noise * inverse[:, 0, 0].real).numpy()
