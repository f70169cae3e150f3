"""Error rates on the validation frames, and what TensorBoard shows of them."""

import math
from typing import Any

import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchtwr.receivers.defaults import assemble_receiver
from torchtwr.receivers.receiver import Receiver
from torchtwr.receivers.slicing import InSlices
from torchtwr.simulation.baselines import constant_receiver
from torchtwr.simulation.exchange import bit_errors, decisions
from torchtwr.training.module import ReceiverTraining

BLOCK_FRAMES = 256
CONSTANTS = [step / 20 for step in range(6, 25)]

# BER and FER at each point of the sweep, [points, 2].
Rates = Tensor


class Validation(pl.Callback):
    """Measures the weighted and the unweighted receiver on the same frames, as `torchtwr run` would."""

    def __init__(self, module: ReceiverTraining) -> None:
        self.module, self.curve = module, module.recipe.curve(module.curve_name)
        self.points = module.recipe.points_of(module.curve_name)
        self.unweighted: Rates | None = None

    @torch.no_grad()
    def rates(self, receiver: Receiver) -> Rates:
        module, rates = self.module, []
        # With frame offsets the relay's messages depend on the resolution, which has no weights.
        codeword = module.recipe.count == "codeword" or module.link.frame_offsets is not None
        for point, db in enumerate(self.points):
            errors = []
            for start in range(0, module.plan.validation_frames, BLOCK_FRAMES):
                count = min(BLOCK_FRAMES, module.plan.validation_frames - start)
                block = point + len(self.points) * start // BLOCK_FRAMES
                frames = module.draw(count, db, block, "validation")
                truth = frames.xor_codeword if codeword else frames.xor_message
                llr = InSlices(receiver)(frames.observation, codeword=codeword).final
                errors.append(bit_errors(decisions(llr), truth))
            per_frame = torch.cat(errors).float()
            rates.append(torch.stack([per_frame.mean() / truth[0].numel(), per_frame.sign().mean()]))
        return torch.stack(rates).cpu()

    def measure(self) -> tuple[Rates, Rates]:
        link = self.module.link
        if self.unweighted is None:
            self.unweighted = self.rates(assemble_receiver(link, self.curve))
        receiver = assemble_receiver(link, self.curve, learn=self.module.plan.learn)
        receiver.load_state_dict(self.module.receiver.state_dict())
        return self.rates(receiver), self.unweighted

    def best_constant(self) -> tuple[float, Rates]:
        """The single factor with the lowest mean log BER, by a search that takes that to have one minimum."""
        tried: dict[int, Rates] = {}

        def cost(index: int) -> float:
            if index not in tried:
                receiver = constant_receiver(CONSTANTS[index], self.module.link, self.curve, "auto")
                tried[index] = self.rates(receiver)
            return float((tried[index][:, 0] + 1e-7).log().mean())

        best = min(range(2, len(CONSTANTS), 4), key=cost)
        for reach in (2, 1):
            near = [index for index in (best, best - reach, best + reach) if 0 <= index < len(CONSTANTS)]
            best = min(near, key=cost)
        return CONSTANTS[best], tried[best]

    def on_train_epoch_end(self, trainer: pl.Trainer, _: pl.LightningModule) -> None:
        step, plan = trainer.global_step, self.module.plan
        if not trainer.is_global_zero or (step % plan.validate_every and step < plan.steps):
            return
        board: Any = trainer.logger.experiment  # type: ignore[union-attr]
        curves = dict(zip(("weighted", "unweighted"), self.measure(), strict=True))
        for name, rates in curves.items():
            for db, (ber, _fer) in zip(self.points, rates.tolist(), strict=True):
                if ber:
                    board.add_scalars(f"validation/log10 BER at {db:g} dB", {name: math.log10(ber)}, step)
        board.add_figure("validation/BER", self._figure(curves), step, close=False)
        for name, values in self.module.receiver.named_parameters():
            if values.numel():
                board.add_histogram(f"weights/{name}", values.detach(), step)

    def _figure(self, curves: dict[str, Rates]) -> Figure:
        figure = Figure(figsize=(5.5, 4), layout="constrained")
        axes = figure.add_subplot(yscale="log", xlabel=self.module.recipe.sweep.axis, ylabel="Validation BER")
        for (name, rates), style in zip(curves.items(), ("o-", "s--"), strict=True):
            axes.plot(self.points, [ber or math.nan for ber in rates[:, 0].tolist()], style, label=name)
        if not any(rates[:, 0].any() for rates in curves.values()):
            axes.set_ylim(1e-6, 1)
        axes.grid(which="both", color="0.9")
        axes.legend()
        return figure
