"""Each Triton kernel against the torch back end. test_triton.py runs these under the interpreter, in a
process of their own, since Triton reads TRITON_INTERPRET when it is imported."""

import math
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import sparse
from support import randn, seeded, trial
from torch.testing import assert_close
from triton.runtime import interpreter

import torchtwr
from torchtwr.codes.trellis import explore, product, shift_register, with_memory
from torchtwr.ops import demapping, native, trellis, triton
from torchtwr.ops import sum_product as tanner
from torchtwr.ops.sum_product import triton_launch as fused_tanner
from torchtwr.ops.sum_product.graph import Settings, TannerGraph, Weights
from torchtwr.ops.trellis import triton_kernels as trellis_kernels
from torchtwr.ops.trellis import triton_launch as fused_trellis
from torchtwr.ops.trellis.tables import TrellisTables
from torchtwr.ops.triton import launching
from torchtwr.ops.triton.launching import recorded

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:All-NaN slice")


@pytest.fixture(autouse=True)
def quick_interpreter(monkeypatch):
    """It patches Triton's language anew at each call of a helper, which is most of its time."""
    patch, is_patched = interpreter._patch_lang, set()

    def call(self, *arguments, **keywords):
        if (module := self.fn.__module__) not in is_patched:
            is_patched.add(module)
            patch(self.fn)
        return self.rewrite()(*arguments, **keywords)

    def start(function):
        is_patched.clear()
        return patch(function)

    monkeypatch.setattr(interpreter.InterpretedFunction, "__call__", call)
    monkeypatch.setattr(interpreter, "_patch_lang", start)


@contextmanager
def watched():
    """Gives the launches and the bytes that they moved. Every address must lie in one of their tensors."""
    moved, builder = [], interpreter.interpreter_builder

    def watching(access, mask_at):
        def watch(pointers, *rest):
            size = max(1, pointers.get_element_ty().primitive_bitwidth // 8)
            addresses = np.unique(pointers.data[rest[mask_at].data != 0])
            tensors = [each for each in launches[-1].arguments.values() if isinstance(each, torch.Tensor)]
            assert not len(addresses) or any(
                int(addresses[0]) - each.data_ptr() >= 0
                and int(addresses[-1]) < each.data_ptr() + each.nbytes
                for each in tensors
            )
            moved.append(len(addresses) * size)
            return access(pointers, *rest)

        return watch

    with pytest.MonkeyPatch.context() as patch, recorded() as launches:
        patch.setattr(builder, "create_masked_load", watching(builder.create_masked_load, 0))
        patch.setattr(builder, "create_masked_store", watching(builder.create_masked_store, 1))
        yield launches, moved


def pass_messages(*arguments, backend="auto", **options):
    return tanner.pass_messages(tanner.TannerCall(*arguments, **options), backend)


def both(function, *arguments, launches=1, least_share=0.0, **options):
    """Triton's result and torch's. The launches' count of bytes must be no less than what they moved."""
    with watched() as (made, moved):
        ours = function(*arguments, backend="triton", **options)
    assert len(made) == launches
    assert least_share <= sum(moved) / sum(each.moved for each in made) <= 1
    return ours, function(*arguments, backend="torch", **options)


def probabilities(beliefs):
    return beliefs.sigmoid() if beliefs.shape[-1] == 1 else beliefs.softmax(-1)


def with_extremes(beliefs):
    """Frame 1 gets huge, and frame 2 certain of label 0 at some positions."""
    beliefs[1] *= 1e20
    if beliefs.shape[-1] == 1:
        beliefs[2, ::3] = math.inf
    else:
        beliefs[2, ::3, ..., 1:] = -math.inf
    return beliefs


RECURSIVE = torchtwr.ConvolutionalCode(["5"], 4, feedback="7").trellis
CIRCULAR = torchtwr.ConvolutionalCode(["5", "7"], 4, terminate="tail-biting").trellis
SIXTEEN = torchtwr.ConvolutionalCode(["23", "35"], 4).trellis
# The trellis, the margin, and the last axis of its beliefs.
TRELLISES = {
    "16 states": (SIXTEEN, 0, 1),
    "256 states": (product(SIXTEEN, SIXTEEN), 0, 4),
    "merged": (with_memory(RECURSIVE, 1), 0, 4),
    "wrapped": (CIRCULAR, 2, 1),
    "one state": (shift_register(4, 0), 0, 4),
    "3 states": (explore(0, 2, 4, lambda s, x: ((s + x) % 3, [s, s * x]), lambda s: s != 1), 0, 4),
}


def trellis_case(name, has_priors):
    section, margin, q = TRELLISES[name]
    tables, steps = TrellisTables(section, margin), 7 if section.states >= 16 else 4
    frames = max(3, fused_trellis.SMALLEST_TILE // launching.padded(max(tables.edges, 2 * tables.inputs)) + 1)
    beliefs = with_extremes(3 * randn(frames, steps, tables.outputs, q))
    priors = randn(frames, steps, 1 if q == 1 else tables.inputs, seed=1) if has_priors else None
    return tables, beliefs, priors


@pytest.mark.parametrize(
    ("name", "exact", "has_priors", "outputs"),
    [
        *((name, True, True, True) for name in TRELLISES),
        ("16 states", False, False, True),
        ("3 states", False, True, False),
    ],
)
def test_bcjr(name, exact, has_priors, outputs):
    case = trellis_case(name, has_priors)
    ours, theirs = both(trellis.bcjr, *case, exact=exact, outputs=outputs, least_share=0.85)
    assert_close(ours, theirs, atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize("name", TRELLISES)
def test_viterbi_and_its_ties(name):
    tables, beliefs, priors = trellis_case(name, has_priors=name != "16 states")
    beliefs[0] = beliefs[0].sign()
    if priors is not None:
        priors[0] = 0
    assert_close(*both(trellis.best_paths, tables, beliefs, priors, least_share=0.75), atol=0, rtol=0)


def test_a_batch_beyond_the_workspace_takes_several_launches(monkeypatch):
    monkeypatch.setattr(fused_trellis, "values_that_fit", lambda *_: 2 * 4 * 4)
    case = TrellisTables(RECURSIVE), randn(3, 4, 2, 1), randn(3, 4, 1, seed=1)
    assert_close(*both(trellis.bcjr, *case, launches=2), atol=1e-4, rtol=0)
    assert_close(*both(trellis.best_paths, *case, launches=2))


def graph_of(checks, schedule):
    matrix = [[int(variable in check) for variable in range(1 + max(map(max, checks)))] for check in checks]
    return TannerGraph(sparse.csr_array(np.array(matrix)), schedule)


# Checks of degree 1 to 4, and variable 7 in none.
IRREGULAR = [[0, 1, 2, 3], [2, 4, 5], [0, 5, 6], [1, 8], [3, 4, 6, 8], [9]]
WIDE = [range(35), range(30, 43), [0, 42, 5]]


def assert_same_marginals(ours, theirs):
    assert torch.equal(ours.iterations, theirs.iterations) and torch.equal(ours.converged, theirs.converged)
    assert torch.equal(ours.posterior.isinf(), theirs.posterior.isinf())
    for a, b in zip(ours[:3], theirs[:3], strict=True):
        assert_close(probabilities(a), probabilities(b), atol=1e-3, rtol=0)
        # Near the floor float32 leaves only the first digit of a message.
        assert_close(a, b, atol=1e-3, rtol=0.1)


def random_weights(graph, iterations, per_edge):
    edges, rows = (graph.edges, iterations) if per_edge else (1, 1)
    shapes = (rows, edges), (rows + per_edge, graph.variables if per_edge else 1), (rows, edges)
    on_edges, on_channel, damping = (torch.rand(shape, generator=seeded()) for shape in shapes)
    return Weights(0.5 + on_edges, 0.5 + on_channel, damping / 3)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(
    ("q", "checks", "schedule", "weights", "has_state", "xor_only"),
    [
        (1, IRREGULAR, "flooding", None, False, False),
        (1, WIDE, "layered", "per-edge", True, False),
        (2, IRREGULAR, "flooding", "shared", False, False),
        (4, IRREGULAR, "layered", None, True, False),
        (16, IRREGULAR, "flooding", "per-edge", True, True),
    ],
)
def test_sum_product(q, checks, schedule, weights, has_state, xor_only, exact):
    graph = graph_of(checks, schedule)
    channel = 1.5 * randn(3, graph.variables, q)
    channel[1, :, 0] += 6
    if xor_only:  # both users' bits are in doubt, and their XOR is not
        channel[1] += torch.tensor([0.0, 0, 0, 0, 0, 6, 0, 0, 0, 0, 6, 0, 0, 0, 0, 6])
    channel[2, :4:3] = math.inf if q == 1 else torch.eye(q)[0].log()
    ours, theirs = both(
        pass_messages,
        graph,
        channel,
        Settings(2, True, xor_only, exact, offset=0 if exact else 0.2),
        weights=weights and random_weights(graph, 2, weights == "per-edge"),
        state=randn(3, graph.edges, q, seed=1) / 2 if has_state else None,
        return_state=True,
    )
    assert theirs.iterations[:2].tolist() == [2, 1]
    assert_same_marginals(ours, theirs)


@pytest.mark.parametrize(("q", "early_stop"), [(1, True), (1, False), (4, True)])
def test_frames_that_the_floor_spoils_are_decoded_again_as_on_torch(q, early_stop):
    graph, channel = graph_of(IRREGULAR[:-1], "flooding"), randn(5, 9, q)
    bits = torch.tensor([1, 0, 0, 0, 0, 0, 0, 0, 0])
    wrong = (1.0 - 2 * bits)[:, None] if q == 1 else torch.eye(q)[bits] - 1
    channel[1] = 1e25 * wrong * (1 + channel[1].abs())  # huge everywhere
    channel[2] = 25 * wrong * (1 + bits[:, None] / 2)  # one position overrules both of its checks
    channel[3] = torch.where(bits[:, None] == 1, 50 * wrong, math.inf * wrong).nan_to_num(
        0, math.inf, -math.inf
    )
    state = torch.zeros(5, graph.edges, q)
    state[4, 0, 0] = 100
    arguments = graph, channel, Settings(2, early_stop)
    ours, theirs = both(pass_messages, *arguments, state=state, return_state=True, launches=2)
    assert (
        ours.needs_log_domain.tolist() == theirs.needs_log_domain.tolist() == [False, True, True, True, True]
    )
    assert_same_marginals(ours, theirs)
    assert_close(ours.posterior[1:], theirs.posterior[1:], atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize("q", [1, 4])
def test_max_log_ties_alike_at_any_scale(q):
    graph = graph_of(IRREGULAR, "flooding")
    channel = randn(1, 10, q).sign() * torch.tensor([1e-30, 0.7, 1e38])[:, None, None]
    ours, theirs = both(pass_messages, graph, channel, Settings(2, True, exact=False), return_state=True)
    assert_close(ours[:5], theirs[:5], atol=0, rtol=1e-6)


def test_several_tiles_and_the_bytes_of_sum_product(monkeypatch):
    monkeypatch.setattr(fused_tanner, "VALUES_PER_WARP", 32)
    graph = graph_of(IRREGULAR, "layered")  # where no tile reads a variable twice
    arguments = graph, randn(1, 10, 4), Settings(2, False)
    options = {
        "weights": random_weights(graph, 2, True),
        "reported": torch.tensor([8, 1]),
        "return_state": True,
    }
    assert_same_marginals(*both(pass_messages, *arguments, least_share=1, **options))


@pytest.mark.parametrize(
    ("sizes", "classes", "gain_symbols", "exact"),
    [((4, 4), 16, 1, True), ((16, 16), 16, 7, True), ((2, 2), 2, 7, False), ((8, 1), 8, 1, True)],
)
def test_pair_likelihoods(sizes, classes, gain_symbols, exact):
    shapes = (3, 7), (3, 2, gain_symbols), sizes[:1], sizes[1:]
    samples, gains, *points = (randn(*each, seed=i, dtype=torch.complex64) for i, each in enumerate(shapes))
    samples[1] *= 1e3
    variances = 0.1 + torch.rand(math.prod(sizes), generator=seeded())
    members = torch.randperm(math.prod(sizes), generator=seeded()).view(classes, -1)
    arguments = samples, gains.conj(), points, variances, members
    ours, theirs = both(demapping.pair_likelihoods, *arguments, exact=exact, least_share=0.95)
    assert_close(ours[::2], theirs[::2], atol=1e-4, rtol=1e-5)
    assert_close(ours[1], theirs[1], atol=10, rtol=1e-4)  # of distances near 1e7


@pytest.mark.parametrize(
    ("digits", "q", "has_priors", "exact"),
    [(4, 1, True, True), (4, 4, True, True), (2, 4, False, True), (3, 1, True, False)],
)
def test_digit_extrinsics(digits, q, has_priors, exact):
    beliefs = 5 * randn(3, 5, max(q, 2) ** digits)
    beliefs[0, 0, 1::2] = -math.inf
    priors = with_extremes(3 * randn(3, 5, digits, q, seed=1)) if has_priors else None
    if has_priors and q > 1:
        priors = priors - priors.amax(-1, keepdim=True)
    ours, theirs = both(demapping.digit_extrinsics, beliefs, q, priors, exact=exact, least_share=1)
    assert_close(ours, theirs, atol=1e-4, rtol=1e-5)


SMALL_RECEIVERS = [
    ("wuebben-fig2", "g-jcnc", 2, ["code.n=40", "curves.g-jcnc.code.n=20", "curves.g-jcnc.iterations=1"]),
    ("chen-fig4", "msp", 5, ["code.message_bits=2", "curves.msp.outer_iterations=2"]),
    # Two of its launches give the posteriors from which `converged` is judged.
    ("bhat-fig4", "joint", 5, ["code.message_bits=4", "curves.joint.iterations=1"]),
]


@pytest.mark.parametrize(("preset", "curve", "launches", "changes"), SMALL_RECEIVERS)
def test_whole_receivers(preset, curve, launches, changes):
    def receive(backend):
        setup = trial(preset, *changes, curve=curve, backend=backend)
        return setup.receiver(setup.link(1, 2.0, seeded()).observation).message

    assert_close(*both(receive, launches=launches), atol=1e-3, rtol=1e-3)


def test_what_the_kernels_do_not_cover_runs_on_torch():
    code, llr = torchtwr.regular_code(24), randn(2, 24)
    convolutional = torchtwr.ConvolutionalCode(["5", "7"], 10)
    cases = [
        lambda **b: torchtwr.LDPCDecoder(code, **b)(llr.double()).message,
        lambda **b: torchtwr.LDPCDecoder(code, **b)(llr[:0]).message,
        lambda **b: torchtwr.LDPCDecoder(code, **b)(llr, trace=True).trace,
        lambda **b: torchtwr.LDPCDecoder(code, check_rule=torch.tanh, **b)(llr).message,
        lambda **b: torchtwr.BCJRDecoder(convolutional, survivors=2, **b)(llr).message,
        lambda **b: torchtwr.ViterbiDecoder(convolutional, **b).best(llr, 3),
        lambda **b: torchtwr.LDPCDecoder(code, learn="scalar", **b)(llr).message,
    ]
    with recorded() as launches:
        for case in cases:
            assert_close(ours := case(backend="triton"), case(backend="torch"), atol=0, rtol=0)
    assert ours.requires_grad and not launches


@pytest.fixture
def gpu(monkeypatch):
    """CPU tensors count as a GPU's, on which no kernel has been checked yet."""
    monkeypatch.setattr(triton, "is_on_gpu", lambda tensor: True)
    monkeypatch.setattr(triton, "checks", {})
    monkeypatch.setattr(native.Kernel, "takes", lambda *_: False)


TWO_STATES = TrellisTables(shift_register(2, 1)), randn(3, 2, 1, 4)


def test_auto_checks_each_variant_once_and_leaves_the_seed_alone(gpu):
    seed = torch.get_rng_state()
    with recorded() as launches:
        for exact in (True, True, False):
            trellis.bcjr(*TWO_STATES, exact=exact)
    assert [each.arguments["steps"] == 2 for each in launches] == [False, True, True, False, True]
    assert [check.problem for check in triton.checks.values()] == [None, None]
    assert torch.equal(seed, torch.get_rng_state())


def test_every_kernel_passes_its_check(gpu):
    graph = graph_of(IRREGULAR[:2], "flooding")
    trellis.best_paths(*TWO_STATES)
    pass_messages(graph, randn(1, 6, 4), Settings(1, True), weights=random_weights(graph, 1, False))
    pass_messages(graph, randn(1, 6, 1), Settings(1, True, exact=False))
    torchtwr.PairDemapper(["qpsk", "qpsk"])(torchtwr.Observation(randn(1, 2), [1, 1j], 1e-6))
    demapping.digit_extrinsics(randn(1, 4), 1, randn(1, 2, 1))
    assert len(triton.checks) == 5 and all(check.difference < 1e-4 for check in triton.checks.values())


def assert_falls_back(problem, backend):
    expected = trellis.bcjr(*TWO_STATES, backend="torch")
    with recorded() as launches:
        with pytest.warns(UserWarning, match=f"bcjr .*{problem}.*The torch back end runs in its place"):
            assert_close(trellis.bcjr(*TWO_STATES, backend=backend), expected, atol=0, rtol=0)
        assert_close(trellis.bcjr(*TWO_STATES, backend=backend), expected, atol=0, rtol=0)  # and no warning
    assert len(launches) == 1


@pytest.mark.parametrize(("backend", "factor"), [("auto", 1.05), ("triton", math.nan)])
def test_a_kernel_that_computes_wrongly_gives_way_to_torch(gpu, monkeypatch, backend, factor):
    right = trellis_kernels.log_sum
    monkeypatch.setattr(trellis_kernels, "log_sum", lambda *arguments: right(*arguments) * factor)
    assert_falls_back("differs from the torch back end", backend)


def test_running_out_of_memory_is_no_failed_check(gpu, monkeypatch):
    def run(*arguments):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(trellis.BCJR, "implementations", [replace(fused_trellis.BCJR, run=run)])
    with pytest.raises(torch.OutOfMemoryError):
        trellis.bcjr(*TWO_STATES)
    assert not triton.checks
