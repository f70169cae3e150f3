"""Trainings that are killed and started again, also under SLURM."""

import os
import shutil
from pathlib import Path

import pytest
import pytorch_lightning as pl
from matplotlib.figure import Figure
from pytorch_lightning.utilities import rank_zero_only
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

from torchtwr import InputError
from torchtwr.experiments.recipes import load_recipe, train_recipe
from torchtwr.training import dashboards

RECIPE = """
code = { construction = "regular", n = 24 }
sweep.ebn0_db = [1]
curves.learned = { receiver = "xor", iterations = 2, algorithm = "max-log" }
train = { learn.tanner = "scalar", db = [2], steps = 16, validate_every = 5, validation_frames = 8 }
"""
SLURM = {"JOB_ID": 7, "JOB_NAME": "job", "NTASKS": 1, "NNODES": 1, "PROCID": 0, "LOCALID": 0, "NODEID": 0}


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(dashboards, "draw_plot", lambda *_: Figure((0.1, 0.1)))
    Path("tiny.toml").write_text(RECIPE)


def in_slurm_job(monkeypatch, **changes):
    for name, value in (SLURM | changes).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setattr(rank_zero_only, "rank", int(os.environ["SLURM_PROCID"]))  # as Lightning's import does


class Killed(Exception):
    pass


def train(folder, kill_at=None, **options):
    """The steps that it takes."""
    steps = []

    def count(trainer, *_):
        if trainer.global_step == kill_at:
            # As Lightning does at SLURM's signal, before it requeues the job.
            trainer.save_checkpoint(Path(trainer.default_root_dir, "hpc_ckpt_1.ckpt"))
            raise Killed
        steps.append(trainer.global_step)

    callbacks = [pl.callbacks.LambdaCallback(on_train_batch_start=count)]
    try:
        train_recipe(load_recipe("tiny.toml"), Path(folder), callbacks=callbacks, **options)
    except Killed:
        assert kill_at is not None
    return steps


def test_under_slurm_a_training_goes_on_from_its_own_folder_alone(monkeypatch):
    in_slurm_job(monkeypatch)
    train("first", kill_at=13)
    Path("second").mkdir()
    for place in (".", "second"):
        shutil.copy("first/resume.ckpt", f"{place}/hpc_ckpt_2.ckpt")
    assert train("second", kill_at=3) == [0, 1, 2]
    assert train("first") == list(range(10, 16))


@pytest.mark.parametrize("job", [{"NTASKS": 4}, {"NTASKS": 4, "NTASKS_PER_NODE": 4, "PROCID": 2}])
def test_one_process_trains_in_a_slurm_job_of_several_tasks(job, monkeypatch):
    in_slurm_job(monkeypatch, **job)
    assert train("run", kill_at=2) == [0, 1]
    assert shown_steps("run")[".", "loss"] == [0, 1]


@pytest.mark.parametrize("tasks", [1, 2])
def test_several_devices_need_slurm_to_start_a_task_for_each(tasks, monkeypatch):
    in_slurm_job(monkeypatch, NTASKS=tasks)
    with pytest.raises(InputError, match="--ntasks-per-node=2"):
        train("run", devices=2)
    assert not Path("run").exists()


def shown_steps(folder):
    """By run and tag, as TensorBoard's Python loader reads them."""
    shown = {}
    for run in (".", "unweighted"):
        loader = EventAccumulator(str(Path(folder, "tensorboard", run))).Reload()
        for tag in loader.Tags()["tensors"]:
            shown[run, tag] = [event.step for event in loader.Tensors(tag)]
    return shown


def test_a_resumed_training_shows_each_step_once():
    train("unbroken")
    for attempt, kill_at in enumerate([7, 12, 15, None]):
        train("broken", kill_at)
        # Files are read in the order of their names, which begin with the second in which they were made.
        for path in Path("broken").rglob("events.out.tfevents.1*"):
            path.rename(path.with_name(path.name.replace("tfevents.", f"tfevents.0{attempt}.")))
    unbroken, resumed = shown_steps("unbroken"), shown_steps("broken")
    assert resumed[".", "loss"] == list(range(16))
    assert resumed.pop((".", "error rates/constant")) == [0, 16]  # the last process searches for it anew
    assert resumed == {key: steps for key, steps in unbroken.items() if key[1] != "error rates/constant"}
