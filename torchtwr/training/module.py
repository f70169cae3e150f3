"""One LightningModule for any receiver."""

import math
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torchtwr.codes.ldpc import LDPCCode
from torchtwr.config.modules import build_modules
from torchtwr.config.schema import Experiment
from torchtwr.errors import InputError
from torchtwr.link.link import Frames
from torchtwr.link.seeds import block_generator
from torchtwr.training.losses import loss_over_iterations

# Multiples of it, modulo one, cover the range of SNRs more evenly than random draws would.
GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class ReceiverTraining(pl.LightningModule):
    """Each step draws fresh frames on the device, from its number alone, so a resumed run repeats none."""

    def __init__(self, recipe: Experiment) -> None:
        super().__init__()
        if recipe.train is None:
            raise InputError(f"{recipe.source} has no [train] table, so it is no recipe.")
        self.recipe, self.plan = recipe, recipe.train
        self.curve_name = self.plan.curve or next(iter(recipe.curves))
        self.link, self.receiver = build_modules(recipe, self.curve_name, learn=self.plan.learn)
        if recipe.curve(self.curve_name).algorithm == "viterbi":
            raise InputError(
                f'{recipe.source}: Viterbi\'s decisions have no gradient; train with "exact" or "max-log".'
            )
        if not list(self.receiver.parameters()):
            raise InputError(f"{recipe.source}: train.learn gives no part of the receiver weights.")

    def draw(self, frames: int, db: float, block: int, purpose: str) -> Frames:
        generator = block_generator([self.recipe.seed, self.link.fingerprint], block, purpose, self.device)
        return self.link(frames, db, generator)

    def loss(self, frames: Frames) -> Tensor:
        llr = self.receiver.trace(frames.observation)
        has_checks = all(isinstance(code, LDPCCode) for code in self.link.codes)
        truth = frames.xor_codeword if has_checks else frames.xor_message
        return loss_over_iterations(self.plan.loss, llr[..., : truth.shape[-1]], truth, self.plan.discount)

    def training_frames(self, block: int) -> Frames:
        low, high = self.plan.db[0], self.plan.db[-1]
        db = low + (high - low) * (block * GOLDEN_RATIO % 1)
        return self.draw(self.plan.batch_frames, db, block, "training")

    def training_step(self, *_: Any) -> Tensor:
        loss = self.loss(self.training_frames(self.global_step * self.trainer.world_size + self.global_rank))
        self.log("loss", loss, prog_bar=True, batch_size=self.plan.batch_frames)
        # DDP wants a gradient for every parameter, also one that this receiver has no use for.
        return loss + sum(0 * values.sum() for values in self.parameters())

    def train_dataloader(self) -> DataLoader[int]:
        """Lightning needs something to count. One epoch is one step, so any checkpoint is an epoch's end."""
        return DataLoader([0])  # type: ignore[arg-type]

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.plan.learning_rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.plan.steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
