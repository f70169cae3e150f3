"""What an estimator gives."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torchtwr._util.records import mapped


@dataclass(frozen=True)
class Estimate:
    """The channel of each frame, as far as the relay knows it. `symbols` counts the known ones too.

    >>> import torch
    >>> from torchtwr import Estimate
    >>> estimate = Estimate(torch.ones(4, 2, 1, dtype=torch.complex64), torch.full((4,), 0.1))
    >>> estimate.effective_noise_variance.shape
    torch.Size([4, 1])
    """

    gains: Tensor  # complex [frames, users, symbols or 1], without B's spin
    noise_variance: Tensor  # N0, [frames]
    error_variance: Tensor | None = None  # of the gains, [frames, users, symbols or 1]
    frequency_offset: Tensor | None = None  # in cycles per symbol, [frames, users]

    @property
    def effective_noise_variance(self) -> Tensor:
        """The demapper's variance, [frames, symbols or 1]: N0 and the users' error variances."""
        noise = self.noise_variance[:, None]
        return noise if self.error_variance is None else noise + self.error_variance.sum(1)

    disturbance = effective_noise_variance  # its name in 0.2.0

    def select(self, frames: Tensor) -> Self:
        return mapped(self, lambda values: values[frames])
