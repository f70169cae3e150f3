"""The commands and modules through their CUDA branches, on the real values of a mock GPU."""

import re
import socket
import sys

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from mock_gpu import CUDA, MockGPU
from processes import skip_drawing
from support import randn, seeded, trial
from torch.testing import assert_close
from weighted_cases import each_case, modules, observation_of

import torchtwr
from torchtwr._util.errors import InputError
from torchtwr.cli import main
from torchtwr.experiments.recipes import load_recipe, train_recipe

RECIPE = """
code = { construction = "euclidean", order = 4, stride = 1 }
channel.phase_deg = 45
sweep.ebn0_db = [2]
curves.xor = { receiver = "xor", iterations = 2 }

[train]
learn.tanner = "scalar"
db = 2
steps = 2
learning_rate = 1e-12
validation_frames = 256
"""
FRAMES = "frames/*/all-at-2dB"


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    (tmp_path / "tiny.toml").write_text(RECIPE)
    monkeypatch.chdir(tmp_path)
    skip_drawing(monkeypatch)


@pytest.fixture
def gpu():
    with MockGPU().installed() as mock:
        yield mock


@pytest.fixture
def command(capsys):
    def run(line, status=0):
        with pytest.raises(SystemExit) as ended:
            main(line.split())
        printed = capsys.readouterr()
        assert ended.value.code == status, printed.err
        return printed.out + printed.err

    return run


def saved(folder, key):
    files = sorted(folder.glob(f"{FRAMES}/*.npz"))
    return np.concatenate([np.load(each)[key] for each in files])


def test_the_mock_refuses_what_cuda_would(gpu):
    ones = torch.ones(3).to("cuda")
    assert (2 * ones).device == CUDA and not ones.cpu().is_cuda
    for mistake, reason in [
        (lambda: ones + torch.ones(3), "same device"),
        (lambda: ones.numpy(), "numpy"),
        (lambda: ones.normal_(generator=torch.Generator()), "generator"),
        (lambda: ones.new_empty(gpu.memory), "out of memory"),
    ]:
        with pytest.raises((RuntimeError, TypeError), match=reason):
            mistake()


def test_run_resumes_and_decode_repeats_its_decisions(gpu, command, tmp_path):
    command("run tiny.toml --device cuda --out whole --frames 100 --threads 2")
    command("run tiny.toml --device cuda --out run --frames 30")
    command("run tiny.toml --device cuda --out run --frames 100 --save-frames all")
    whole, resumed = (torchtwr.load_results(each)[0] for each in ("whole", "run"))
    assert whole.bit_errors == resumed.bit_errors == saved(tmp_path / "run", "bit_errors").sum() > 0

    calls, (folder,) = gpu.calls, (tmp_path / "run").glob(FRAMES)
    command(f"decode tiny.toml {folder.relative_to(tmp_path)} --device cuda --out bits.npz")
    bits = np.load("bits.npz")["bits"]
    assert gpu.calls > calls and (bits != saved(tmp_path / "run", "true_bits")).sum() == whole.bit_errors
    assert np.array_equal(bits, torchtwr.decode_samples("tiny.toml", folder).bits)  # the CPU's


@pytest.mark.parametrize("preset", ["pilots-drift", "pilots-block"])
@pytest.mark.parametrize("curve", ["pilots", "code-aided"])
@torch.no_grad()
def test_estimators_give_the_cpus_decisions(gpu, preset, curve):
    on_gpu, on_cpu = (trial(preset, "code.n=96", curve=curve, device=each) for each in ("cuda", "cpu"))
    heard = on_gpu.link(8, 9.0, on_gpu.generator(9.0, 0)).observation
    found, expected = on_gpu.receiver(heard), on_cpu.receiver(heard.to("cpu"))
    assert found.gains.is_cuda and not expected.gains.is_cuda
    assert_close(found.gains.cpu(), expected.gains, atol=1e-3, rtol=0)
    assert torch.equal(found.message.cpu() < 0, expected.message < 0)


def test_decode_finds_the_sent_bits_in_a_capture(gpu, command):
    command("transmit testbed --set code.n=240 --frames 3 --out sent")
    a, b = (np.pad(np.fromfile(f"sent/{user}.sigmf-data", "<c8"), 333) for user in "ab")
    (0.8j * a + 0.6 * b + 0.02 * randn(len(a), 2).numpy() @ [1, 1j]).astype("<c8").tofile("capture.cfile")
    command("decode testbed capture.cfile --set code.n=240 --device cuda --out found.npz")
    found = np.load("found.npz")
    assert gpu.calls and np.array_equal(found["bits"], np.load("sent/messages.npz")["true_bits"])
    np.testing.assert_allclose(found["gains"], [[0.8j, 0.6]] * 3, atol=0.1)


def test_another_gpu_model_resumes_but_does_not_save_its_frames_as_the_counted_ones(command, tmp_path):
    with MockGPU(108).installed():
        command("run tiny.toml --device cuda --out run --frames 64")
    with MockGPU(132).installed():
        printed = command("run tiny.toml --device cuda --out run --frames 100 --save-frames all")
    assert "64 of the 100 counted frames were not drawn on this Mock (132 SMs)" in printed
    assert torchtwr.load_results("run")[0].frames == 100
    assert saved(tmp_path / "run", "frame").tolist() == list(range(64, 100))


def test_equal_receivers_get_equal_rates_in_the_closing_table(gpu, command, monkeypatch):
    monkeypatch.setattr("torchtwr.training.tuning._FACTORS", [0.4, 0.7, 1.0])
    monkeypatch.setattr("torchtwr.training.tuning._OF_DECODER", {})
    # The weights start at 1 and the learning rate is negligible, so every row is the unweighted receiver.
    monkeypatch.setattr("torchtwr.training.validation.best_constant", lambda r, _, rates, __: (1, rates(r)))
    tables = [
        re.findall(r"^(\w+).* (\d\S+, \d\S+)$", command(f"train tiny.toml --out {folder} {flags}"), re.M)
        for folder, flags in [("gpu", ""), ("gpu", "--accelerator cuda"), ("cpu", "--accelerator cpu")]
    ]
    fresh, resumed, on_cpu = map(dict, tables)
    assert fresh.keys() == {"weighted", "unweighted", "constant", "tuned"}
    assert len(set(fresh.values())) == 1 and fresh == resumed
    assert fresh["unweighted"] != on_cpu["unweighted"]  # so the frames' device shows in the table


def test_cuda_trains_with_deterministic_algorithms(gpu, tmp_path):
    class Stop(pl.Callback):
        def on_fit_start(self, _, module):
            raise InputError(f"{module.link.device}, {torch.are_deterministic_algorithms_enabled()}")

    with pytest.raises(InputError, match="cuda:0, True"):
        train_recipe(load_recipe("tiny.toml"), tmp_path / "out", callbacks=[Stop()])
    assert not torch.are_deterministic_algorithms_enabled()


@pytest.mark.parametrize("line", ["run tiny.toml --device cuda", "train tiny.toml"])
def test_a_driver_that_is_too_old_is_a_clear_error(gpu, command, monkeypatch, line):
    def fail(_):
        raise RuntimeError("The NVIDIA driver on your system is too old.\nPlease update.")

    monkeypatch.setattr(gpu, "hold", fail)
    assert re.search("cannot compute on cuda.*driver on your system is too old", command(line, 2))


@pytest.mark.slow
def test_spawned_processes_train_to_the_weights_of_a_single_one(command, monkeypatch):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MASTER_PORT", str(probe.getsockname()[1]))
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))
    line = "train tiny.toml --accelerator cpu --set train.learning_rate=0.1"
    tables = [
        command(f"{line} --strategy {each} --out {each}").partition("validation BER")[2].partition("Files")[0]
        for each in ("auto", "ddp_spawn")
    ]
    assert "Kept the weights" in tables[0] and tables[0] == tables[1]


def test_more_devices_than_slurm_has_tasks_is_a_clear_error(command, monkeypatch, tmp_path):
    for name, value in {"NTASKS": 1, "NTASKS_PER_NODE": 1, "PROCID": 0, "LOCALID": 0, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setenv("SLURM_JOB_NAME", "train")
    assert "--ntasks-per-node=1" in command("train tiny.toml --accelerator cpu --devices 4 --out out", 2)
    assert not (tmp_path / "out").exists()


def test_an_apple_gpu_is_not_chosen_and_is_refused(command, monkeypatch):
    monkeypatch.setattr(pl.accelerators.MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr("lightning_fabric.accelerators.mps.MPSAccelerator.is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.setattr(pl.Trainer, "fit", lambda trainer, *_, **__: sys.exit(trainer.strategy.root_device))
    command("train tiny.toml", torch.device("cpu"))
    assert re.search("accelerator.*cuda.*mps", command("train tiny.toml --accelerator mps", 2))


@each_case
def test_a_moved_receiver_gives_the_cpus_values_and_leaves_its_link_and_twin_alone(gpu, case):
    link, receiver = modules(case, shaken=True)
    twin = torchtwr.Receiver(link, detector=receiver.settings.detector)
    expected = receiver(observation_of(case, link)).message
    receiver.to("cuda")
    heard = observation_of(case, link)
    assert not twin(heard).message.is_cuda
    found = receiver(heard.to("cuda")).message
    assert found.is_cuda
    assert_close(found.cpu().sigmoid(), expected.sigmoid(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("schedule", ["flooding", "layered"])
@pytest.mark.parametrize("algorithm", ["exact", "max-log"])
def test_frames_that_leave_early_end_as_they_would_alone(gpu, schedule, algorithm):
    options = {"schedule": schedule, "algorithm": algorithm, "backend": "torch"}
    code, llr = torchtwr.regular_code(24), 2.5 + 2.2 * randn(20, 24, dtype=torch.float64)
    given = llr.to("cuda").requires_grad_()
    found = torchtwr.LDPCDecoder(code, 4, **options).to("cuda")(given, return_state=True)
    found.posterior.tanh().sum().backward()
    counts = set(found.iterations.tolist())
    assert len(counts) > 2
    for count in counts:
        frames = found.iterations.cpu() == count
        alone = llr[frames].requires_grad_()
        fixed = torchtwr.LDPCDecoder(code, count, early_stop=False, **options)(alone, return_state=True)
        fixed.posterior.tanh().sum().backward()
        for name in ("posterior", "extrinsic", "state", "converged"):
            assert_close(getattr(found, name).cpu()[frames], getattr(fixed, name))
        assert_close(given.grad.cpu()[frames], alone.grad)


def test_checks_see_only_the_frames_that_have_not_converged(gpu):
    def silent(incoming):
        sizes.append(incoming.shape[-1])
        return torch.zeros_like(incoming)

    sizes, llr = [], torch.ones(100, 24)
    llr[::10, 0] = -1
    torchtwr.LDPCDecoder(torchtwr.regular_code(24), 3, check_rule=silent).to("cuda")(llr.to("cuda"))
    assert sizes == [100, 16, 16]


def test_a_loop_ends_after_the_pass_in_which_all_frames_converge(gpu):
    setup, passes = trial("wu-fig3", "code.n=24", curve="4x5", device="cuda"), []
    setup.receiver.decoding.register_forward_hook(lambda *_: passes.append(1))
    assert not setup.run(30.0, 0).bit_errors.any() and len(passes) == 1 < setup.receiver.outer_iterations


@torch.no_grad()
def test_chunks_follow_the_free_memory(gpu):
    decoder = torchtwr.BCJRDecoder(torchtwr.ConvolutionalCode(["133", "171"], 10)).to("cuda")
    llr, gpu.memory = randn(64, 32).to("cuda"), 16 << 20
    expected, whole = decoder(llr).message, gpu.peak
    taken = llr.new_empty((gpu.memory - whole // 2) // 4)
    assert_close(decoder(llr).message.cpu(), expected.cpu())
    assert taken.is_cuda and gpu.peak <= gpu.memory


def test_a_block_fits_a_gpu_that_is_nearly_full(gpu):
    setup = trial("tiny.toml", device="cuda")
    expected = setup.run(2.0, 0).bit_errors.cpu()
    gpu.memory = gpu.peak // 2
    assert torch.equal(setup.run(2.0, 0).bit_errors.cpu(), expected) and expected.any()


def test_a_gpu_too_full_to_draw_a_block_is_a_clear_error(gpu, command):
    gpu.memory = 20_000
    assert "error: Out of memory" in command("run tiny.toml --device cuda", 2)


def test_the_hosts_waits_do_not_grow_with_the_frame(gpu):
    waits = []
    for bits in (8, 16):
        changes = f"code.message_bits={bits}", "curves.joint={iterations=2, early_stop=false}"
        setup = trial("bhat-fig4", *changes, curve="joint", device="cuda")
        gpu.waits = 0
        setup.run(3.0, 0)
        waits.append(gpu.waits)
    assert 0 < waits[0] == waits[1] < 20


def test_a_link_on_the_gpu_asks_for_its_generator(gpu):
    link = torchtwr.Link(torchtwr.regular_code(24)).to("cuda")
    with pytest.raises(InputError, match=r"Use torch.Generator\('cuda'\)"):
        link(2, 3.0, seeded())
    assert link(2, 3.0).observation.samples.is_cuda
