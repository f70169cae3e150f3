"""Progress in steps. Lightning's own bar counts epochs, which here are one step long."""

from collections.abc import Callable
from typing import Any

import pytorch_lightning as pl


class StepProgress(pl.Callback):
    """Prints the mean loss about twenty times in a training. ddp_spawn must be able to pickle `show`."""

    def __init__(self, show: Callable[[str], None]) -> None:
        self.show = show
        self.losses: list[float] = []

    def on_train_start(self, trainer: pl.Trainer, _: pl.LightningModule) -> None:
        if trainer.is_global_zero and trainer.global_step:
            self.show(f"Resuming after step {trainer.global_step}.")

    def on_train_batch_end(self, trainer: pl.Trainer, _: pl.LightningModule, outputs: Any, *__: Any) -> None:
        self.losses.append(float(outputs["loss"]))
        if trainer.global_step % max(1, trainer.max_steps // 20) == 0:
            if trainer.is_global_zero:
                mean = sum(self.losses) / len(self.losses)
                self.show(f"step {trainer.global_step} of {trainer.max_steps}: loss {mean:.4g}")
            self.losses.clear()
