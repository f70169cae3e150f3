"""What every detector offers."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchtwr.algorithms.demapping import pair_likelihoods, squared_magnitude
from torchtwr.channels.base import Observation
from torchtwr.modulation.constellations import Constellation


class Detector(nn.Module):
    """A pair is the label of A's point plus that of B's times the size of A's constellation."""

    # Whether the belief about a symbol depends on the priors of the others.
    has_memory = True

    def __init__(
        self, constellations: Sequence[Constellation], *, exact: bool = True, backend: str = "auto"
    ) -> None:
        super().__init__()
        self.constellations = nn.ModuleList(constellations)
        self.users, self.size = len(constellations), constellations[0].size
        self.values_per_symbol = self.pairs = self.size**self.users
        self.exact, self.backend = exact, backend

    @property
    def points(self) -> list[Tensor]:
        return [constellation.points for constellation in self.constellations]  # type: ignore[misc]

    @property
    def pair_points(self) -> Tensor:
        """Each user's point in each pair, [users, pairs]."""
        pairs = torch.arange(self.pairs, device=self.points[0].device)
        return torch.stack(
            [points[pairs // self.size**user % self.size] for user, points in enumerate(self.points)]
        )

    def demap(self, observation: Observation, members: Tensor) -> Tensor:
        """The likelihoods of classes of pairs, where each sample depends on one pair."""
        points, gains = self.points, observation.gains
        if self.users == 1:  # B is a single point at the origin
            points, gains = [points[0], points[0].new_zeros(1)], gains.expand(-1, 2, -1)
        variances = gains.real.new_full((self.pairs,), observation.noise_variance)
        if observation.gain_errors:  # a strong point carries more of its gain's error
            errors = variances.new_tensor(observation.gain_errors)[:, None]
            variances = variances + (errors * squared_magnitude(self.pair_points)).sum(0)
        return pair_likelihoods(
            observation.samples,
            gains,
            (points[0], points[1]),
            variances,
            members,
            exact=self.exact,
            backend=self.backend,
        )

    def forward(self, observation: Observation, members: Tensor, prior: Tensor | None = None) -> Tensor:
        """Extrinsic log-likelihoods [frames, symbols, classes] of classes of pairs, given as [classes, size].

        prior: log-probabilities of the pairs, [frames, symbols, pairs].
        """
        return self.refine(observation, self.prepare(observation, members), members, prior)

    def prepare(self, observation: Observation, members: Tensor) -> list[Tensor]:
        """What does not depend on the priors, so that a loop works it out once. Frames come first."""
        return []

    def refine(
        self, observation: Observation, prepared: list[Tensor], members: Tensor, prior: Tensor | None
    ) -> Tensor:
        """One pass. Without memory it has nothing to add."""
        return prepared[0]
