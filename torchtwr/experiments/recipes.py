"""Training a recipe into a folder."""

import logging
import os
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from torchtwr._util.errors import InputError, naming, require_choice
from torchtwr._util.io.atomic import write_atomically
from torchtwr._util.progress import slow_step
from torchtwr._util.wording import another_folder
from torchtwr.experiments.building import build_link, build_receiver
from torchtwr.experiments.loading import dump_experiment, experiment_from, load_experiment
from torchtwr.measure.curve_runner import checked_device
from torchtwr.receivers.baselines import has_constant_weights
from torchtwr.receivers.weights import SUFFIX, read_weights, save_weights, shipped_names
from torchtwr.specs import documents
from torchtwr.specs.experiment import Experiment
from torchtwr.specs.receivers import Learn
from torchtwr.training.constellations import ConstellationTraining
from torchtwr.training.module import ReceiverTraining
from torchtwr.training.validation import Rates

WEIGHTS, RECIPE, CHECKPOINT = f"weights{SUFFIX}", "recipe.toml", "resume.ckpt"
SAVE_EVERY_STEPS = 10


@dataclass(frozen=True)
class Trained:
    weights: Path
    points: list[float]
    rates: dict[str, Rates]  # on the validation frames
    step: int  # whose weights were kept
    remark: str


def load_recipe(source: str, overrides: Sequence[str] = ()) -> Experiment:
    """A TOML file, or the recipe inside shipped weights or a file of weights."""
    if source in shipped_names() or source.endswith(SUFFIX):
        document = documents.parse(read_weights(source).recipe, source)
        return experiment_from(document, overrides, Path(source).stem, source)
    return load_experiment(source, overrides)


def training_of(recipe: Experiment) -> ReceiverTraining:
    if (train := recipe.train) is None:
        raise InputError(f"{recipe.source} has no [train] table, so it is no recipe.")
    name = train.curve or next(iter(recipe.curves))
    if (train.targets and not train.points) or (train.points and train.learn != Learn()):
        raise InputError(f"{recipe.source}: train.targets needs train.points, and that takes no train.learn.")
    link = build_link(recipe, name, train.points)
    receiver = build_receiver(recipe, name, link, weights=None, learn=train.learn)
    options = train.model_dump(exclude={"curve", "learn", "points"}, exclude_none=True)
    options |= {"seed": recipe.seed, "validation_db": recipe.points_of(name), "count": recipe.count}
    with naming(recipe.source):
        return (ConstellationTraining if train.points else ReceiverTraining)(
            link, receiver, select=True, **options
        )


class _ResumePoint(pl.Callback):
    """Saves every few steps and at the end, through a draft, so that a kill leaves a whole file."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: pl.Trainer, _: pl.LightningModule) -> None:
        if trainer.global_step % SAVE_EVERY_STEPS == 0 or trainer.global_step == trainer.max_steps:
            for logger in trainer.loggers:  # or a kill would lose steps that are not taken again
                if isinstance(logger, TensorBoardLogger):
                    logger.experiment.flush()
            draft = self.path.with_suffix(".draft")
            trainer.save_checkpoint(draft)
            if trainer.is_global_zero:
                draft.replace(self.path)


def train_recipe(recipe: Experiment, folder: Path, **trainer_options: Any) -> Trained | None:
    """Trains, or goes on training. trainer_options go to Lightning's Trainer. Only rank 0 gets a result."""
    module, text, checkpoint = training_of(recipe), dump_experiment(recipe), folder / CHECKPOINT
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    # Under SLURM, Lightning resumes from any hpc_ckpt_*.ckpt in its root folder. It saves those in the middle
    # of a step, so even the training's own is no place to go on from. So that folder is a new one.
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as root:
        # The loader only counts steps, and the rest of these are about Lightning's own code.
        for advice in (".*many workers", ".*number of training batches", ".*LeafSpec"):
            warnings.filterwarnings("ignore", advice)
        options = {"devices": 1, "enable_progress_bar": False, **trainer_options, "default_root_dir": root}
        if _is_one_process(options):
            warnings.filterwarnings("ignore", "The `srun` command")
            if os.environ.get("SLURM_NTASKS", "1") != "1":  # Lightning would take the job's tasks for ranks
                options.setdefault("plugins", [LightningEnvironment()])
                # Only rank 0 logs, and Lightning's import took the rank from SLURM_PROCID.
                rank_zero_only.rank = int(os.environ.get("RANK", 0))  # type: ignore[attr-defined]
        if options.get("accelerator", "auto") == "auto":  # Lightning would take an Apple GPU, without float64
            options["accelerator"] = "cuda" if torch.cuda.device_count() else "cpu"
        try:
            trainer = pl.Trainer(
                max_steps=module.steps,
                max_epochs=-1,
                logger=TensorBoardLogger(folder, "tensorboard", "", default_hp_metric=False),
                log_every_n_steps=1,
                callbacks=[_ResumePoint(checkpoint), *options.pop("callbacks", [])],
                enable_checkpointing=False,
                enable_model_summary=False,
                use_distributed_sampler=False,
                **options,
            )
            _check_cluster(trainer)
        except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"Lightning refuses these settings: {error}") from None
        device = trainer.strategy.root_device
        require_choice("The accelerator", device.type, ("cpu", "cuda"))
        launcher = trainer.strategy.launcher
        if not (launcher and launcher.is_interactive_compatible):  # those fork, and need CUDA untouched
            checked_device(device)
        _claim(folder, text)
        is_ordered = device.type == "cuda" and "deterministic" not in options
        # One epoch is one step here, so that every resume point is an epoch's end.
        with slow_step("Training"), _in_fixed_order() if is_ordered else nullcontext():
            trainer.fit(module, [0], ckpt_path=checkpoint if checkpoint.exists() else None, weights_only=True)
    if not trainer.is_global_zero:
        return None
    if module.validation.selection and not module.validation.selection.state:  # other processes trained
        module.on_load_checkpoint(torch.load(checkpoint, "cpu", weights_only=True))
    if selection := module.validation.selection:
        selection.restore()  # Lightning skips the end of a training that had ended already
    validation = module.to(device).validation  # Lightning has moved it to the CPU
    rates, step = validation.measure(), selection.state["step"] if selection else module.steps
    if module.link.named_points:
        save_weights(module.link, folder / WEIGHTS, text)
        ratios = [
            each.points.detach().abs().square().max().log10() * 10 for each in module.link.constellations
        ]
        remark = f"Peak-to-average power: {', '.join(f'{each:.2f} dB' for each in ratios)}."
        return Trained(folder / WEIGHTS, validation.points, rates, step, remark)
    save_weights(module.receiver, folder / WEIGHTS, text)  # now, in case the tuning is cut short
    if has_constant_weights(module.receiver):
        constant, with_constant = validation.best_constant()
        rates[f"constant {constant:g}"] = with_constant
    rates["tuned"] = validation.tune()
    save_weights(module.receiver, folder / WEIGHTS, text)
    assert module.receiver.tuning is not None
    tuning = ", ".join(f"{key} = {value}" for key, value in module.receiver.tuning.identity().items())
    return Trained(folder / WEIGHTS, validation.points, rates, step, f"Tuned: {tuning or 'no change helps'}.")


def _is_one_process(options: dict[str, Any]) -> bool:
    is_one_device = options["devices"] in (1, "1") and options.get("num_nodes", 1) == 1
    return is_one_device and options.get("strategy", "auto") == "auto"


def _check_cluster(trainer: pl.Trainer) -> None:
    if cluster := getattr(trainer.strategy, "cluster_environment", None):
        cluster.validate_settings(trainer.num_devices, trainer.num_nodes)
    processes = trainer.num_devices * trainer.num_nodes
    if isinstance(cluster, SLURMEnvironment) and cluster.world_size() != processes:
        raise ValueError(
            f"{processes} devices need as many tasks, but the SLURM job has {cluster.world_size()}. "
            f"Start it with srun and --ntasks-per-node={trainer.num_devices}."
        )


@contextmanager
def _in_fixed_order() -> Iterator[None]:
    """CUDA otherwise sums gradients in any order, and a resumed training would end with other weights."""
    if torch.are_deterministic_algorithms_enabled():
        yield
        return
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


def _claim(folder: Path, text: str) -> None:
    """A folder holds one recipe's training, so nothing trained is ever overwritten or mixed."""
    kept = folder / RECIPE
    if not any((folder / name).exists() for name in (RECIPE, CHECKPOINT, WEIGHTS)):
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(kept, text.encode())
    elif not kept.exists() or _meaning(kept.read_text(encoding="utf-8")) != _meaning(text):
        raise InputError(
            f"{folder} holds the training of another recipe. Choose {another_folder()}, "
            f"or go on with that one by training {kept}."
        )


def _meaning(text: str) -> dict[str, Any]:
    """Without the defaults, so that a later version with more keys can go on with the folder."""
    return experiment_from(documents.parse(text, RECIPE), (), RECIPE, RECIPE).identity("title")
