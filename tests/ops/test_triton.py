"""What can be shown of the Triton kernels without a GPU: their results, that they compile, and their cost."""

import math
import os
import re
import subprocess
import sys
from importlib.resources import files
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from support import experiment, randn, trial
from torch.testing import assert_close

import torchtwr
from torchtwr._util.errors import InputError
from torchtwr.benchmark import gpu
from torchtwr.benchmark.counting import CURVES, TorchCounter, cost_of_block
from torchtwr.cli import main
from torchtwr.ops import native, triton
from torchtwr.ops.sum_product.rules import EXACT, FLOORED
from torchtwr.ops.triton.launching import Launch, recorded

needs_triton = pytest.mark.skipif(sys.platform != "linux", reason="Triton is for Linux")
CODE = torchtwr.regular_code(24)


QUICK = "every_kernel_passes or computes_wrongly"


@needs_triton
@pytest.mark.parametrize("chosen", [QUICK, pytest.param(f"not ({QUICK})", marks=pytest.mark.slow)])
def test_each_kernel_equals_the_torch_back_end_under_the_interpreter(chosen):
    cases = Path(__file__).with_name("triton_cases.py")
    command = [sys.executable, "-m", "pytest", "--tb=short", "-p", "no:cacheprovider", "-k", chosen, cases]
    result = subprocess.run(
        command, env=os.environ | {"TRITON_INTERPRET": "1"}, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.fixture
def target(monkeypatch, tmp_path):
    """Stands in for the driver, so that Triton compiles as for a first launch on that architecture."""
    from triton.backends.compiler import GPUTarget
    from triton.runtime import driver

    def choose(architecture):
        stand_in = SimpleNamespace(
            get_current_device=lambda: architecture,
            get_current_stream=lambda device: 0,
            get_current_target=lambda: GPUTarget("cuda", architecture, 32),
        )
        monkeypatch.setattr(driver, "_active", stand_in)

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    return choose


def launches_of_the_presets():
    """One of each compiled variant, with the rule that takes the frames which the floor spoils."""
    with recorded() as launches, torch.no_grad():
        for preset in files("torchtwr.experiments").joinpath("presets").iterdir():
            loaded = experiment(preset.name.removesuffix(".toml"))
            for curve in loaded.curves:
                modules = torchtwr.build_modules(loaded, curve, backend="triton")
                link, receiver = (module.to("meta") for module in modules)
                # Later passes launch nothing new, and a search on torch is slow on the meta device.
                receiver.outer_iterations = min(receiver.outer_iterations, 2)
                with TorchCounter():
                    receiver(link(1, 5.0, torch.Generator()).observation, codeword=loaded.count != "message")
    floored = [each for each in launches if each.arguments.get("RULE") == FLOORED]
    launches += [each._replace(arguments=each.arguments | {"RULE": EXACT}) for each in floored]
    return {
        (each.name, *(item for item in each.arguments.items() if item[0].isupper())): each
        for each in launches
    }


@pytest.mark.slow
@needs_triton
def test_the_variants_of_the_presets_compile_quickly_and_spill_nothing(target, tmp_path):
    from triton import knobs

    variants, faults = launches_of_the_presets(), []
    assert len({name for name, *_ in variants}) == 5
    for architecture in (80, 90):
        target(architecture)
        for variant, launch in variants.items():
            before = sum(os.times()[:4])  # CPU time, with the assembler's
            compiled = launch.function.warmup(**launch.arguments, **launch.options, grid=(1,))
            seconds = sum(os.times()[:4]) - before
            assert f".target sm_{architecture}" in compiled.asm["ptx"]
            (tmp_path / "kernel").write_bytes(compiled.asm["cubin"])
            usage = subprocess.check_output([knobs.nvidia.cuobjdump.path, "-res-usage", tmp_path / "kernel"])
            if seconds > 30 or not re.search(rb"STACK:0 .*LOCAL:0 ", usage):
                faults.append((architecture, variant, seconds, usage))
    assert faults == []


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
def test_every_kernel_passes_its_check_on_a_gpu():
    if not triton.is_wanted("auto", torch.empty(0, device="cuda")):
        pytest.skip("Triton does not run on this GPU")
    gpu.use_every_kernel(torch.device("cuda"))
    assert {check.problem for check in triton.checks.values()} == {None}


@pytest.fixture
def on_gpu(monkeypatch):
    """CPU tensors count as a GPU's, on which no kernel has been checked yet."""
    monkeypatch.setattr(triton, "is_on_gpu", lambda tensor: True)
    monkeypatch.setattr(triton, "checks", {})
    monkeypatch.setattr(native.Kernel, "takes", lambda *_: False)


@needs_triton
def test_a_kernel_that_fails_to_compile_gives_way_to_torch(on_gpu, target, monkeypatch):
    target(80)
    monkeypatch.setattr("torchtwr.ops.trellis.triton_launch.SMALLEST_TILE", 24)  # no power of two
    code = torchtwr.ConvolutionalCode(["5", "7"], 4)
    llr, decoder = randn(3, code.n), torchtwr.ViterbiDecoder(code)
    expected = torchtwr.ViterbiDecoder(code, backend="torch")(llr)
    with recorded() as launches, pytest.warns(UserWarning, match=r"viterbi .* compile.*power of 2") as said:
        assert torch.equal(decoder(llr), expected) and torch.equal(decoder(llr), expected)
    assert len(launches) == len(said) == 1


@pytest.fixture
def printed_by(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit, match="0"):
            main(arguments)
        return capsys.readouterr().out

    return run


def test_bench_reports_the_gpu_its_checks_and_its_speeds(on_gpu, monkeypatch, printed_by):
    def fail(launch):
        raise RuntimeError("no C compiler")

    card = SimpleNamespace(name="Card", major=8, minor=0, total_memory=40 << 30)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: card)
    monkeypatch.setattr(triton, "is_installed", lambda: True)
    monkeypatch.setattr(gpu, "import_module", lambda name: SimpleNamespace(__version__="3.7.1"))
    monkeypatch.setattr(Launch, "function", property(fail))
    monkeypatch.setattr("torchtwr.benchmark.timing.SHORTEST_TURN_SECONDS", 0)
    printed = printed_by("bench", "--only", "detectors", "--batch", "1", "--rounds", "1")
    assert "Card, capability 8.0, 40 GiB" in printed and re.search(r"QPSK pairs, triton +[\d,]+", printed)
    failed = re.findall(r"FAILED (\S+) \((.*?)\) failed .*no C compiler", printed)
    assert len({name for name, _ in failed}) == 5
    assert all(f"rule={rule}" in str(failed) for rule in range(3))


def test_triton_says_why_it_cannot_run(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setattr(triton, "is_installed", lambda: True)
    with pytest.raises(InputError, match=r"NVIDIA GPU .* but got a tensor on cpu.*TRITON_INTERPRET=1"):
        torchtwr.LDPCDecoder(CODE, backend="triton")(randn(CODE.n))
    with pytest.raises(InputError, match="NVIDIA GPU"):
        trial("quickstart", backend="triton")
    monkeypatch.setattr(triton, "is_installed", lambda: False)
    with pytest.raises(InputError, match="needs the package triton"):
        torchtwr.LDPCDecoder(CODE, backend="triton")(randn(CODE.n))


@pytest.mark.parametrize(
    ("cuda", "capability", "is_taken"), [("13.0", 8, True), ("13.0", 7, False), (None, 9, False)]
)
def test_auto_takes_triton_only_on_gpus_that_it_supports(monkeypatch, cuda, capability, is_taken):
    monkeypatch.setattr(triton, "is_installed", lambda: True)
    monkeypatch.setattr(torch.version, "cuda", cuda)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (capability, 0))
    assert triton.is_wanted("auto", SimpleNamespace(is_cuda=True, device="cuda")) == is_taken


def test_auto_takes_torch_on_a_gpu_without_triton(on_gpu, monkeypatch):
    monkeypatch.setattr(triton, "is_installed", lambda: False)
    with recorded() as launches:
        decoded = torchtwr.LDPCDecoder(CODE)(randn(CODE.n))
    assert_close(decoded.message, torchtwr.LDPCDecoder(CODE, backend="torch")(randn(CODE.n)).message)
    assert not launches


def test_the_counter_counts_each_operation_once_with_what_it_reads_and_writes():
    values, places = torch.empty(10, 8, device="meta"), torch.empty(3, dtype=torch.int64, device="meta")
    with TorchCounter() as counter:
        for _ in range(2):
            (values.T + values[:, 0].expand(8, 10)).index_select(0, places)
    assert (counter.launches, counter.moved) == (4, 2 * (4 * (80 + 10 + 80) + 4 * (30 + 30) + 8 * 3))


# The ceilings of release 0.1.0, which had only the torch back end, and the least gain over them.
GAINS = [(20_900, 10), (14_300, 10), (13_600, 10), (156_000, 10), (1_310, 100), (38, 100), (12_900, 10)]


def test_bench_counts_ceilings_far_above_those_of_the_release(printed_by):
    printed = printed_by("bench", "--only", "launches")
    for name, (before, gain) in zip(CURVES, GAINS, strict=True):
        ceiling = re.search(rf"{name} .* ([\d,]+) +(bytes|launches)", printed)[1]
        assert int(ceiling.replace(",", "")) >= gain * before, name


@pytest.mark.parametrize("name", CURVES)
def test_launches_do_not_grow_with_the_frame(name):
    preset = CURVES[name][0]
    keys = {
        "wuebben-fig2": ["curves.g-jcnc.code.n"],
        "wu-fig3": ["code.n"],
        "bhat-fig7": ["code.message_bits", "code_b.message_bits"],
    }.get(preset, ["code.message_bits"])
    short, long = (
        cost_of_block("triton", *CURVES[name], *(f"{key}={length}" for key in keys), frames=1024)
        for length in (100, 800)
    )
    assert long.moved > 4 * short.moved
    assert long.launches - long.link_launches == short.launches - short.link_launches
    # The encoders take log k rounds.
    assert long.link_launches <= short.link_launches * math.log(800) / math.log(100)
