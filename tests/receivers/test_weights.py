"""Weighted modules: their starting point, their gradients, the native path, and their files."""

import pickle
from pathlib import Path

import pytest
import safetensors.torch
import torch
from support import experiment, randn, seeded, trial
from torch.func import functional_call
from torch.testing import assert_close
from weighted_cases import CASES, each_case, modules, observation_of

import torchtwr
from torchtwr._util.errors import InputError
from torchtwr.experiments.recipes import load_recipe
from torchtwr.link.seeds import PURPOSES, block_generator
from torchtwr.receivers.weights import read_weights


@each_case
@torch.no_grad()
def test_fresh_weights_change_nothing_and_others_do(backend, case):
    link, plain = modules(case, False, backend=backend)
    heard = observation_of(case, link)
    expected = plain(heard).message.sigmoid()
    assert not list(plain.parameters())
    assert_close(modules(case, backend=backend)[1](heard).message.sigmoid(), expected, atol=1e-4, rtol=0)

    found = modules(case, shaken=True, backend=backend)[1](heard).message.sigmoid()
    assert_close(
        found, modules(case, shaken=True, backend="torch")[1](heard).message.sigmoid(), atol=1e-3, rtol=0
    )
    assert (found - expected).abs().max() > 0.01


@each_case
def test_gradients_in_float64(case):
    link, receiver = (module.double() for module in modules(case, shaken=True))
    heard, (names, values) = observation_of(case, link, 2), zip(*receiver.named_parameters(), strict=True)

    def message(*weights):
        return functional_call(receiver, dict(zip(names, weights, strict=True)), (heard,)).message

    assert torch.autograd.gradcheck(message, values, fast_mode=True, atol=1e-4)


@each_case
def test_gradients_are_finite_at_30_db_and_the_trace_ends_at_the_result(case):
    link, receiver = modules(case, shaken=True)
    frames = link(4, 30, seeded())
    trace, received = receiver.trace(frames.observation), receiver(frames.observation, codeword=True)
    assert_close(trace[:, :, -1], received.codeword if trace.shape[-1] == link.n else received.message)
    trace.sum().backward()
    gradients = torch.cat(
        [values.grad.flatten() for values in receiver.parameters() if values.grad is not None]
    )
    assert gradients.isfinite().all() and gradients.any()


def test_weighted_sum_product_follows_its_formula(backend):
    decoder = torchtwr.LDPCDecoder(
        torchtwr.LDPCCode([[1, 1]]), 2, early_stop=False, learn="scalar", backend=backend
    )
    decoder.requires_grad_(False).weights.load_state_dict(
        {"edges": torch.tensor([[0.8]]), "channel": torch.tensor([[1.5]]), "damping": torch.tensor([[0.25]])}
    )
    llr = torch.tensor([2.0, -1.0])
    new = 0.75 * 0.8 * 1.5 * llr.flip(0)
    assert_close(decoder(llr).posterior, 1.5 * llr + new + 0.25 * new)


@pytest.mark.parametrize(
    ("learn", "count"), [("scalar", 3), ("per-iteration", 10), ("per-edge", 135), ("per-edge-iteration", 420)]
)
def test_sharing_sets_the_number_of_parameters(learn, count):
    decoder = torchtwr.LDPCDecoder(torchtwr.euclidean_code(4), 3, learn=learn)
    assert sum(values.numel() for values in decoder.parameters()) == count


@torch.no_grad()
def test_tied_weights_commute_with_a_cyclic_shift():
    decoder = torchtwr.LDPCDecoder(torchtwr.euclidean_code(4), 3, learn="per-edge", tie_shifts=True)
    decoder.weights.edges += 0.3 * randn(1, 4)
    llr = randn(15)
    assert_close(decoder(llr.roll(4)).posterior, decoder(llr).posterior.roll(4))
    with pytest.raises(InputError, match="row 1 is none"):
        torchtwr.LDPCDecoder(torchtwr.regular_code(48), learn="per-edge", tie_shifts=True)


@pytest.fixture
def saved(tmp_path):
    torchtwr.save_weights(modules("min-sum, layered", shaken=True)[1], tmp_path / "w.safetensors", "by hand")
    return tmp_path / "w.safetensors"


def weighted_trial(path, *changes):
    return trial(
        "quickstart", *CASES["min-sum, layered"][1], f"curves.s-scd.weights={path}", *changes, curve="s-scd"
    )


@pytest.mark.parametrize("count", ["message", "end-to-end"])
def test_a_weighted_curve_brings_its_twin_and_the_exact_algorithm_on_the_same_frames(saved, count):
    outcome = weighted_trial(saved, f"count={count}", "curves.s-scd.constant=1.0").run(6.0, 3, 10, 90)
    assert list(outcome.stages) == ["unweighted", "exact", "constant"]
    # Only the relay differs between baselines, so after a broadcast "exact" has no curve to equal.
    baselines = {"unweighted": "max-log", "constant": "max-log"} | (
        {"exact": "exact"} if count == "message" else {}
    )
    for stage, algorithm in baselines.items():
        changes = [*CASES["min-sum, layered"][1], f"curves.s-scd.algorithm={algorithm}", f"count={count}"]
        alone = trial("quickstart", *changes, curve="s-scd").run(6.0, 3, 10, 90).bit_errors
        assert torch.equal(outcome.stages[stage], alone) and not torch.equal(outcome.bit_errors, alone)


def test_weights_come_back_whole_and_are_part_of_the_fingerprint(saved):
    first = weighted_trial(saved)
    assert_close(
        first.receiver.state_dict(), modules("min-sum, layered", shaken=True)[1].state_dict(), atol=0, rtol=0
    )
    assert read_weights(saved).recipe == "by hand"
    moved = saved.rename(saved.with_name("moved.safetensors"))
    assert weighted_trial(moved).fingerprint == first.fingerprint
    torchtwr.save_weights(modules("min-sum, layered")[1], moved)
    assert weighted_trial(moved).fingerprint != first.fingerprint


@pytest.mark.parametrize(
    ("change", "both"),
    [
        ("code.n=50", r"are for the ldpc code \(15, 6\).*has the ldpc code \(50, 20\)"),
        ("curves.s-scd.iterations=4", "iterations = 2.*iterations = 4"),
    ],
)
def test_weights_for_another_receiver_are_refused_with_both_named(saved, change, both):
    with pytest.raises(InputError, match=both):
        weighted_trial(saved, change)


def test_files_that_cannot_be_used_are_refused_and_never_run(saved, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    with safetensors.safe_open(saved, "pt") as file:
        header = file.metadata()
    tensors = safetensors.torch.load(saved.read_bytes())
    contents = {
        "Pickles are never loaded": pickle.dumps(Trap()),
        "no readable": saved.read_bytes()[:-9],
        "no torchtwr weights": safetensors.torch.save(tensors),
        "format version 2": safetensors.torch.save(tensors, header | {"version": "2"}),
        "not finite": safetensors.torch.save({name: values / 0 for name, values in tensors.items()}, header),
        "have the shapes": safetensors.torch.save(
            {name: values[..., :1].clone() for name, values in tensors.items()}, header
        ),
    }
    for cause, content in contents.items():
        (tmp_path / "bad.safetensors").write_bytes(content)
        with pytest.raises(InputError, match=cause):
            weighted_trial(tmp_path / "bad.safetensors")
    assert not (tmp_path / "ran").exists()


def test_no_seed_gives_test_frames_the_generator_of_training_frames():
    # The CPU's generator reads the low 32 bits of its seed.
    seeds = [
        {
            block_generator(key, block, purpose).initial_seed() % 2**32
            for key in (0, 1)
            for block in range(300)
        }
        for purpose in PURPOSES
    ]
    assert len(set().union(*seeds)) == 600 * len(PURPOSES)
    assert [{seed >> 30 for seed in each} for each in seeds] == [{0}, {1}, {2}, {3}]


@pytest.mark.parametrize("modulation", ["qpsk", "16qam"])
def test_beliefs_stay_calibrated_with_estimated_gains(modulation):
    text = "code = {type='uncoded'}\nsweep.esn0_db = [0]\nchannel = {type='rayleigh', estimation_error=0.1}\n"
    link, receiver = torchtwr.build_modules(experiment(text, f"modulation.type={modulation}"))
    frames = link(200, 20, seeded())
    llr = receiver(frames.observation).message
    wrong = ((llr < 0) != frames.xor_message).float().mean().item()
    assert (-llr.abs()).sigmoid().mean().item() == pytest.approx(wrong, rel=0.02)
    assert (frames.gains - frames.observation.gains).abs().square().mean().item() == pytest.approx(
        0.1 / 1.1, rel=0.02
    )


def test_weights_of_format_1_open_and_still_gain():
    sample = Path(__file__).parents[1] / "samples" / "weights-v1" / "experiment.toml"
    outcome = trial(str(sample)).run(3.5, 0, 0, 64)
    assert outcome.bit_errors.sum() < outcome.stages["unweighted"].sum() / 4


@pytest.mark.parametrize("name", ["gspa16", "gspa4", "async", "bicm", "turbo", "mmse", "bursts"])
def test_shipped_weights_fit_their_preset_and_hold_their_recipe(name):
    name = f"learned-{name}"
    recipe = torchtwr.load_experiment(Path(__file__).parents[2] / "training" / f"{name}.toml")
    assert load_recipe(name).model_dump() == recipe.model_dump()
    assert {"unweighted", "tuned"} <= trial(name).run(experiment(name).sweep.points[0], 0, 0, 4).stages.keys()
