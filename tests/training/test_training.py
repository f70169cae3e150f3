import csv
import math
import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from own_parts import CODE, Scaled, ScaledMinSum, Wrapped, small_link
from processes import skip_drawing
from support import ber, tab_documents, trial
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchtwr
from torchtwr._util.errors import InputError
from torchtwr.experiments.recipes import load_recipe, train_recipe, training_of
from torchtwr.receivers.baselines import baselines_of, set_constant
from torchtwr.receivers.weights import read_weights
from torchtwr.training.losses import loss_over_iterations

ROOT = Path(__file__).parents[2]
RECIPE = """
code = { construction = "euclidean", order = 8, stride = 1 }
channel.phase_deg = 45
sweep.ebn0_db = [4, 5]
curves.learned = { receiver = "xor", iterations = 3, algorithm = "max-log" }

[train]
learn.tanner = "per-iteration"
db = [4, 5]
steps = 24
learning_rate = 0.08
validation_frames = 512
"""


@pytest.fixture
def recipe(tmp_path):
    (tmp_path / "tiny.toml").write_text(RECIPE)
    return str(tmp_path / "tiny.toml")


def beats_the_twin(trained):
    return (trained.rates["weighted"][:, 0] < 0.8 * trained.rates["unweighted"][:, 0]).all()


def test_the_losses_follow_their_formulas():
    llr, bits = torch.tensor([[[[0.0, 0.0], [2.0, 1.0]]]]), torch.tensor([[[0, 1]]])
    last = {
        "cross-entropy": (math.log1p(math.exp(-2)) + math.log1p(math.e)) / 2,
        "soft-ber": (1 / (1 + math.exp(2)) + 1 / (1 + math.exp(-1))) / 2,
        "frame": 1 / (1 + (math.exp(-2) + math.e) ** -0.5),
    }
    assert {name: loss_over_iterations(name, llr, bits, 0).item() for name in last} == pytest.approx(last)
    assert loss_over_iterations("soft-ber", llr, bits, 0.5).item() == pytest.approx(
        (0.25 + last["soft-ber"]) / 1.5
    )


@pytest.mark.parametrize("loss", ["soft-ber", "frame"])
def test_the_other_losses_repair_min_sum_too(recipe, tmp_path, loss):
    assert beats_the_twin(train_recipe(load_recipe(recipe, [f"train.loss={loss}"]), tmp_path / "out"))


def test_from_a_recipe_to_tensorboard_and_a_gain(recipe, tmp_path, monkeypatch):
    skip_drawing(monkeypatch)
    loaded = load_recipe(recipe, ["train.validate_every=12"])
    trained = train_recipe(loaded, tmp_path / "out")
    assert beats_the_twin(trained)
    tags = EventAccumulator(str(tmp_path / "out" / "tensorboard")).Reload().Tags()
    assert min(tags["scalars"]) == "loss" and tags["images"] == ["validation/BER"]
    assert len(tags["histograms"]) == 3
    shown = tab_documents(tmp_path / "out" / "tensorboard")
    assert [each["step"] for each in shown.values() if each["step"] is not None] == [0, 12, 24]
    for tag, name in {
        f"step {trained.step}": "weighted",
        "classical": "unweighted",
        "tuned": "tuned",
    }.items():
        (series,) = shown[tag]["series"]
        assert (series["name"], series["db"], series["frames"]) == (name, [4, 4.5, 5], [512] * 3)
        assert [*series["ber"][::2], *series["fer"][::2]] == pytest.approx(
            trained.rates[name].T.flatten().tolist()
        )
    assert shown["constant"]["series"][0]["ber"] == shown["step 0"]["series"][0]["ber"]
    assert load_recipe(str(trained.weights)).model_dump() == loaded.model_dump()

    measured = torchtwr.load_experiment(recipe, [f"curves.learned.weights={trained.weights}"])
    rows = torchtwr.run_experiment(measured, tmp_path / "run", db=[3, 5], frames=4096)
    assert [row.curve for row in rows[::2]] == [
        "learned",
        "learned (unweighted)",
        "learned (exact)",
        "learned (tuned)",
    ]
    with (tmp_path / "run" / "gains.csv").open() as file:
        gains = {(row["over"], row["metric"], row["level"]): row for row in csv.DictReader(file)}
    assert float(gains["unweighted", "ber", "0.01"]["gain_low"]) > 0.1
    assert all(float(row["ms_per_frame"]) > 0 < float(row["over_ms_per_frame"]) for row in gains.values())


def test_a_killed_training_resumes_to_the_same_weights(recipe, tmp_path):
    class Kill(pl.Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 12:
                raise RuntimeError("killed")

    def digest(folder, *changes, **options):
        short = load_recipe(recipe, ["train.steps=14", "train.validation_frames=16", *changes])
        tensors = read_weights(train_recipe(short, tmp_path / folder, **options).weights).tensors
        return {name: values.tolist() for name, values in tensors.items()}

    with pytest.raises(RuntimeError, match="killed"):
        digest("broken", callbacks=[Kill()])
    assert torch.load(tmp_path / "broken" / "resume.ckpt", weights_only=True)["global_step"] == 10
    resumed, whole, repeated = map(digest, ["broken", "whole", "whole"])
    assert resumed == whole == repeated
    with pytest.raises(InputError, match="another recipe"):
        digest("whole", "seed=1")


def test_two_processes_average_the_gradients_of_their_own_frames(recipe, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    loopback = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "GLOO_SOCKET_IFNAME": socket.if_indextoname(1),
    }
    command = [sys.executable, "-m", "torchtwr", "train", recipe, "--out", tmp_path / "ddp"]
    command += ["--set", "train.steps=3", "--set", "train.validation_frames=16"]
    command += ["--accelerator", "cpu", "--devices", "2", "--strategy", "ddp"]
    subprocess.run(command, env=os.environ | loopback | {"OMP_NUM_THREADS": "1"}, check=True, timeout=300)

    module = training_of(load_recipe(recipe, ["train.steps=3", "train.validation_frames=16"]))
    set_constant(module.receiver, module.validation.best_constant()[0])
    parts = module.configure_optimizers()
    for step in range(3):
        parts["optimizer"].zero_grad()
        sum(module.loss(module.training_frames(2 * step + rank)) / 2 for rank in (0, 1)).backward()
        torch.nn.utils.clip_grad_norm_(module.parameters(), 1.0)
        parts["optimizer"].step()
        parts["lr_scheduler"]["scheduler"].step()
    found = torch.load(tmp_path / "ddp" / "resume.ckpt", weights_only=True)["state_dict"]
    torch.testing.assert_close(dict(found), dict(module.state_dict()), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("changes", "options", "reason"),
    [
        (["train.learn.mmse=true"], {}, 'learn.mmse need detector = "mmse"'),
        (["train.lerning_rate=1"], {}, "Did you mean 'learning_rate'"),
        ([], {"strategy": "ddq"}, "Lightning refuses"),
    ],
)
def test_a_bad_recipe_is_refused_and_leaves_no_folder(recipe, tmp_path, changes, options, reason):
    with pytest.raises(InputError, match=reason):
        train_recipe(load_recipe(recipe, changes), tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_the_example_of_an_own_loop_learns_something(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "own.safetensors")])
    changes = runpy.run_path(str(ROOT / "examples" / "own_training_loop.py"))["CHANGES"]
    weighted = trial(
        "quickstart", *changes, f"curves.jcnc.weights={tmp_path / 'own.safetensors'}", curve="jcnc"
    )
    assert ber(weighted, 7.5, 2048) < 0.95 * ber(trial("quickstart", *changes, curve="jcnc"), 7.5, 2048)


QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "enable_checkpointing": False}


@pytest.mark.parametrize(
    ("steps", "options", "taken"),
    [
        (6, {"max_epochs": 1}, 6),
        (6, {"max_epochs": 5, "gradient_clip_val": 0.5}, 6),
        (None, {"max_steps": 4}, 4),
        (3, {"max_steps": 9, "accumulate_grad_batches": 2}, 3),
    ],
)
def test_any_trainer_takes_the_steps_asked_for_and_no_frames_twice(steps, options, taken):
    link, seen = small_link(), []
    receiver = torchtwr.Receiver(link, iterations=2, learn={"tanner": "scalar"})
    link.register_forward_hook(lambda _, __, frames: seen.append(frames.messages.numpy().tobytes()))
    trainer = pl.Trainer(logger=False, **QUIET, **options)
    trainer.fit(torchtwr.ReceiverTraining(link, receiver, (4, 7), steps))
    assert (
        trainer.global_step == taken
        and len(set(seen)) == len(seen) == taken * trainer.accumulate_grad_batches
    )
    assert receiver.early_stop and receiver.parts[1].early_stop


@pytest.mark.parametrize(
    "parts",
    [
        lambda: {"detector": Scaled(factor=0.1)},
        lambda: {"check_rule": ScaledMinSum(0.1)},
        lambda: {
            "decoder": Wrapped(torchtwr.LDPCDecoder(CODE, 3, check_rule=ScaledMinSum(0.1)), ["message"])
        },
    ],
)
def test_own_parts_learn_and_tensorboard_shows_them_beside_the_classical_receiver(tmp_path, parts):
    link = small_link()
    receiver = torchtwr.Receiver(link, "xor", iterations=3, **parts())
    training = torchtwr.ReceiverTraining(link, receiver, 5, 30, learning_rate=0.06, validation_frames=512)
    before = training.validation.measure()
    pl.Trainer(max_epochs=1, default_root_dir=tmp_path, **QUIET).fit(training)
    after = training.validation.measure()
    assert after["weighted"][0, 0] < 1.2 * after["unweighted"][0, 0] < before["weighted"][0, 0]
    (run,) = tmp_path.glob("lightning_logs/*")
    assert [path.name for path in run.iterdir() if path.is_dir()] == ["unweighted"]
    for name, folder in (("weighted", run), ("unweighted", run / "unweighted")):
        curve = EventAccumulator(str(folder)).Reload().Scalars("validation/log10 BER at 5 dB")
        assert [event.step for event in curve] == [0, 10, 20, 30]
        ends = [10**event.value for event in curve[::3]]
        assert ends == pytest.approx([float(each[name][0, 0]) for each in (before, after)], rel=1e-5)
    assert tab_documents(run)["step 30"]["series"][0]["db"] == [4, 5, 6]


@pytest.mark.parametrize(
    ("receiver", "options", "cause"),
    [
        (torchtwr.Receiver(small_link()), {}, "no weights to train"),
        (Scaled(), {}, "type Receiver, but got Scaled"),
        (torchtwr.Receiver(small_link(), detector=Scaled()), {"lr": 0.1}, "unknown key lr"),
    ],
)
def test_a_training_that_cannot_work_is_refused(receiver, options, cause):
    with pytest.raises(InputError, match=cause):
        torchtwr.ReceiverTraining(small_link(), receiver, 5, **options)


def test_a_training_that_is_extended_follows_the_longer_schedule_and_a_finished_one_rests(tmp_path):
    rates = []

    class Noting(pl.Callback):
        def on_before_optimizer_step(self, _, __, optimizer):
            rates.append(optimizer.param_groups[0]["lr"])

    for steps in (3, 9, 9):
        receiver = torchtwr.Receiver(small_link(), iterations=1, learn={"tanner": "scalar"})
        trainer = pl.Trainer(max_epochs=-1, logger=False, callbacks=[Noting()], **QUIET)
        resumed = tmp_path / "last.ckpt" if rates else None
        trainer.fit(torchtwr.ReceiverTraining(small_link(), receiver, 5, steps), ckpt_path=resumed)
        trainer.save_checkpoint(tmp_path / "last.ckpt")
    assert rates[3:] == pytest.approx([0.01 * (1 + math.cos(math.pi * step / 9)) for step in range(3, 9)])


def test_with_a_frame_offset_a_decoder_of_ones_own_learns_the_shifted_word():
    code = torchtwr.euclidean_code(8)
    link = torchtwr.Link(code, channel=torchtwr.AsynchronousChannel(frame_offset=3, phase_deg=90))
    receiver = torchtwr.Receiver(link, decoder=Wrapped(torchtwr.JointLDPCDecoder(code, 3, learn="scalar")))
    training = torchtwr.ReceiverTraining(link, receiver, 15)
    assert training.loss(training.training_frames(0)) < 0.01


def test_a_training_that_goes_astray_ends_at_the_best_constant(recipe, tmp_path):
    trained = train_recipe(load_recipe(recipe, ["train.learning_rate=5", "train.steps=4"]), tmp_path / "out")
    (constant,) = [name for name in trained.rates if name.startswith("constant")]
    assert trained.step == 0 and torch.equal(trained.rates["weighted"], trained.rates[constant])
    assert read_weights(trained.weights).tensors["decoding.decoders.0.weights.edges"].unique().tolist() == [
        pytest.approx(float(constant.split()[1]))
    ]


def test_the_tuned_baseline_is_exact_and_beats_the_plain_exact_algorithm(recipe):
    module = training_of(load_recipe(recipe, ["train.metric=fer"]))
    tuned = module.validation.tune()
    plain = module.validation.rates(torchtwr.Receiver(module.link, "xor", iterations=3))
    assert (tuned[:, 1] < plain[:, 1]).all() and module.receiver.tuning.factor < 1
    assert baselines_of(module.receiver, module.link)["tuned"].parts[1].algorithm == "exact"


def test_hard_frames_are_those_that_the_receiver_gets_wrong(recipe):
    def wrong(*changes):
        module = training_of(load_recipe(recipe, ["train.db=4", *changes]))
        frames = module.training_frames(0)
        assert len(frames.messages) == 32
        return ((module.receiver(frames.observation).message < 0) != frames.xor_message).any(2).sum()

    assert wrong() < 10 and wrong("train.hard_frames=32") > 28


def test_the_neural_detector_learns_bursts_on_its_own_loss():
    link = small_link("qpsk", torchtwr.FlatChannel(45, burst_share=0.2, burst_length=10))
    training = torchtwr.ReceiverTraining(
        link, torchtwr.Receiver(link, detector="neural"), 8, 40, loss="detector"
    )
    unseen = training.draw(200, 8, 0, "validation")
    before = training.loss(unseen)
    pl.Trainer(max_epochs=1, logger=False, **QUIET).fit(training)
    assert training.loss(unseen) < 0.7 * before
