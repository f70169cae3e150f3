"""Progress in steps. Lightning's own bar counts epochs, which here are one step long."""

from typing import Any

import pytorch_lightning as pl
from rich.console import Console


class StepProgress(pl.Callback):
    """Prints the mean loss about twenty times in a training."""

    def __init__(self, console: Console) -> None:
        self.console = console
        self.losses: list[float] = []

    def on_train_start(self, trainer: pl.Trainer, _: pl.LightningModule) -> None:
        if trainer.is_global_zero and trainer.global_step:
            self.console.print(f"Resuming after step {trainer.global_step}.")

    def on_train_batch_end(self, trainer: pl.Trainer, _: pl.LightningModule, outputs: Any, *__: Any) -> None:
        self.losses.append(float(outputs["loss"]))
        if trainer.global_step % max(1, trainer.max_steps // 20) == 0:
            if trainer.is_global_zero:
                mean = sum(self.losses) / len(self.losses)
                self.console.print(f"step {trainer.global_step} of {trainer.max_steps}: loss {mean:.4g}")
            self.losses.clear()
