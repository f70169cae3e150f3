"""Training a link's points."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchtwr._util.errors import InputError
from torchtwr.link.frames import Frames
from torchtwr.link.link import Link
from torchtwr.link.seeds import block_generator
from torchtwr.modulation.constellations import Constellation
from torchtwr.receivers.baselines import classical
from torchtwr.receivers.receiver import Receiver
from torchtwr.reports.contents import Row
from torchtwr.specs.combinations import CHANNELS_WITH_MEMORY
from torchtwr.specs.constellations import LABELINGS
from torchtwr.training.information import detector_information, shortfall
from torchtwr.training.module import ReceiverTraining
from torchtwr.training.tuning import mean_log_rate
from torchtwr.training.validation import Validation

_TARGET_SYMBOLS = 1 << 16


class ConstellationTraining(ReceiverTraining):
    """Trains a link's Constellation(..., learn=True) on the information that its receiver can use.

    The points that decode best on the validation frames are kept. It takes the arguments of ReceiverTraining.

    targets: for a receiver with feedback, named labelings and the SNR at which each decodes well enough.
        The detector's EXIT curve is lifted above the lowest of theirs.

    >>> import pytorch_lightning as pl
    >>> from torchtwr import Constellation, ConstellationTraining, Link, Receiver, regular_code, save_weights
    >>> link = Link(regular_code(48), Constellation("qpsk", learn=True))
    >>> training = ConstellationTraining(link, Receiver(link, "xor"), db=6, steps=5)
    >>> pl.Trainer(max_epochs=1, barebones=True).fit(training)
    >>> save_weights(link, "points.safetensors")
    """

    def __init__(
        self,
        link: Link,
        receiver: Receiver,
        db: float | Sequence[float],
        steps: int | None = None,
        *,
        targets: Mapping[str, float] | None = None,
        select: bool = True,
        **options: Any,
    ) -> None:
        if isinstance(link, Link) and link.named_points is None:
            raise InputError(
                'The link needs a named constellation to learn, such as Constellation("qpsk", learn=True).'
            )
        super().__init__(link, receiver, db, steps, select=select, **options)
        if receiver.settings.receiver == "successive" or link.channel.type_name in CHANNELS_WITH_MEMORY:
            raise InputError('Points are learned on channels without memory, and not for "successive".')
        self.validation = _PointValidation(self, select)
        self._references = {name: (self.named(name), at) for name, at in (targets or {}).items()}

    def named(self, labeling: str) -> Link:
        assert self.link.named_points is not None
        return self.link.replace(
            modulation=Constellation(self.link.named_points[0], labeling), modulation_b=None
        )

    @functools.cached_property
    @torch.no_grad()
    def targets(self) -> dict[str, Tensor]:
        curves = {}
        for name, (link, db) in self._references.items():
            link, generator = link.to(self.link.device), block_generator(name, 0, "design", self.link.device)
            frames = link(-(-_TARGET_SYMBOLS // link.layout.symbols), db, generator)
            curves[name] = detector_information(classical(self.receiver, link), frames, generator).mean(1)
        return curves

    def loss(self, frames: Frames) -> Tensor:
        generator = block_generator("priors", self.global_step, "training", self.link.device)
        return shortfall(detector_information(self.receiver, frames, generator), self.targets)


class _PointValidation(Validation):
    """The classical counterpart of learned points is the best named labeling."""

    module: ConstellationTraining

    def classical_errors(self, shown: bool) -> dict[str, list[Row]]:
        module = self.module
        assert module.link.named_points is not None
        kind, found = module.link.named_points[0], {}
        for labeling in LABELINGS[kind]:
            link = module.named(labeling)
            found[labeling] = self.count_errors(classical(module.receiver, link), link, shown)
        rates = {labeling: self.rates_of(each) for labeling, each in found.items()}
        best = min(rates, key=lambda labeling: mean_log_rate(rates[labeling], module.settings.metric))
        module.link.named_points = kind, best
        return {best: found[best]}

    def show(self, step: int, curves: dict[str, list[Row]]) -> None:
        super().show(step, curves)
        link = self.module.link
        points = [each.points.detach().cpu() for each in link.constellations]
        phase = sum(getattr(link.channel, "phase_range", (0, 0))) / 2
        self.dashboards.board.add_figure("validation/points", points_figure(points, phase), step, close=False)


def points_figure(points: Sequence[Tensor], phase: float) -> Figure:
    """Each user's points with their labels, and the sum points at a phase in radians, coloured by XOR."""
    figure, size = Figure(figsize=(9, 4.4), layout="constrained"), len(points[0])
    own, sums = figure.subplots(1, 2, subplot_kw={"aspect": "equal"})
    for user, each, marker in zip("AB", points, "o+", strict=False):
        own.scatter(each.real, each.imag, marker=marker, label=user)
        for label, point in enumerate(each.tolist()):
            bits = f"{label:0{size.bit_length() - 1}b}"[::-1]
            own.annotate(
                bits, (point.real, point.imag), xytext=(3, 3), textcoords="offset points", fontsize=7
            )
    own.set_title("Points")
    own.legend()
    total = points[0] + (len(points) - 1) * torch.exp(torch.tensor(1j * phase)) * points[-1][:, None]
    xors = torch.arange(size) ^ torch.arange(size)[:, None] * (len(points) - 1)
    sums.scatter(total.real, total.imag, c=xors.flatten(), cmap="tab20", vmin=0, vmax=max(19, size - 1), s=14)
    sums.set_title(f"Sum points at {torch.tensor(phase).rad2deg():.0f}°, by XOR label")
    return figure
