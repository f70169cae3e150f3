"""Error rates on the validation frames, and what TensorBoard shows of them."""

import math
from typing import TYPE_CHECKING

import torch
from matplotlib.figure import Figure
from pytorch_lightning.loggers import TensorBoardLogger
from torch import Tensor

from torchtwr.modules import switched_off
from torchtwr.progress import slow_step
from torchtwr.receivers.receiver import Receiver
from torchtwr.receivers.slicing import InSlices
from torchtwr.receivers.variants import with_constant
from torchtwr.simulation.baselines import classical_baseline
from torchtwr.simulation.exchange import bit_errors, decisions
from torchtwr.training.tuning import tune

if TYPE_CHECKING:
    from torchtwr.training.module import ReceiverTraining

BLOCK_FRAMES = 256
CONSTANTS = [step / 20 for step in range(6, 25)]

# BER and FER at each point of the sweep, [points, 2].
Rates = Tensor


class Validation:
    """Measures the trained and the classical receiver on the same frames, as `simulate` would."""

    def __init__(self, module: "ReceiverTraining") -> None:
        self.module, self.points = module, module.sweep.db
        # By device, since each draws other frames.
        self._classical: dict[torch.device, dict[str, Rates]] = {}
        self._shown_step = 0

    @torch.no_grad()
    def rates(self, receiver: Receiver) -> Rates:
        module, rates = self.module, []
        # With frame offsets the relay's messages depend on the resolution, which has no weights.
        codeword = module.sweep.count == "codeword" or module.link.frame_offsets is not None
        for point, db in enumerate(self.points):
            errors = []
            for start in range(0, module.settings.validation_frames, BLOCK_FRAMES):
                count = min(BLOCK_FRAMES, module.settings.validation_frames - start)
                block = point + len(self.points) * start // BLOCK_FRAMES
                frames = module.draw(count, db, block, "validation")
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
                baseline = classical_baseline(receiver, link)
                self._classical[link.device] = (
                    {} if baseline is None else {"unweighted": self.rates(baseline)}
                )
            return {"weighted": self.rates(receiver)} | self._classical[link.device]

    @slow_step("Searching for the best constant")
    def best_constant(self) -> tuple[float, Rates]:
        """The single factor with the lowest mean log BER, by a search that takes that to have one minimum."""
        tried: dict[int, Rates] = {}

        def cost(index: int) -> float:
            if index not in tried:
                receiver = with_constant(self.module.receiver, self.module.link, CONSTANTS[index])
                tried[index] = self.rates(receiver)
            return float((tried[index][:, 0] + 1e-7).log().mean())

        best = min(range(2, len(CONSTANTS), 4), key=cost)
        for reach in (2, 1):
            near = [index for index in (best, best - reach, best + reach) if 0 <= index < len(CONSTANTS)]
            best = min(near, key=cost)
        return CONSTANTS[best], tried[best]

    @slow_step("Tuning the classical receiver")
    def tune(self) -> Rates:
        """Gives the receiver its tuned baseline, which is saved with its weights. Returns its rates."""
        module = self.module
        module.receiver.tuning, rates = tune(module.receiver, module.link, self.rates, module.settings.metric)
        return rates

    def after_step(self) -> None:
        module, step = self.module, self.module.global_step
        loggers = [each for each in module.loggers if isinstance(each, TensorBoardLogger)]
        is_due = step > self._shown_step and (
            step % module.settings.validate_every == 0 or step >= module.steps
        )
        if not (is_due and loggers and self.points and module.trainer.is_global_zero):
            return
        self._shown_step, board, curves = step, loggers[0].experiment, self.measure()
        for name, rates in curves.items():
            for db, (ber, _fer) in zip(self.points, rates.tolist(), strict=True):
                if ber:
                    board.add_scalars(f"validation/log10 BER at {db:g} dB", {name: math.log10(ber)}, step)
        board.add_figure("validation/BER", self._figure(curves), step, close=False)
        for name, values in self.module.receiver.named_parameters():
            if values.numel():
                board.add_histogram(f"weights/{name}", values.detach().real, step)

    def _figure(self, curves: dict[str, Rates]) -> Figure:
        figure = Figure(figsize=(5.5, 4), layout="constrained")
        axes = figure.add_subplot(yscale="log", xlabel=self.module.link.axis, ylabel="Validation BER")
        for (name, rates), style in zip(curves.items(), ("o-", "s--"), strict=False):
            axes.plot(self.points, [ber or math.nan for ber in rates[:, 0].tolist()], style, label=name)
        if not any(rates[:, 0].any() for rates in curves.values()):
            axes.set_ylim(1e-6, 1)
        axes.grid(which="both", color="0.9")
        axes.legend()
        return figure
