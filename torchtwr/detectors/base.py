"""What our detectors share."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchtwr._util.errors import InputError, require_choice, require_type
from torchtwr.channels.observation import Observation
from torchtwr.decoders.inputs import checked_log_probs, require_same_device
from torchtwr.modulation.constellations import Constellation, as_constellation
from torchtwr.ops.demapping import pair_likelihoods, squared_magnitude
from torchtwr.ops.linear import gaussian_metric
from torchtwr.ops.native import BACKENDS
from torchtwr.ops.weighting import Weighted
from torchtwr.specs.decoders import canonical_algorithm


class Detector(Weighted):
    """A pair is the label of A's point plus that of B's times the size of A's constellation.

    `forward` is `prepare` and then `refine`. A receiver calls those itself, so that it prepares once for all
    outer iterations, and gets only the classes of pairs that its decoder tells apart.
    """

    # Whether the belief about a symbol depends on the priors of the others.
    has_memory = True

    def __init__(
        self,
        constellations: Sequence[Constellation | str],
        *,
        algorithm: str = "exact",
        backend: str = "auto",
    ) -> None:
        super().__init__()
        if not isinstance(constellations, list | tuple | nn.ModuleList) or len(constellations) not in (1, 2):
            raise InputError(
                f"constellations must list one for each of 1 or 2 users, but got {constellations!r}."
            )
        algorithm = canonical_algorithm(algorithm)
        require_choice("algorithm", algorithm, ("exact", "max-log"))
        require_choice("backend", backend, BACKENDS)
        parts = [as_constellation(each) for each in constellations]
        self.constellations = nn.ModuleList(parts)
        self.users, self.size = len(parts), parts[0].size
        self.values_per_symbol = self.pairs = math.prod(each.size for each in parts)
        self.algorithm, self.backend = algorithm, backend

    @property
    def exact(self) -> bool:
        return self.algorithm == "exact"

    @property
    def points(self) -> list[Tensor]:
        return [constellation.points for constellation in self.constellations]  # type: ignore[misc]

    @property
    def pair_points(self) -> Tensor:
        """Each user's point in each pair, [users, pairs]."""
        pairs = torch.arange(self.pairs, device=self.points[0].device)
        return torch.stack(
            [points[pairs // self.size**user % len(points)] for user, points in enumerate(self.points)]
        )

    def forward(self, observation: Observation, prior: Tensor | None = None) -> Tensor:
        """Extrinsic log-likelihoods [frames, symbols, pairs], up to a constant per symbol.

        prior: log-probabilities of the pairs, of the same shape.
        """
        observation = self.checked(observation)
        samples = observation.samples
        if prior is not None:
            shape = (len(samples), samples.shape[-1] - self.extra_samples(observation), self.pairs)
            prior = checked_pair_beliefs("prior", prior, shape).to(samples.real.dtype)
            require_same_device(prior, self.points[0])
        members = torch.arange(self.pairs, device=samples.device)[:, None]
        return self.refine(observation, self.prepare(observation, members), members, prior)

    def checked(self, observation: Observation) -> Observation:
        """The observation as `prepare` and `refine` take it."""
        require_observation(observation)
        observation.require_gains()
        samples, gains = observation.samples, observation.gains
        require_same_device(samples, self.points[0])
        rows, lengths = self.shapes(observation)
        name = type(self).__name__
        extra = self.extra_samples(observation)
        if list(samples.shape[1:-1]) != rows or samples.shape[-1] <= extra:
            expected = ", ".join(map(str, ["frames", *rows, f"symbols + {extra}" if extra else "symbols"]))
            raise InputError(
                f"For {name}, samples must have shape [{expected}], but got {list(samples.shape)}."
            )
        if gains.shape[1] != self.users or gains.shape[2] not in lengths:
            raise InputError(
                f"For {name}, gains must have shape [{len(samples)}, {self.users}, "
                f"{' or '.join(map(str, dict.fromkeys(lengths)))}], but got {list(gains.shape)}."
            )
        return observation.with_one_variance()

    def shapes(self, observation: Observation) -> tuple[list[int], list[int]]:
        """The axes of the samples between frames and time, and the lengths that the gains may have."""
        return [], [observation.samples.shape[-1], 1]

    def extra_samples(self, observation: Observation) -> int:
        """How many more samples than symbols a frame has."""
        return 0

    def prepare(self, observation: Observation, members: Tensor) -> list[Tensor]:
        """What does not depend on the priors. Frames come first. members: the pairs of each class."""
        return []

    def refine(
        self, observation: Observation, prepared: list[Tensor], members: Tensor, prior: Tensor | None
    ) -> Tensor:
        """One pass, to [frames, symbols, classes]. Without memory it has nothing to add."""
        return prepared[0]

    def metrics(self, observation: Observation, variance: float) -> Tensor:
        """-|sample - sum point|² / variance, [frames, symbols, pairs], where a sample depends on one pair."""
        samples = observation.samples
        sums = (observation.gains[..., None] * self.pair_points[:, None]).sum(1)
        if sums.shape[1] == 1:
            return gaussian_metric(samples, sums[:, 0], variance, self.backend)
        return squared_magnitude(samples[..., None] - sums) / -variance

    def demap(self, observation: Observation, members: Tensor) -> Tensor:
        """The likelihoods of classes of pairs, where each sample depends on one pair."""
        points, gains = self.points, observation.gains
        if self.users == 1:  # B is a single point at the origin
            points = [points[0], points[0].new_zeros(1)]
            gains = gains.expand(-1, 2, -1)
        variances = gains.real.new_full((self.pairs,), float(observation.noise_variance))
        if observation.gain_errors:  # a strong point carries more of its gain's error
            errors = variances.new_tensor(observation.gain_errors)[:, None]
            variances = variances + (errors * squared_magnitude(self.pair_points)).sum(0)
        of_users = points[0], points[1]
        return pair_likelihoods(
            observation.samples, gains, of_users, variances, members, exact=self.exact, backend=self.backend
        )


def require_observation(observation: object) -> None:
    hint = "Pass frames.observation, or Observation(samples, gains, noise_variance)."
    require_type("The input", observation, Observation, hint)


def checked_pair_beliefs(name: str, beliefs: Tensor, shape: tuple[int, int, int]) -> Tensor:
    if getattr(beliefs, "shape", None) != shape:
        found = list(beliefs.shape) if hasattr(beliefs, "shape") else type(beliefs).__name__
        raise InputError(f"{name} must have shape {list(shape)} (frames, symbols, pairs), but got {found}.")
    return checked_log_probs(beliefs, shape[1], shape[2], name)
