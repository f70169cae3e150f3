"""What every detector offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from torch import Tensor, nn

from torchtwr.channels.base import Observation
from torchtwr.modulation.constellations import Constellation


class Detector(nn.Module, ABC):
    """A pair is the label of A's point plus that of B's times the size of A's constellation."""

    # Whether the belief about a symbol depends on the priors of the others.
    has_memory = True

    def __init__(
        self, constellations: Sequence[Constellation], *, exact: bool = True, backend: str = "auto"
    ) -> None:
        super().__init__()
        self.constellations = nn.ModuleList(constellations)
        self.users, self.size = len(constellations), constellations[0].size
        self.pairs = self.size**self.users
        self.exact, self.backend = exact, backend

    @property
    def points(self) -> list[Tensor]:
        return [constellation.points for constellation in self.constellations]  # type: ignore[misc]

    @abstractmethod
    def forward(self, observation: Observation, members: Tensor, prior: Tensor | None = None) -> Tensor:
        """Extrinsic log-likelihoods [frames, symbols, classes] of classes of pairs, given as [classes, size].

        prior: log-probabilities of the pairs, [frames, symbols, pairs].
        """
