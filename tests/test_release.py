"""What release 0.1.0 stored still holds. The samples were recorded with it, and are never made again."""

import hashlib
import json
import shutil
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from support import trial
from torch.testing import assert_close

from torchtwr.experiments.recipes import load_recipe, train_recipe
from torchtwr.receivers.weights import read_weights

SAMPLES = Path(__file__).parent / "samples"
CURVES = [json.loads(line) for line in (SAMPLES / "curves-v1.jsonl").read_text().splitlines()]

CONSTANTS = {"gspa16": 0.6, "gspa4": 0.35, "async": 0.85, "bicm": 0.65, "turbo": 0.75, "mmse": 1.2}

# Curves whose counts the release's floor on check messages had touched, by preset, curve and number of
# changes: by how many frames, and by what share of the bits, each stage may differ.
CORRECTED = {
    # A wrong cancellation gives confidently wrong LLRs. Those frames still fail, without the floor.
    ("wuebben-fig2", "s-scd", 0): (0, 0.15),
    ("wuebben-fig3", "s-scd", 0): (0, 0.06),
    # Max-log has no floor, and stops on the likeliest labels, which need no majority.
    ("learned-gspa4", "learned", 0): (0, 0.06),
}
# Rounding tips bits within a frame that fails. The counts are from AVX-512, and on its other back ends the
# release itself differs from them by up to this share of the bits. For these curves it differs by more, there
# or when its samples move by one unit in the last place.
ROUNDING = 0.035
CHAOTIC = {
    ("chen-fig3", "msew", 3): (4, 0),  # sum points coincide, so many bits tie
    ("wu-fig5", "symbol-offset", 0): (1, 0.12),
    ("wu-offsets", "crc-at-users", 3): (2, 0.065),
}


@pytest.mark.parametrize(
    "old", CURVES, ids=lambda old: f"{old['preset']}-{old['curve']}{'+' * bool(old['changes'])}"
)
def test_a_curve_keeps_its_fingerprint_frames_counts_and_keys(kernels, old):
    changes = old["changes"]
    if old["keys"]:  # with the weights and the constant that the release shipped
        changes = [f"curves.learned.weights={SAMPLES / 'weights-v1' / 'shipped' / old['preset']}.safetensors"]
        changes.append(f"curves.learned.constant={CONSTANTS[old['preset'].removeprefix('learned-')]}")
    new, on_torch = (
        trial(old["preset"], *changes, curve=old["curve"], backend=each) for each in ("auto", "torch")
    )
    assert (new.fingerprint, on_torch.fingerprint[:12]) == (old["fingerprint"], old["on_torch"])
    assert (new.link.fingerprint[:12], new.block_frames) == (old["link"], old["frames"])
    assert list(new.receiver.state_dict()) == old["keys"]

    frames = new.link(new.block_frames, old["db"], new.generator(old["db"], 0))
    assert hashlib.sha256(frames.codewords.numpy().tobytes()).hexdigest()[:12] == old["codewords"]
    assert torch.view_as_real(frames.observation.samples).double().sum() == pytest.approx(
        old["samples"], abs=0.05
    )

    outcome = new.run(old["db"], 0)
    errors = {"": outcome.bit_errors} | outcome.stages
    key = old["preset"], old["curve"], len(old["changes"])
    more_frames, more_bits = (CORRECTED | CHAOTIC).get(key, (0, 0))
    for stage, (wrong_frames, wrong_bits) in old["errors"].items():
        assert abs(errors[stage].count_nonzero() - wrong_frames) <= more_frames
        assert errors[stage].sum().item() == pytest.approx(wrong_bits, rel=max(ROUNDING, more_bits))


def test_a_training_that_was_stopped_half_way_resumes_to_the_same_weights(tmp_path):
    folder = shutil.copytree(SAMPLES / "training-v1", tmp_path / "run")
    steps = []

    class Counting(pl.Callback):
        def on_train_batch_start(self, trainer, *_):
            steps.append(trainer.global_step)

    trained = train_recipe(load_recipe(str(folder / "recipe.toml")), folder, callbacks=[Counting()])
    resumed, unbroken = read_weights(trained.weights), read_weights(folder / "finished.safetensors")
    assert steps == list(range(10, 20)) and resumed.fingerprint == unbroken.fingerprint
    assert_close(resumed.tensors, unbroken.tensors, atol=1e-4, rtol=0)
