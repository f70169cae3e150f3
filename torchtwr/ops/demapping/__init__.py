"""Likelihoods of pairs of constellation points, and the beliefs about parts of a label."""

from torch import Tensor

from torchtwr._util.labels import label_bits, to_llr
from torchtwr.ops.demapping import native_launch, reference, triton_launch
from torchtwr.ops.demapping.reference import DigitsCall, MarginaliseCall, NormaliseCall, PairsCall
from torchtwr.ops.demapping.reference import joint_prior as joint_prior
from torchtwr.ops.demapping.reference import squared_magnitude as squared_magnitude
from torchtwr.ops.native import Kernel
from torchtwr.ops.op import Op

NORMALISE = Op(reference.normalise, Kernel(native_launch.normalise))
MARGINALISE = Op(reference.marginalise, Kernel(native_launch.marginalise))
PAIRS = Op(reference.pair_likelihoods, Kernel(native_launch.pair_likelihoods), triton_launch.PAIRS)
DIGITS = Op(reference.digit_extrinsics, Kernel(native_launch.digit_extrinsics), triton_launch.DIGITS)


def normalised(beliefs: Tensor, backend: str = "auto") -> Tensor:
    """Log-probabilities [..., q] that add up to one. LLRs, which have q = 1, stay as they are."""
    return beliefs if beliefs.shape[-1] == 1 else NORMALISE(NormaliseCall(beliefs), backend)


def marginalise(beliefs: Tensor, members: Tensor, *, exact: bool = True, backend: str = "auto") -> Tensor:
    """Beliefs [..., labels] to beliefs [..., classes], for classes of labels given as [classes, size]."""
    return MARGINALISE(MarginaliseCall(beliefs, members, exact), backend)


def pair_likelihoods(
    samples: Tensor,
    gains: Tensor,
    points: tuple[Tensor, Tensor],
    variances: Tensor,
    members: Tensor,
    *,
    exact: bool = True,
    backend: str = "auto",
) -> Tensor:
    """Log-likelihoods [frames, symbols, classes] of classes of pairs, the largest being 0.

    samples: complex [frames, symbols]. gains: complex [frames, 2, symbols or 1].
    points: A's and B's, complex, by label. Pair a + b * len(points[0]) is heard in circular Gaussian
    noise of variance variances[pair]. members: the pairs of each class, [classes, size].
    """
    offset = (variances[:1] / variances).log()
    return PAIRS(PairsCall(samples, gains, *points, 1 / variances, offset, members, exact), backend)


def digit_extrinsics(
    beliefs: Tensor, q: int, priors: Tensor | None = None, *, exact: bool = True, backend: str = "auto"
) -> Tensor:
    """Beliefs [..., q ** digits] to a belief about each base-q digit [..., digits, q], lowest first.

    Each digit's belief uses the priors [..., digits, q] of the others. Its own is left out, not
    divided out, so a prior may be certain. q = 1 stands for binary digits with LLRs as beliefs.
    """
    digits = label_bits(beliefs.shape[-1]) // label_bits(max(q, 2))
    if digits == 1:
        return to_llr(beliefs)[..., None, None] if q == 1 else beliefs.unsqueeze(-2)
    return DIGITS(DigitsCall(beliefs, priors, digits, q, exact), backend)
