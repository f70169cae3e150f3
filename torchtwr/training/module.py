"""One LightningModule for any receiver."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch.optim.lr_scheduler import CosineAnnealingLR

from torchtwr._util.errors import InputError, require_type
from torchtwr._util.modules import evaluating
from torchtwr.link.frames import Frames
from torchtwr.link.link import Link
from torchtwr.measure.curve_runner import require_receiver
from torchtwr.receivers.convergence import unread
from torchtwr.receivers.receiver import Receiver
from torchtwr.receivers.slices import InSlices
from torchtwr.specs.receivers import TrainingSettings
from torchtwr.specs.sweeps import SweepSettings
from torchtwr.training.base import TrainingBase
from torchtwr.training.losses import loss_over_iterations
from torchtwr.training.validation import Validation

# Multiples of it, modulo one, cover the range of SNRs more evenly than random draws would.
GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class ReceiverTraining(TrainingBase):
    """Trains a receiver's parameters in place, with any Trainer. Its one epoch is the whole training.

    Each step draws fresh frames on the device, from its number alone, so a resumed run repeats none.

    Args:
        db: one SNR, or the ends of a range.
        steps: by default the Trainer's max_steps, or else 500.
        validation_db: where TensorBoard shows the BER beside the classical receiver's. By default at `db`.
        count: whether that BER is of the XOR "message" or "codeword".
        select: start from the best constant, and end with the weights that validated best, as recipes do.
        options: loss, discount, batch_frames, hard_frames, learning_rate, gradient_clip, metric,
            validate_every and validation_frames.

    >>> import pytorch_lightning as pl
    >>> from torchtwr import Link, Receiver, ReceiverTraining, regular_code
    >>> link = Link(regular_code(48))
    >>> receiver = Receiver(link, "xor", algorithm="max-log", iterations=2, learn={"tanner": "scalar"})
    >>> trainer = pl.Trainer(max_epochs=1, barebones=True)
    >>> trainer.fit(ReceiverTraining(link, receiver, db=(4, 7), steps=5))
    >>> trainer.global_step
    5
    """

    def __init__(
        self,
        link: Link,
        receiver: Receiver,
        db: float | Sequence[float],
        steps: int | None = None,
        *,
        seed: int = 0,
        validation_db: float | Sequence[float] | None = None,
        count: str = "message",
        select: bool = False,
        **options: Any,
    ) -> None:
        super().__init__()
        require_type("link", link, Link)
        require_receiver(receiver, link)
        self.settings = TrainingSettings.checked(
            db=db, **options, **{} if steps is None else {"steps": steps}
        )
        points = sorted(set(self.settings.db)) if validation_db is None else validation_db
        self.sweep = SweepSettings.checked(db=points, seed=seed, count=count)
        self.link, self.receiver, self._has_steps = link, receiver, steps is not None
        if self.settings.loss == "detector":
            if (
                link.frame_offsets
                or receiver.settings.detector == "merged"
                or not list(receiver.detector.parameters())
            ):
                raise InputError(
                    'loss = "detector" needs a detector of pairs with weights, and no frame offset.'
                )
        elif any(getattr(part, "algorithm", None) == "viterbi" for part in receiver.parts):
            raise InputError('Viterbi\'s decisions have no gradient; train with "exact" or "max-log".')
        if not any(values.requires_grad for values in receiver.parameters()):
            raise InputError(
                "The receiver has no weights to train. Give it learn=..., or a part with parameters."
            )
        self.validation = Validation(self, select)

    def training_frames(self, block: int) -> Frames:
        low, high = self.settings.db[0], self.settings.db[-1]
        db = low + (high - low) * (block * GOLDEN_RATIO % 1)
        size, pool = self.settings.batch_frames, self.settings.hard_frames
        frames = self.draw(size * pool, db, block, "training")
        return frames if pool == 1 else frames.select(self._margins(frames).topk(size, largest=False).indices)

    @torch.no_grad()
    @unread()
    def _margins(self, frames: Frames) -> Tensor:
        """Of each frame's worst bit. Without gradients the receiver runs on the native back end."""
        codeword = self.receiver.traces_codeword or self.link.frame_offsets is not None
        with evaluating(self.receiver):
            llr = InSlices(self.receiver)(frames.observation, codeword=codeword).final
        truth = frames.xor_codeword if codeword else frames.xor_message
        return (llr[..., : truth.shape[-1]] * (1 - 2 * truth.to(llr.dtype))).flatten(1).amin(1)

    def loss(self, frames: Frames) -> Tensor:
        if self.settings.loss == "detector":
            likelihoods = self.receiver.detect(frames.observation)
            return cross_entropy(likelihoods.flatten(0, 1), self.link.pairs(frames.codewords).flatten())
        llr = self.receiver.trace(frames.observation)
        code = self.link.codes[0]
        truth = frames.xor_message
        if self.receiver.traces_codeword or llr.shape[-1] != code.k:
            truth = frames.xor_codeword
        elif self.link.frame_offsets:  # the decoder sees B's word shifted
            truth = frames.xor_codeword[..., code.get_buffer("message_positions")]
        return loss_over_iterations(
            self.settings.loss, llr[..., : truth.shape[-1]], truth, self.settings.discount
        )

    def training_step(self, _: Any, batch: int) -> Tensor:
        accumulated = self.trainer.accumulate_grad_batches
        turn = self.global_step * accumulated + batch % accumulated
        loss = self.loss(self.training_frames(turn * self.trainer.world_size + self.global_rank))
        self.log("loss", loss, prog_bar=True, batch_size=self.settings.batch_frames)
        # Given the step, Lightning logs no "epoch" beside the loss.
        self.log("step", float(self.global_step), batch_size=self.settings.batch_frames)
        # DDP wants a gradient for every parameter, also one that this receiver has no use for.
        return loss + sum(0 * values.real.sum() for values in self.parameters())

    def setup(self, stage: str) -> None:
        if "16-true" in str(self.trainer.precision):
            raise InputError(
                f"The links and decoders need 32 bits or more, not precision {self.trainer.precision}."
            )

    def on_train_start(self) -> None:
        self.validation.start()
        # A resumed training may have other steps than its checkpoint's schedule.
        for schedule in (each.scheduler for each in self.trainer.lr_scheduler_configs):
            if isinstance(schedule, CosineAnnealingLR) and schedule.T_max != self.steps:
                schedule.T_max = self.steps
                share = (1 + math.cos(math.pi * self.global_step / self.steps)) / 2
                for group in schedule.optimizer.param_groups:
                    group["lr"] = share * group["initial_lr"]

    def on_train_batch_start(self, *_: Any) -> int | None:
        self.trainer.should_stop |= self.global_step >= self.steps
        return -1 if self.global_step >= self.steps else None

    def on_train_batch_end(self, *_: Any) -> None:
        self.validation.after_step()
        if self.global_step >= self.steps:
            self.trainer.should_stop = True

    def on_train_end(self) -> None:
        if self.validation.selection:
            self.validation.selection.restore()

    def teardown(self, stage: str) -> None:
        self.validation.dashboards.close()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["shown_step"] = self.validation.shown_step
        if self.validation.selection:
            checkpoint["selection"] = self.validation.selection.state

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A training that began without a selection ends without one."""
        self.validation.shown_step = checkpoint.get("shown_step", 0)
        if self.validation.selection and "selection" in checkpoint:
            self.validation.selection.state = checkpoint["selection"]
        else:
            self.validation.selection = None

    def train_dataloader(self) -> range:
        """Lightning needs something to count. It would split a DataLoader between the processes."""
        return range(self.steps * self.trainer.accumulate_grad_batches)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.receiver.parameters(), self.settings.learning_rate)
        schedule = CosineAnnealingLR(optimizer, self.steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_gradient_clipping(
        self,
        optimizer: Any,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        limit = self.settings.gradient_clip if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, limit, gradient_clip_algorithm)
