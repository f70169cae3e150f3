"""LDPC decoding far beyond the floor of the fast rule, and min-sum's scale and offset."""

import math

import numpy as np
import pytest
import torch
from decoders.ldpc_cases import CODE, SCHEDULES, decisions, decoder_for, label_words, noisy_beliefs
from support import marginals, randn, scores_of
from torch.testing import assert_close

import torchtwr
from torchtwr import JointLDPCDecoder, LDPCCode, LDPCDecoder
from torchtwr._util.errors import InputError
from torchtwr._util.labels import LOG_ZERO
from torchtwr.decoders.beliefs import RequestedOutputs
from torchtwr.ops import native
from torchtwr.ops import sum_product as tanner

REGULAR = torchtwr.regular_code(96)
TREE = np.array([[1, 1, 1, 0, 0, 0], [0, 0, 1, 1, 0, 0], [0, 0, 1, 0, 1, 1]])
SIZES = torch.tensor([20, 50, 1e3, 1e6, 1e20, 1e30, 3e38])
each_rule = pytest.mark.parametrize("algorithm", ["exact", "max-log"])
each_schedule = pytest.mark.parametrize("schedule", SCHEDULES)


def hard(labels, q):
    return 1.0 - 2 * labels if q == 1 else torch.eye(q)[labels] - 1


def times(sizes, beliefs):
    return sizes.view(-1, *[1] * (beliefs.ndim - 1)) * beliefs


def one_wrong(code, q, sizes=SIZES):
    """A frame of hard decisions for each size, and the labels sent."""
    _, labels = noisy_beliefs(code, q, len(sizes), 1)
    heard = labels.clone()
    heard[:, 5] ^= 1
    return times(sizes, hard(heard, q)), labels


def as_labels(beliefs, q):
    return torch.stack([beliefs, torch.zeros_like(beliefs)], -1) if q == 1 else beliefs


@each_rule
@each_schedule
@pytest.mark.parametrize("q", [1, 2, 4, 16])
@pytest.mark.parametrize(
    "options",
    [{}, {"early_stop": False}, {"learn": "per-edge", "scale": 0.8}],
    ids=["plain", "on", "weighted"],
)
@torch.no_grad()
def test_one_wrong_position_is_corrected_at_any_scale(backend, q, schedule, algorithm, options):
    beliefs, labels = one_wrong(REGULAR, q)
    decoder = decoder_for(q, REGULAR, 3, schedule=schedule, algorithm=algorithm, backend=backend, **options)
    for values in [beliefs, beliefs.double() * 1e260][: 1 + (backend == "torch")]:
        out = decoder(values, return_state=True)
        assert torch.equal(decisions(out.posterior, q), labels) and out.converged.all()
        assert all(each.isfinite().all() for each in (out.posterior, out.extrinsic, out.state))


@each_rule
@pytest.mark.parametrize("q", [8, 32, 64, 128, 256])
def test_so_it_is_among_many_labels(backend, q, algorithm):
    code = torchtwr.euclidean_code(4)
    beliefs, labels = one_wrong(code, q, torch.tensor([100, 3e38]))
    out = JointLDPCDecoder(code, 1, algorithm=algorithm, backend=backend)(beliefs)
    assert torch.equal(out.posterior.argmax(-1), labels) and out.converged.all()


@each_rule
@each_schedule
@pytest.mark.parametrize("q", [1, 4, 8])
@pytest.mark.parametrize("size", [300, 1e6, 1e20, 1e37])
def test_trees_equal_enumeration_at_any_scale(backend, q, size, schedule, algorithm):
    code, words = LDPCCode(TREE), label_words(TREE, max(q, 2))
    beliefs = size * randn(12, code.n, q).squeeze(-1)
    beliefs[::2, 2] = 0
    scores = scores_of(as_labels(beliefs, q), words)
    expected = marginals(scores, words, max(q, 2), algorithm == "exact")
    options = {"schedule": schedule, "algorithm": algorithm, "early_stop": False, "backend": backend}
    found = decoder_for(q, code, 4, **options)(beliefs).posterior.double()
    expected = expected[..., 0] - expected[..., 1] if q == 1 else expected
    assert_close(found, expected, atol=1e-5 * size, rtol=0)


@pytest.mark.parametrize("backend", native.instruction_sets(), indirect=True)
@pytest.mark.parametrize(
    ("q", "strength", "algorithm"), [(1, 3, "max-log"), (4, 5, "max-log"), (16, 6, "exact")]
)
def test_totals_that_are_updated_in_place_do_not_drift(backend, q, strength, algorithm):
    """In the odd frames a third of the positions are all but known."""
    beliefs, labels = noisy_beliefs(CODE, q, 4, strength)
    beliefs[1::2, ::3] = 1e9 * hard(labels[1::2, ::3], q)
    options = {"schedule": "layered", "algorithm": algorithm, "early_stop": False}
    expected = decoder_for(q, CODE, 18, **options)(beliefs.double()).extrinsic
    found = decoder_for(q, CODE, 18, backend=backend, **options)(beliefs).extrinsic
    if algorithm == "exact":  # float32 does not resolve the labels near the floor
        found, expected = found.exp(), expected.exp()
    assert_close(found, expected.float(), rtol=1e-4, atol=1e-4)


@each_rule
@each_schedule
@pytest.mark.parametrize("q", [1, 4])
@pytest.mark.parametrize("size", [60, 1e4, -LOG_ZERO, 3e38, math.inf])
def test_ordinary_beliefs_stay_precise_beside_huge_ones(backend, q, size, schedule, algorithm):
    """The first two positions are huge, and overrule a confident third."""
    code, words = LDPCCode(TREE), label_words(TREE, max(q, 2))
    beliefs = randn(4, code.n, q).squeeze(-1)
    sure = hard(torch.tensor([1, 1, 1]), q)
    beliefs[:, :3] = torch.where(sure == 0, 0, times(torch.tensor([size, size, 40]), sure))
    capped = as_labels(beliefs.clamp(-1e4, 1e4), q)
    expected = marginals(scores_of(capped, words), words, max(q, 2), algorithm == "exact")
    options = {"schedule": schedule, "algorithm": algorithm, "early_stop": False, "backend": backend}
    found = decoder_for(q, code, 4, **options)(beliefs).posterior
    assert_close(as_labels(found, q)[:, 2:].softmax(-1), expected[:, 2:].exp().float(), atol=1e-4, rtol=0)


@each_rule
@each_schedule
@pytest.mark.parametrize("q", [1, 4])
def test_lesser_positions_outvote_a_wrong_one_that_floored_checks_cannot(backend, q, schedule, algorithm):
    _, labels = noisy_beliefs(REGULAR, q, 3, 1)
    beliefs = 28 * hard(labels, q)
    beliefs += randn(*beliefs.shape)
    beliefs[:, 5] = 70 * hard(labels[:, 5] ^ 1, q)
    beliefs[:, 40] = -LOG_ZERO * hard(labels[:, 40], q)
    beliefs[:, 60] = 0
    out = decoder_for(q, REGULAR, 4, schedule=schedule, algorithm=algorithm, backend=backend)(beliefs)
    assert torch.equal(decisions(out.posterior, q), labels) and out.converged.all()


@pytest.mark.parametrize("q", [4, 16])
def test_the_kernels_agree_with_torch_between_the_floor_and_max_log(backend, q):
    beliefs = times(torch.tensor([30.0, 50, 80, 200]), hard(noisy_beliefs(CODE, q, 4, 1)[1].roll(1, 1), q))
    beliefs += 3 * randn(*beliefs.shape)
    out = JointLDPCDecoder(CODE, 2, backend=backend)(beliefs)
    expected = JointLDPCDecoder(CODE, 2, backend="torch")(beliefs.double())
    assert_close(out.extrinsic, expected.extrinsic.float(), atol=2e-3, rtol=0)
    least = JointLDPCDecoder(CODE, 2, backend=backend)(beliefs, needs=RequestedOutputs(False, False, True))
    assert torch.equal(least.message, out.message)


@pytest.mark.parametrize(("q", "strength"), [(1, 1.5), (4, 2), (16, 3)])
def test_ordinary_frames_that_fail_are_decoded_only_once(monkeypatch, backend, q, strength):
    """Though they have known positions, and labels far below the floor."""
    beliefs, labels = noisy_beliefs(CODE, q, 16, strength)
    beliefs[:, :9] = -LOG_ZERO * hard(labels[:, :9], q)
    if q > 1:
        beliefs -= 100 * torch.eye(q)[labels ^ 1]
    calls, run = [], tanner.SUM_PRODUCT
    monkeypatch.setattr(tanner, "SUM_PRODUCT", lambda *arguments: calls.append(1) or run(*arguments))
    assert not decoder_for(q, CODE, 2, backend=backend)(beliefs).converged.all() and len(calls) == 1


@each_rule
@pytest.mark.parametrize("q", [4, 16])
def test_the_xor_is_corrected_where_the_users_cannot_be_told_apart(backend, q, algorithm):
    beliefs, labels = one_wrong(REGULAR, q)
    side = math.isqrt(q)
    beliefs = torch.maximum(beliefs, beliefs.unflatten(-1, (side, side)).transpose(-1, -2).flatten(-2))
    out = JointLDPCDecoder(REGULAR, 4, stop_on="xor", algorithm=algorithm, backend=backend)(beliefs)
    found = out.posterior.argmax(-1)
    assert out.converged.all()
    assert torch.equal((found ^ found // side) % side, (labels ^ labels // side) % side)


@each_rule
@pytest.mark.parametrize("scale", [1, 0.8])
@pytest.mark.parametrize("q", [1, 4])
def test_infinity_outvotes_the_largest_float_and_yields_to_nothing(backend, q, scale, algorithm):
    beliefs, labels = one_wrong(REGULAR, q, torch.ones(2))
    certain = torch.where(beliefs == 0, 0, beliefs * math.inf)
    mixed = certain.clone()
    mixed[:, 5] = 3e38 * beliefs[:, 5]
    decoder = decoder_for(q, REGULAR, 5, algorithm=algorithm, scale=scale, backend=backend)
    assert torch.equal(decisions(decoder(mixed).posterior, q), labels)
    out = decoder(certain)
    assert torch.equal(out.posterior, certain) and out.extrinsic.isfinite().all() and not out.converged.any()


@each_rule
@pytest.mark.parametrize("q", [1, 4])
def test_messages_that_grow_with_every_iteration_stay_finite(backend, q, algorithm):
    code = torchtwr.euclidean_code(4)
    beliefs, labels = one_wrong(code, q)
    out = decoder_for(q, code, 120, algorithm=algorithm, early_stop=False, backend=backend)(beliefs)
    assert torch.equal(decisions(out.posterior, q), labels) and out.posterior.isfinite().all()


@each_schedule
@pytest.mark.parametrize(("q", "strength"), [(1, 2), (4, 3.5), (16, 5)])
def test_min_sum_does_not_depend_on_the_scale(backend, q, strength, schedule):
    noisy, _ = noisy_beliefs(CODE, q, 8, strength)
    decoder = decoder_for(q, CODE, 4, schedule=schedule, algorithm="max-log", backend=backend)
    for beliefs, sizes in (
        (noisy, [2.0**-90, 1e-4, 49, 2.0**120]),
        (hard(decisions(noisy, q), q), [1e-25, 0.3, 127, 3e38]),
    ):
        expected, out = decoder(beliefs), decoder(torch.stack([size * beliefs for size in sizes]))
        assert (decisions(out.posterior, q) == decisions(expected.posterior, q)).all()
        assert (out.iterations == expected.iterations).all() and (out.converged == expected.converged).all()


@each_rule
@pytest.mark.parametrize("form", [True, "internal"])
@pytest.mark.parametrize("scale", [1, 0.9])
@pytest.mark.parametrize("q", [1, 4])
def test_a_state_keeps_the_range_and_frames_do_not_affect_each_other(backend, q, scale, form, algorithm):
    ordinary, _ = noisy_beliefs(REGULAR, q, 5, 1)
    beliefs = torch.cat([ordinary, one_wrong(REGULAR, q, SIZES[1:-1])[0]])[[0, 5, 6, 1, 2, 7, 8, 3, 9, 4]]
    options = {"algorithm": algorithm, "scale": scale, "early_stop": False}
    decoder, left = decoder_for(q, REGULAR, 1, backend=backend, **options), torch.tensor([8, 0, 1, 3, 5])
    # In the second call a frame that was ordinary becomes large.
    later = beliefs.clone()
    later[0] *= 1e3
    state = decoder(beliefs, return_state=form).state.index_select(0, left)
    out = decoder(later[left], decoder(later[left], state, return_state=form).state)

    reference = decoder_for(q, REGULAR, 1, backend="torch", **options)
    for found, frame in zip(out.posterior, left, strict=True):
        state = reference(beliefs[frame].double(), return_state=True).state
        expected = decoder_for(q, REGULAR, 2, backend="torch", **options)(later[frame].double(), state)
        assert_close(found.double(), expected.posterior, atol=1e-5 * found.abs().max().item(), rtol=1e-4)


@each_rule
@each_schedule
@pytest.mark.parametrize("learn", [None, "scalar"])
@pytest.mark.parametrize("q", [1, 4])
def test_gradients_stay_finite(q, learn, schedule, algorithm):
    # A weight's true gradient is as large as the beliefs, so near the largest float it has no room.
    beliefs, _ = one_wrong(REGULAR, q, SIZES[:-1] if learn else SIZES)
    beliefs[:, 7] = 0
    beliefs[:, 9] = torch.where(beliefs[:, 9] == 0, 0, beliefs[:, 9] * math.inf)
    beliefs[:, 20:30] = randn(*beliefs[:, 20:30].shape)
    decoder = decoder_for(q, REGULAR, 3, schedule=schedule, algorithm=algorithm, learn=learn)
    out = decoder(beliefs.requires_grad_(), trace=True)
    (out.posterior.sigmoid().sum() + out.trace.sigmoid().sum()).backward()
    assert all(each.grad.isfinite().all() for each in (beliefs, *decoder.parameters())) and beliefs.grad.any()


@pytest.mark.parametrize("q", [1, 4])
def test_gradients_without_the_floor_are_right(q):
    decoder = decoder_for(q, LDPCCode(TREE), 2, early_stop=False)
    beliefs = randn(6, q, dtype=torch.float64).squeeze(-1) + 50 * hard(torch.tensor([1, 0, 0, 0, 0, 0]), q)
    assert torch.autograd.gradcheck(lambda values: decoder(values).posterior, beliefs.requires_grad_())


@pytest.mark.parametrize("learn", [None, "scalar"])
@pytest.mark.parametrize(("algorithm", "offset"), [("exact", 0), ("max-log", 0), ("max-log", 0.4)])
@pytest.mark.parametrize("q", [1, 4, 16])
@torch.no_grad()
def test_offset_and_then_scale_change_each_message(backend, q, algorithm, offset, learn):
    code, beliefs = LDPCCode([[1, 1, 1, 1]]), 2 * randn(9, 4, q).squeeze(-1)
    plain = decoder_for(q, code, 1, algorithm=algorithm, backend="torch")(beliefs).extrinsic
    decoder = decoder_for(
        q, code, 1, algorithm=algorithm, scale=0.75, offset=offset, learn=learn, backend=backend
    )
    assert (decoder.scale, decoder.offset, len(decoder.state_dict())) == (0.75, offset, 3 if learn else 0)
    if learn:
        decoder.weights.edges.fill_(0.5)
    factor = 0.375 if learn else 0.75
    if q == 1:
        expected = factor * plain.sign() * (plain.abs() - offset).relu()
    else:
        expected = (-factor * (plain.amax(-1, keepdim=True) - plain - offset).relu()).log_softmax(-1)
    assert_close(decoder(beliefs).extrinsic, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *(({"scale": value}, "scale must be") for value in (0, -1, math.nan, math.inf, "1", True, None)),
        *(({"offset": value}, "offset must be") for value in (-0.1, math.nan, math.inf, "1")),
        ({"offset": 0.5}, "offset needs algorithm='max-log'"),
        ({"offset": 0.5, "algorithm": "max-log", "check_rule": torch.clone}, "no check_rule"),
    ],
)
def test_a_bad_scale_or_offset_names_the_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        LDPCDecoder(CODE, **options)
