"""What a training knows of itself, as far as its validation and dashboards need it."""

import pytorch_lightning as pl

from torchtwr.link.frames import Frames
from torchtwr.link.link import Link
from torchtwr.link.seeds import block_generator
from torchtwr.receivers.receiver import Receiver
from torchtwr.specs.receivers import TrainingSettings
from torchtwr.specs.sweeps import SweepSettings


class TrainingBase(pl.LightningModule):
    link: Link
    receiver: Receiver
    settings: TrainingSettings
    sweep: SweepSettings  # of the validation
    _has_steps: bool  # whether the steps were given, and so are not the Trainer's

    @property
    def steps(self) -> int:
        follows_trainer = not self._has_steps and self._trainer is not None and self.trainer.max_steps > 0
        return self.trainer.max_steps if follows_trainer else self.settings.steps

    @property
    def counts_codeword(self) -> bool:
        """With frame offsets the relay's messages depend on the resolution, which has no weights."""
        return self.sweep.count == "codeword" or self.link.frame_offsets is not None

    def draw(self, frames: int, db: float, block: int, purpose: str, link: Link | None = None) -> Frames:
        generator = block_generator([self.sweep.seed, self.link.seed_key], block, purpose, self.link.device)
        return (link or self.link)(frames, db, generator)
