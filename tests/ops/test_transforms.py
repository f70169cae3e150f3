"""Under each of torch's transforms, a module gives what the torch back end gives without it, or refuses.

A graph is recorded on clean frames, which all stop at once, and then gets frames that take other paths.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import pytest
import torch
from support import randn, random_bits, seeded
from torch import Tensor, nn
from torch._subclasses import FakeTensorMode
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import torchtwr as twr
from torchtwr.detectors import equaliser
from torchtwr.ops.demapping import PairsCall, triton_launch

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning", "ignore:There is a performance drop"
)

FRAMES = 4
LDPC = twr.regular_code(24)
CONVOLUTIONAL = twr.ConvolutionalCode(["5", "7"], 4)
TURBO = twr.TurboCode(["5"], message_bits=4, feedback="7")
ASYNCHRONOUS = twr.AsynchronousChannel(symbol_offset=0.5)
MULTIPATH = twr.MultipathChannel(profile=[1, 0.5])
FADING = twr.RayleighChannel(fading="block")


class Flat(nn.Module):
    """A module with real tensors as its arguments, and a tuple of them as its result."""

    def __init__(self, module, arguments=lambda *given: given):
        super().__init__()
        self.module = module.requires_grad_(False)
        self.arguments = arguments
        for seed, values in enumerate(module.parameters()):
            values += 0.05 * randn(*values.shape, seed=seed)

    def forward(self, *given):
        result = self.module(*self.arguments(*given))
        fields = [result] if isinstance(result, Tensor) else vars(result).values()
        found = [each for each in fields if isinstance(each, Tensor)]
        return tuple(torch.view_as_real(each) if each.is_complex() else each for each in found)


class Case(NamedTuple):
    build: Callable[[str], Flat]
    clean: tuple[Tensor, ...]
    mixed: tuple[Tensor, ...]


def decoder(kind, code, labels=(), **options):
    shape = (FRAMES, code.n, *labels)
    zero_word = torch.eye(*labels)[0] if labels else torch.ones(())
    clean = 20 * zero_word + randn(*shape)
    # The last frame is so sure of wrong bits that sum-product decodes it again in the log domain.
    sizes = torch.tensor([[9, 2], [3, 1.5], [0, 1], [0, 300]]).view(FRAMES, 2, *[1] * (len(shape) - 1))
    mixed = sizes[:, 0] * zero_word + sizes[:, 1] * randn(*shape, seed=1)
    return Case(lambda backend: Flat(kind(code, backend=backend, **options)), (clean,), (mixed,))


def heard(link, build):
    """The arguments are the samples, the gains and one noise variance."""
    clean, mixed = (link(FRAMES, db, seeded(db)).observation for db in (30, 6))

    def parts(observation):
        pairs = (torch.view_as_real(each).clone() for each in (observation.samples, observation.gains))
        return *pairs, torch.tensor(observation.noise_variance)

    # In every clean frame A is the stronger, as in only some mixed ones.
    clean = clean.changed(gains=clean.gains * torch.tensor([[1.0], [0.01]]))

    def arguments(samples, gains, variance):
        samples, gains = (torch.complex(each[..., 0], each[..., 1]) for each in (samples, gains))
        return (twr.Observation(samples, gains, variance, foreign=clean.foreign),)

    return Case(lambda backend: Flat(build(backend), arguments), parts(clean), parts(mixed))


def detector(kind, channel, *arguments, **options):
    link = twr.Link(CONVOLUTIONAL, "qpsk" if channel is FADING else "bpsk", channel)
    return heard(link, lambda backend: kind(link.constellations, *arguments, backend=backend, **options))


def receiver(link, *arguments, **options):
    return heard(link, lambda backend: twr.Receiver(link, *arguments, backend=backend, **options))


def estimator(kind, channel, **options):
    link = twr.Link(LDPC, channel=channel, pilot_spacing=8)
    clean, mixed = (torch.view_as_real(link(FRAMES, db, seeded(db)).observation.samples) for db in (30, 9))

    def build(backend):
        return Flat(kind(link, backend=backend, **options), lambda x: [torch.complex(x[..., 0], x[..., 1])])

    return Case(build, (clean,), (mixed,))


LOOP = {"iterations": 2, "outer_iterations": 2}
BURSTS = twr.FlatChannel(30, burst_share=0.1)
CASES = {
    "sum-product": decoder(twr.LDPCDecoder, LDPC, iterations=3),
    "min-sum": decoder(
        twr.LDPCDecoder, LDPC, iterations=2, algorithm="max-log", schedule="layered", learn="per-edge"
    ),
    "own rule": decoder(twr.LDPCDecoder, LDPC, iterations=2, check_rule=lambda x: x.flip(0).tanh()),
    "g-spa": decoder(twr.JointLDPCDecoder, LDPC, [4], iterations=2, learn="scalar"),
    "bcjr": decoder(twr.BCJRDecoder, CONVOLUTIONAL, learn=True),
    "viterbi": decoder(twr.ViterbiDecoder, CONVOLUTIONAL),
    "list": decoder(twr.JointTrellisDecoder, CONVOLUTIONAL, [4], algorithm="list", list_size=3, survivors=8),
    "turbo": decoder(twr.TurboDecoder, TURBO, iterations=2, learn_extrinsics=True),
    "demapper": detector(twr.PairDemapper, FADING),
    "neural": detector(twr.NeuralDetector, FADING),
    "equaliser": detector(twr.TrellisEqualiser, MULTIPATH, learn=True),
    "mmse": detector(twr.MMSEDetector, MULTIPATH, 1, 2, learn=True),
    "ungerboeck": detector(twr.UngerboeckDetector, ASYNCHRONOUS, ASYNCHRONOUS, learn=True),
    "pilots": estimator(twr.PilotEstimator, twr.FlatChannel(90)),
    "tracking": estimator(twr.CodeAidedEstimator, twr.FlatChannel(90, phase_noise_deg=1), first_steps=1),
    "loop": receiver(twr.Link(LDPC, "qpsk", FADING, interleave=True), "xor", learn={"loop": True}, **LOOP),
    "successive": receiver(twr.Link(CONVOLUTIONAL, channel=FADING), "successive"),
    "parallel": receiver(twr.Link(CONVOLUTIONAL, "8psk", FADING), "parallel", outer_iterations=2),
    "bursts": receiver(twr.Link(CONVOLUTIONAL, channel=BURSTS), "xor", noise_model="known"),
    "turbo equalisation": receiver(
        twr.Link(CONVOLUTIONAL, channel=MULTIPATH),
        detector="mmse",
        mmse_filters="per-user",
        outer_iterations=2,
    ),
    "merged": receiver(twr.Link(CONVOLUTIONAL, channel=MULTIPATH), detector="merged"),
    "code-aided": receiver(twr.Link(CONVOLUTIONAL, preamble=4), estimator="code-aided", outer_iterations=2),
}
# The other recorders take many seconds for each.
OF_EACH_KIND = ("sum-product", "bcjr", "equaliser", "pilots", "loop")


def vmapped(module, example):
    def run(*given):
        both = [torch.stack(pair) for pair in zip(example, given, strict=True)]
        return tuple(each[1] for each in torch.vmap(module)(*both))

    return run


def compiled(module, example):
    torch._dynamo.reset()
    function = torch.compile(module, backend="aot_eager")
    function(*example)
    return function


RECORDERS = {
    "jit.trace": lambda module, example: torch.jit.trace(module, example, check_trace=False),
    "vmap": vmapped,
    "make_fx": lambda module, example: make_fx(module)(*example),
    "export": lambda module, example: torch.export.export(module, example, strict=False).module(),
    "strict export": lambda module, example: torch.export.export(module, example, strict=True).module(),
    "compile": compiled,
}


def assert_same(found, expected):
    assert_close(found, expected, rtol=1e-3, atol=1e-3)


def is_quick(recorder, name):
    return recorder in ("jit.trace", "vmap") or (name == "bcjr" and recorder in ("export", "make_fx"))


def refusal(recorder, name):
    if recorder == "strict export" and isinstance(
        CASES[name].build("auto").module, twr.Receiver | twr.TrellisEqualiser
    ):
        return "export with strict=False"
    return None


@pytest.mark.parametrize(
    ("recorder", "name"),
    [
        pytest.param(recorder, name, marks=() if is_quick(recorder, name) else pytest.mark.slow)
        for recorder in RECORDERS
        for name in CASES
        if recorder in ("jit.trace", "vmap") or name in OF_EACH_KIND
    ],
)
def test_a_graph_holds_for_other_inputs(recorder, name):
    build, clean, mixed = CASES[name]
    if reason := refusal(recorder, name):
        with pytest.raises(Exception, match=reason):
            RECORDERS[recorder](build("auto"), clean)(*mixed)
        return
    function = RECORDERS[recorder](build("auto"), clean)
    assert_same(function(*mixed), build("auto" if recorder == "compile" else "torch")(*mixed))


def by_dual_numbers(function, given, directions):
    with forward_ad.dual_level(), torch.no_grad():
        return forward_ad.unpack_dual(function(*map(forward_ad.make_dual, given, directions))).tangent


def along(gradients, directions):
    return sum((each * direction).sum() for each, direction in zip(gradients, directions, strict=True))


def by_jacfwd(function, given, directions):
    def moved(step):
        return function(*(each + step * direction for each, direction in zip(given, directions, strict=True)))

    return torch.func.jacfwd(moved)(torch.zeros(()))


def by_jacrev(function, given, directions):
    return along(torch.func.jacrev(function, tuple(range(len(given))))(*given), directions)


DERIVATIVES = {
    "dual": by_dual_numbers,
    "jvp": lambda *arguments: torch.func.jvp(*arguments)[1],
    "jacfwd": by_jacfwd,
    "jacrev": by_jacrev,
}


def loss_of(module, inputs, of_weights):
    """A scalar function, and the tensors to differentiate it at."""
    weights = dict(module.named_parameters())

    def loss(*given):
        if of_weights:
            results = torch.func.functional_call(module, dict(zip(weights, given, strict=True)), inputs)
        else:
            results = module(*given)
        floats = [each for each in results if each.is_floating_point()]
        return sum(each.clamp(-30, 30).flatten() @ torch.arange(each.numel()).cos() for each in floats)

    return loss, tuple(weights.values()) if of_weights else inputs


@pytest.mark.parametrize("name", [name for name in CASES if name != "viterbi"])
def test_every_derivative_is_that_of_autograd(name):
    build, _, mixed = CASES[name]
    for of_weights in [False, True] if list(build("auto").parameters()) else [False]:
        loss, given = loss_of(build("torch"), mixed, of_weights)
        leaves = [each.clone().requires_grad_() for each in given]
        directions = tuple(randn(each.numel(), seed=3).view_as(each) for each in given)
        expected = along(torch.autograd.grad(loss(*leaves), leaves, materialize_grads=True), directions)
        assert expected != 0
        loss, given = loss_of(build("auto"), mixed, of_weights)
        for method, derivative in DERIVATIVES.items():
            assert_close(
                derivative(loss, given, directions), expected, rtol=2e-3, atol=0, msg=f"{method}: {{}}".format
            )


@pytest.mark.parametrize("name", [name for name in CASES if name != "viterbi"])
def test_second_derivatives_are_finite(name):
    build, _, mixed = CASES[name]
    loss, given = loss_of(build("auto"), mixed, False)
    leaves = [each.clone().requires_grad_() for each in given]
    (first,) = torch.autograd.grad(loss(*leaves).square(), leaves[0], create_graph=True)
    assert torch.autograd.grad(first.square().sum(), leaves[0])[0].isfinite().all()


@pytest.mark.parametrize("name", ["sum-product", "turbo", "loop"])
def test_gradients_for_each_sample(name):
    build, clean, mixed = CASES[name]
    gradient = torch.func.grad(loss_of(build("auto"), mixed, False)[0])
    found = torch.vmap(gradient)(*(torch.stack(pair) for pair in zip(clean, mixed, strict=True)))
    assert_same(found, torch.stack([gradient(*clean), gradient(*mixed)]))


def test_the_second_derivative_of_bcjr_is_the_slope_of_the_first():
    decoder = twr.BCJRDecoder(CONVOLUTIONAL)
    llr = randn(2, CONVOLUTIONAL.n, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradgradcheck(lambda llr: decoder(llr).message, llr, fast_mode=True)


@pytest.mark.parametrize("name", ["min-sum", "neural", "mmse", "loop"])
def test_one_weight_alone_may_be_mapped_over_or_differentiated(name):
    """The loop's weights on the feedback act from its second pass on, so a kernel may take the first."""
    build, _, mixed = CASES[name]
    module, on_torch = build("auto"), build("torch")
    for key, weight in module.named_parameters():

        def run(module, value, key=key):
            results = torch.func.functional_call(module, {key: value}, mixed)
            return next(each for each in results if each.is_floating_point()).clamp(-30, 30)

        both = torch.vmap(partial(run, module))(torch.stack([weight / 2, weight]))
        assert_same(both, torch.stack([run(on_torch, weight / 2), run(on_torch, weight)]))
        expected = torch.func.jvp(partial(run, on_torch), (weight,), (weight,))[1]
        assert_same(by_dual_numbers(partial(run, module), [weight], [weight]), expected)
        leaf = weight.clone().requires_grad_()
        (gradient,) = torch.autograd.grad(run(module, leaf).sum(), leaf)
        assert_same((gradient * weight).sum(), expected.sum())


def jvp_of(module, example):
    return lambda *given: torch.func.jvp(lambda *x: module(*x)[0], given, given)


def dual_of(module, example):
    return lambda *given: by_dual_numbers(lambda *x: module(*x)[0], given, given)


@pytest.mark.parametrize(
    ("transform", "cause"),
    [
        (dual_of, "forward-mode"),
        (jvp_of, "torch.func"),
        (vmapped, "torch.vmap"),
        (RECORDERS["jit.trace"], "torch.jit.trace"),
        (RECORDERS["make_fx"], "make_fx"),
        (lambda module, example: make_fx(module, pre_dispatch=True)(*example), "make_fx"),
        (RECORDERS["export"], "torch.export"),
        pytest.param(RECORDERS["strict export"], "torch.export", marks=pytest.mark.slow),
    ],
)
def test_the_native_back_end_names_what_it_cannot_run_under(transform, cause):
    build, clean, mixed = CASES["bcjr"]
    with pytest.raises(Exception, match=f"The native back end .*{cause}"):
        transform(build("native"), clean)(*mixed)


def test_a_triton_kernel_passes_the_call_on():
    def takes(values):
        call = PairsCall(values, *[None] * 7)
        return torch.tensor(replace(triton_launch.PAIRS, limit=lambda _: None).takes(call, "triton", None))

    values = torch.ones(2, 3, device="meta")
    assert takes(values)
    assert not torch.vmap(takes)(values).any()
    with forward_ad.dual_level():
        assert not takes(forward_ad.make_dual(values, values))


@pytest.mark.slow
def test_compile_keeps_the_kernels_and_says_why_it_needs_several_graphs(kernels):
    build, clean, mixed = CASES["bcjr"]
    assert_close(compiled(build("native"), clean)(*mixed), build("native")(*mixed), rtol=1e-6, atol=1e-6)
    torch._dynamo.reset()
    with pytest.raises(Exception, match="fullgraph=False"):
        torch.compile(build("auto"), backend="eager", fullgraph=True)(*mixed)


@pytest.mark.parametrize("name", ["g-spa", "demapper"])
def test_a_trace_refuses_other_shapes_and_takes_no_detour_through_numpy(name):
    build, clean, mixed = CASES[name]
    module = build("auto")
    with torch.inference_mode():
        function = RECORDERS["jit.trace"](module, clean)
        assert_same(function(*mixed), build("torch")(*mixed))
    with pytest.raises(RuntimeError, match="unflatten"):
        function(*(each[:1] if each.ndim else each for each in mixed))


def test_a_transform_leaves_nothing_behind():
    build, clean, mixed = CASES["equaliser"]
    module = build("auto")
    expected = module(*mixed)
    equaliser._tables.cache_clear()
    with FakeTensorMode(allow_non_fake_inputs=True):
        module(*clean)
    assert_same(module(*mixed), expected)


def test_vmap_still_checks_the_input():
    llr = randn(CONVOLUTIONAL.n, 3)
    llr[5, 2] = torch.nan
    with pytest.raises(twr.InputError, match=r"NaN at index \[2, 5\]"):
        torch.vmap(twr.ViterbiDecoder(CONVOLUTIONAL), 1)(llr)


def test_what_would_be_frozen_as_a_number_is_refused():
    link, samples = twr.Link(LDPC), randn(1, 8)
    with pytest.raises(twr.InputError, match="would record its seed"):
        torch.jit.trace(lambda x: x * link(1, 3.0).messages.sum(), samples)
    with forward_ad.dual_level():
        variance = forward_ad.make_dual(torch.tensor(0.5), torch.tensor(1.0))
        with pytest.raises(twr.InputError, match="gain_errors must be plain numbers"):
            twr.Observation(samples, [1, 1], 0.5, gain_errors=(variance, variance))
        with pytest.raises(twr.InputError, match="with_one_variance"):
            _ = twr.Observation(samples, [1, 1], variance).effective_noise_variance


@pytest.mark.parametrize("code", [CONVOLUTIONAL, TURBO], ids=lambda code: code.family)
def test_a_traced_encoder_encodes_other_messages(code):
    bits = random_bits(FRAMES, code.k)
    assert torch.equal(torch.jit.trace(lambda x: code.encode(x), 0 * bits)(bits), code.encode(bits))
