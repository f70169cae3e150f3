"""Error rates on the validation frames, and what TensorBoard shows of them."""

import math
from typing import TYPE_CHECKING, Any

import torch
from matplotlib.figure import Figure
from pytorch_lightning.loggers import TensorBoardLogger
from torch import Tensor

from torchtwr.link.link import Link
from torchtwr.modules import switched_off
from torchtwr.progress import slow_step
from torchtwr.receivers.receiver import Receiver
from torchtwr.receivers.slicing import InSlices
from torchtwr.receivers.variants import has_constant_weights, set_constant
from torchtwr.simulation.baselines import classical_baseline
from torchtwr.simulation.exchange import bit_errors, decisions
from torchtwr.training.selection import Selection
from torchtwr.training.tuning import METRICS, best_constant, mean_log_rate, tune

if TYPE_CHECKING:
    from torchtwr.training.module import ReceiverTraining

BLOCK_FRAMES = 256

# BER and FER at each point of the sweep, [points, 2].
Rates = Tensor


class Validation:
    """Measures the trained and the classical receiver on the same frames, as `simulate` would."""

    def __init__(self, module: "ReceiverTraining", select: bool) -> None:
        self.module, self.points = module, module.sweep.db
        # By device, since each draws other frames.
        self._classical: dict[torch.device, dict[str, Rates]] = {}
        self._shown_step = 0
        self._constant: tuple[float, Rates] | None = None
        self.selection = Selection(module.receiver, module.settings.metric) if select else None

    @torch.no_grad()
    def rates(self, receiver: Receiver, link: Link | None = None) -> Rates:
        """link: one with other points than the training's."""
        module, rates = self.module, []
        # With frame offsets the relay's messages depend on the resolution, which has no weights.
        codeword = module.sweep.count == "codeword" or module.link.frame_offsets is not None
        for point, db in enumerate(self.points):
            errors = []
            for start in range(0, module.settings.validation_frames, BLOCK_FRAMES):
                count = min(BLOCK_FRAMES, module.settings.validation_frames - start)
                block = point + len(self.points) * start // BLOCK_FRAMES
                frames = module.draw(count, db, block, "validation", link)
                truth = frames.xor_codeword if codeword else frames.xor_message
                llr = InSlices(receiver)(frames.observation, codeword=codeword).final
                errors.append(bit_errors(decisions(llr), truth))
            per_frame = torch.cat(errors).float()
            rates.append(torch.stack([per_frame.mean() / truth[0].numel(), per_frame.sign().mean()]))
        return torch.stack(rates).cpu()

    @slow_step("Validating")
    def measure(self) -> dict[str, Rates]:
        link, receiver = self.module.link, self.module.receiver
        with switched_off("training", [self.module]):
            if link.device not in self._classical:
                self._classical[link.device] = self.classical_rates()
            return {"weighted": self.rates(receiver)} | self._classical[link.device]

    def classical_rates(self) -> dict[str, Rates]:
        baseline = classical_baseline(self.module.receiver, self.module.link)
        return {} if baseline is None else {"unweighted": self.rates(baseline)}

    @slow_step("Searching for the best constant")
    def best_constant(self) -> tuple[float, Rates]:
        if self._constant is None:
            module = self.module
            self._constant = best_constant(module.receiver, module.link, self.rates, module.settings.metric)
        return self._constant

    @slow_step("Tuning the classical receiver")
    def tune(self) -> Rates:
        """Gives the receiver its tuned baseline, which is saved with its weights. Returns its rates."""
        module = self.module
        module.receiver.tuning, rates = tune(module.receiver, module.link, self.rates, module.settings.metric)
        return rates

    def start(self) -> None:
        """From the best constant, unless the weights that the receiver has are better."""
        assert self.selection is not None
        receiver, metric = self.module.receiver, self.module.settings.metric
        fresh = Selection(receiver, metric)
        fresh.offer(0, self.measure()["weighted"])
        if has_constant_weights(receiver, self.module.link):
            set_constant(receiver, self.module.link, self.best_constant()[0])
            if mean_log_rate(self.measure()["weighted"], metric) > mean_log_rate(
                fresh.state["rates"], metric
            ):
                fresh.restore()
        self._validate(0)

    def after_step(self) -> None:
        module, step = self.module, self.module.global_step
        if step > self._shown_step and (step % module.settings.validate_every == 0 or step >= module.steps):
            self._validate(step)

    def _validate(self, step: int) -> None:
        module, self._shown_step = self.module, step
        loggers = [each for each in module.loggers if isinstance(each, TensorBoardLogger)]
        is_shown = loggers and self.points and module.trainer.is_global_zero
        # Every process measures the same frames, and so keeps the same weights.
        curves = self.measure() if is_shown or self.selection else {}
        if self.selection:
            self.selection.offer(step, curves["weighted"])
        if is_shown:
            self.show(loggers[0].experiment, step, curves)

    def show(self, board: Any, step: int, curves: dict[str, Rates]) -> None:
        metric = self.module.settings.metric
        for name, rates in curves.items():
            for db, rate in zip(self.points, rates[:, METRICS.index(metric)].tolist(), strict=True):
                if rate:
                    tag = f"validation/log10 {metric.upper()} at {db:g} dB"
                    board.add_scalars(tag, {name: math.log10(rate)}, step)
        curves = {name: rates[:, METRICS.index(metric)] for name, rates in curves.items()}
        board.add_figure(f"validation/{metric.upper()}", self._figure(curves), step, close=False)
        for name, values in self.module.receiver.named_parameters():
            if values.numel():
                board.add_histogram(f"weights/{name}", values.detach().real, step)

    def _figure(self, curves: dict[str, Tensor]) -> Figure:
        figure = Figure(figsize=(5.5, 4), layout="constrained")
        label = f"Validation {self.module.settings.metric.upper()}"
        axes = figure.add_subplot(yscale="log", xlabel=self.module.link.axis, ylabel=label)
        for (name, rates), style in zip(curves.items(), ("o-", "s--"), strict=False):
            axes.plot(self.points, [rate or math.nan for rate in rates.tolist()], style, label=name)
        if not any(rates.any() for rates in curves.values()):
            axes.set_ylim(1e-6, 1)
        axes.grid(which="both", color="0.9")
        axes.legend()
        return figure
