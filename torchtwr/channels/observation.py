"""What the relay knows of a batch of frames."""

import copy
import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchtwr._util.errors import InputError, InputTypeError
from torchtwr._util.records import mapped
from torchtwr._util.transforms import is_followed, values_to_check, with_fixed_shape

# Beyond this it or its inverse leaves the range of float32.
_MIN_VARIANCE = 1e-36


@dataclass(frozen=True)
class Observation:
    """The relay's samples, and what it knows of the channel. Arrays and lists become tensors.

    samples: [frames, samples], or [frames, users, symbols] from an asynchronous channel's matched filters.
    gains: with the powers included, [frames, users, symbols or taps or 1]. Axes that all frames or all
        symbols share may be left out: [users], [frames, users] or [users, symbols or taps].
    noise_variance: N0 = E|n|², a number or a tensor [frames].

    A receiver with an estimator needs the samples alone.

    >>> import torch
    >>> from torchtwr import Observation
    >>> Observation(torch.zeros(4, 96), [1, 0.5j], 0.1).gains.shape
    torch.Size([4, 2, 1])
    """

    samples: Tensor
    gains: Tensor = None  # type: ignore[assignment]
    noise_variance: float | Tensor = None  # type: ignore[assignment]
    permutation: Tensor | None = None  # [frames, 1, k], a turbo interleaver that was drawn for the frame
    foreign: Tensor | None = None  # bool [frames, symbols], where B may be sending another frame
    gain_errors: tuple[float, ...] = ()  # if the gains are estimates, the variance of each user's error

    def __post_init__(self) -> None:
        samples = _numbers("samples", self.samples)
        if samples.ndim not in (2, 3) or samples.shape[-1] == 0:
            raise InputError(f"samples must have shape [frames, samples], but got {list(samples.shape)}.")
        is_double = samples.dtype in (torch.float64, torch.complex128)
        samples = samples.to(torch.complex128 if is_double else torch.complex64)
        if self.gains is None and self.noise_variance is None:
            gains, variance = samples.new_empty(len(samples), 0, 1), math.nan
        else:
            gains = _by_frame_and_user(_numbers("gains", self.gains).to(samples), len(samples))
            variance = _variance(self.noise_variance, samples)
        if self.gain_errors and isinstance(variance, Tensor):
            raise InputError(
                "With gain_errors, noise_variance must be one number for all frames, and no tensor that a "
                "derivative or a trace follows."
            )
        if any(isinstance(each, Tensor) and is_followed(each) for each in self.gain_errors):
            raise InputError("gain_errors must be plain numbers: no derivative or trace can follow them.")
        for name, values in (("samples", samples), ("gains", gains)):
            _require_finite(name, values)
        vars(self).update(
            samples=with_fixed_shape(samples), gains=with_fixed_shape(gains), noise_variance=variance
        )

    def require_gains(self) -> None:
        if not self.gains.shape[1]:
            raise InputError(
                "The observation needs gains and a noise_variance, or the receiver an estimator."
            )

    def changed(self, **fields: Any) -> Self:
        """As dataclasses.replace, without the checks."""
        result = copy.copy(self)
        vars(result).update(fields)
        return result

    def select(self, frames: Tensor | slice) -> Self:
        return mapped(self, lambda values: values[frames])

    def to(self, device: torch.device | str) -> Self:
        return mapped(self, lambda values: values.to(device))

    def with_one_variance(self) -> Self:
        """The same likelihoods with a plain number as N0: frames that have their own are scaled to 1."""
        if not isinstance(self.noise_variance, Tensor):
            return self
        scale = self.noise_variance.rsqrt()[:, None, None]
        samples = self.samples * (scale if self.samples.ndim == 3 else scale[:, 0])
        return self.changed(samples=samples, gains=self.gains * scale, noise_variance=1.0)

    @property
    def effective_noise_variance(self) -> float:
        """The variance of the noise and of what the errors in the gains add, for points of unit energy."""
        if isinstance(self.noise_variance, Tensor) and is_followed(self.noise_variance):
            raise InputError(
                "A derivative or a trace follows this noise_variance, and would lose it as a number. "
                "Call with_one_variance() first."
            )
        return float(self.noise_variance) + sum(self.gain_errors)

    disturbance = effective_noise_variance  # its name in 0.2.0


def _numbers(name: str, values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values
    if isinstance(values, list | tuple) and any(isinstance(each, Tensor) for each in values):
        parts = [_numbers(name, each) for each in values]  # stacked, to keep their gradients
        if len({part.shape for part in parts}) == 1:
            return torch.stack(parts)
    try:
        array = np.asarray(values)
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError, RuntimeError):
        raise InputTypeError(
            f"{name} must be a tensor or array of numbers, but got {values!r:.60}."
        ) from None


def _by_frame_and_user(gains: Tensor, frames: int) -> Tensor:
    shape = list(gains.shape)
    if shape == [2, 2] and frames == 2:
        raise InputError("For two frames, gains [2, 2] are ambiguous. Give them all three axes.")
    if gains.ndim == 2:
        is_per_frame = shape[0] in (1, frames) and shape[1] <= 2 and shape != [2, 1]
        gains = gains[:, :, None] if is_per_frame else gains[None]
    elif gains.ndim == 1:
        gains = gains[None, :, None]
    if gains.ndim != 3 or len(gains) not in (1, frames) or gains.shape[1] not in (1, 2) or not gains.shape[2]:
        raise InputError(
            f"gains must have shape [frames, users, symbols or taps or 1], [frames, users] or [users], with "
            f"{frames} frames and 1 or 2 users, but got {shape}."
        )
    return gains.expand(frames, -1, -1)


def _variance(given: Any, samples: Tensor) -> float | Tensor:
    if isinstance(given, Real) and _MIN_VARIANCE < float(given) < 1 / _MIN_VARIANCE:
        return float(given)
    values = _numbers("noise_variance", given)
    if values.numel() != 1 and (values.shape[:1] != (len(samples),) or values.numel() != len(samples)):
        raise InputError(
            f"noise_variance must be a number or have shape [{len(samples)}], but got {list(values.shape)}."
        )
    is_number = values.numel() == 1 and not values.is_meta
    if isinstance(given, Tensor | list | tuple) and is_followed(values):
        is_number = False
    known = values_to_check(values)
    if values.is_complex() or not (
        known is None or ((known > _MIN_VARIANCE) & (known < 1 / _MIN_VARIANCE)).all()
    ):
        raise InputError(
            f"noise_variance must be positive, within 1e-36 to 1e36 and not in dB, but got {given!r:.60}."
        )
    if is_number:
        return float(values)
    return values.to(samples.real).flatten().expand(len(samples))


def _require_finite(name: str, given: Tensor) -> None:
    values = values_to_check(given)
    # The sum is a quick test that only an overflow fails wrongly.
    if values is not None and not values.sum().isfinite() and not values.isfinite().all():
        index = (~values.isfinite()).nonzero()[0].tolist()
        raise InputError(f"{name} must be finite, but have {values[tuple(index)].item()} at index {index}.")
