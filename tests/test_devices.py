"""What can be shown of the CUDA path without a GPU, and the comparisons that run where there is one."""

from dataclasses import replace

import pytest
import torch
from support import randn, trial
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from weighted_cases import CASES, each_case, modules, observation_of

import torchtwr
from torchtwr._util.errors import InputError
from torchtwr.ops.compiling import compiled_steps

TWO_CODES = ["code.message_bits=6", "code_b.message_bits=6"]
CYCLIC = ["code.order=8", "code.stride=1", "channel.frame_offset=[-1, 0]"]
SMALL = ["code.n=40", "curves.g-jcnc.code.n=20", "curves.g-jcnc.iterations=2"]
LINKS = [
    ("wuebben-fig3", "g-jcnc", [*SMALL, "count=end-to-end", "channel.estimation_error=0.1"]),
    ("wuebben-fig2", "p-scd", [*SMALL, "curves.p-scd={iterations=1, outer_iterations=2, constant=0.9}"]),
    ("bhat-fig3", "list", [*TWO_CODES, "curves.list.iterations=2"]),
    ("bhat-fig7", "list-4", [*TWO_CODES, "channel.profile=[2, 1]"]),
    ("bhat-fig8", "viterbi", [*TWO_CODES, "curves.viterbi.algorithm=exact"]),
    ("wu-offsets", "crc-at-relay", [*CYCLIC, "curves.crc-at-relay={iterations=1, outer_iterations=2}"]),
    ("wu-offsets", "crc-at-users", [*CYCLIC, "curves.crc-at-users.iterations=1"]),
    ("wu-offsets", "magnitude", [*CYCLIC, "curves.magnitude.iterations=1"]),
]
each_link = pytest.mark.parametrize(("preset", "curve", "changes"), LINKS)
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")


class OneDevice(TorchDispatchMode):
    """The meta device accepts some CPU tensors that CUDA would refuse, or copy at every call."""

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        tensors = [
            each
            for each in tree_leaves((arguments, keywords))
            if isinstance(each, torch.Tensor) and each.ndim
        ]
        assert len({each.device for each in tensors}) < 2, operation
        return operation(*arguments, **keywords or {})


@each_case
def test_every_module_runs_forward_and_backward_on_meta(case):
    link, receiver = (module.to("meta") for module in modules(case))
    with OneDevice():
        heard = observation_of(case, link)
        (receiver(heard, codeword=True).codeword.sum() + receiver.trace(heard).sum()).backward()
    gradients = [values.grad for values in receiver.parameters() if values.grad is not None]
    assert gradients and all(gradient.is_meta for gradient in gradients)


@each_link
def test_a_block_is_drawn_decoded_and_counted_without_the_host(preset, curve, changes):
    setup = trial(preset, *changes, curve=curve, device="meta")
    with OneDevice():
        outcome = setup.run(3.0, 0, 2, 9)
    assert outcome.bit_errors.is_meta and outcome.bit_errors.shape == (7,)


def test_viterbi_on_meta_and_a_module_left_behind():
    decoder, llr = (
        torchtwr.ViterbiDecoder(torchtwr.ConvolutionalCode(["5", "7"], 4)),
        torch.empty(3, 12, device="meta"),
    )
    with pytest.raises(InputError, match=r"input is on meta and the module on cpu"):
        decoder(llr)
    with OneDevice():
        assert decoder.to("meta")(llr).shape == (3, 4)


@each_case
@torch.no_grad()
def test_float64_and_a_state_dict_round_trip(case):
    link, receiver = modules(case, shaken=True)
    heard, fresh = observation_of(case, link), modules(case)[1].to(torch.float64)
    fresh.load_state_dict(receiver.state_dict())
    assert list(receiver.state_dict()) == [name for name, _ in receiver.named_parameters()]
    found = fresh(replace(heard, samples=heard.samples.cdouble(), gains=heard.gains.cdouble())).message
    assert found.dtype == torch.float64
    assert_close(found.sigmoid().float(), receiver(heard).message.sigmoid(), atol=1e-3, rtol=0)


@each_case
def test_autocast_and_loose_matmuls_change_nothing(case):
    link, receiver = modules(case, shaken=True, backend="torch")
    expected = receiver(observation_of(case, link)).message
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu", torch.bfloat16):
            assert torch.equal(receiver(observation_of(case, link)).message, expected)
    finally:
        torch.set_float32_matmul_precision("highest")


def test_slices_shrink_when_memory_runs_out_and_the_counts_stay():
    setup, sizes = trial("quickstart", *SMALL), []
    expected = setup.run(3.0, 0).bit_errors

    def small_memory(_, arguments):
        sizes.append(len(arguments[0].samples))
        if sizes[-1] > 300:
            raise torch.OutOfMemoryError

    setup.receiver.register_forward_pre_hook(small_memory)
    assert torch.equal(setup.run(3.0, 0).bit_errors, expected) and sizes == [1024, 512, 256, 256, 256, 256]


def test_the_inner_steps_compile_without_a_graph_break():
    ldpc, convolutional = torchtwr.regular_code(24), torchtwr.ConvolutionalCode(["5", "7"], 4)
    work = [
        (torchtwr.LDPCDecoder(ldpc, 2, backend="torch"), randn(3, 24)),
        (torchtwr.LDPCDecoder(ldpc, 2, algorithm="max-log", backend="torch"), randn(5, 24)),
        (torchtwr.JointLDPCDecoder(ldpc, 2, backend="torch"), randn(4, 24, 16)),
        (torchtwr.JointLDPCDecoder(ldpc, 2, algorithm="max-log", backend="torch"), randn(3, 24, 4)),
        (torchtwr.BCJRDecoder(convolutional, backend="torch"), randn(3, 12)),
        (
            torchtwr.JointTrellisDecoder(convolutional, algorithm="list", list_size=3, backend="torch"),
            randn(3, 12, 4),
        ),
    ]
    graphs = []

    def compiler(graph, _):
        graphs.append(graph)
        return graph.forward

    for decoder, beliefs in work:
        graphs.clear()
        with compiled_steps(compiler):
            found = decoder(beliefs).posterior
        assert graphs
        assert_close(found, decoder(beliefs).posterior)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a CUDA device")
def test_cuda_without_a_gpu_is_a_clear_error():
    with pytest.raises(InputError, match=r"finds no CUDA devices. Use device=.cpu"):
        torchtwr.run_experiment("quickstart", device="cuda")


@pytest.mark.cuda
@needs_cuda
@pytest.mark.parametrize("case", CASES)
def test_cuda_gives_the_values_and_gradients_of_the_cpu(case):
    results = []
    for device in ("cpu", "cuda"):
        link, receiver = modules(case, shaken=True)
        probabilities = receiver.to(device)(observation_of(case, link).to(device)).message.sigmoid()
        probabilities.mean().backward()
        results.append(
            [
                probabilities.cpu(),
                *(each.grad.cpu() for each in receiver.parameters() if each.grad is not None),
            ]
        )
    assert_close(*results, atol=2e-3, rtol=1e-2)


@pytest.mark.cuda
@needs_cuda
@each_link
def test_cuda_repeats_its_counts_and_they_agree_with_the_cpu(preset, curve, changes):
    on_cpu, on_cuda = (trial(preset, *changes, curve=curve, device=device) for device in ("cpu", "cuda"))
    expected, found = on_cpu.run(3.0, 0).bit_errors.double(), on_cuda.run(3.0, 0).bit_errors
    assert torch.equal(found, on_cuda.run(3.0, 0).bit_errors)
    assert found.double().mean().item() == pytest.approx(
        expected.mean().item(), abs=5 * expected.std().item() / len(expected) ** 0.5
    )
