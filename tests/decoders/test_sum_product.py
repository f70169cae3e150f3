import math

import numpy as np
import pytest
import torch
from decoders.ldpc_cases import CODE, SCHEDULES, decisions, decoder_for, label_words, noisy_beliefs
from hypothesis import given
from hypothesis import strategies as st
from support import marginals, randn, scores_of
from torch.testing import assert_close

from torchtwr import JointLDPCDecoder, LDPCCode, LDPCDecoder


@st.composite
def trees(draw, most_message_bits):
    """Each check hangs on one old variable and brings new ones, so the graph has no cycle."""
    rows, n = [], 1
    while len(rows) < 4 and (not rows or draw(st.booleans())):
        new = draw(st.integers(1, min(3, most_message_bits - (n - len(rows)) + 1)))
        rows.append([draw(st.integers(0, n - 1)), *range(n, n + new)])
        n += new
    matrix = np.array([[column in row for column in range(n)] for row in rows], int)
    return matrix[:, draw(st.permutations(range(n)))]


def probabilities(beliefs, q):
    return beliefs.sigmoid() if q == 1 else beliefs.softmax(-1)


@pytest.mark.parametrize("q", [2, 4, 8, 16, 64])
@given(data=st.data(), schedule=st.sampled_from(SCHEDULES), exact=st.booleans(), seed=st.integers(0, 999))
def test_trees_equal_enumeration(backend, q, data, schedule, exact, seed):
    matrix = data.draw(trees({2: 7, 4: 5, 8: 4, 16: 3, 64: 2}[q]))
    code, words = LDPCCode(matrix), label_words(matrix, q)
    beliefs = randn(3, code.n, q, seed=seed)
    expected = marginals(scores_of(beliefs, words), words, q, exact).float()
    options = {"schedule": schedule, "early_stop": False, "algorithm": "exact" if exact else "max-log"}

    out = JointLDPCDecoder(code, 6, backend=backend, **options)(beliefs)
    # The transform rounds small probabilities most.
    assert_close(out.posterior, expected, atol=1e-3, rtol=1e-4)
    assert_close(out.extrinsic, (expected - beliefs).log_softmax(-1), atol=1e-3, rtol=1e-4)
    assert torch.equal(out.message, out.posterior[:, code.message_positions])
    if q == 2:
        llr = beliefs[..., 0] - beliefs[..., 1]
        out = LDPCDecoder(code, 6, backend=backend, **options)(llr)
        assert_close(out.posterior, expected[..., 0] - expected[..., 1], atol=1e-3, rtol=0)
        assert_close(out.extrinsic, out.posterior - llr, atol=1e-4, rtol=0)


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_a_graph_with_cycles_follows_the_textbook_updates(backend, schedule):
    llr = randn(CODE.n).double() * 2
    rows = [row.nonzero()[0] for row in CODE.parity_checks.toarray()]
    messages, totals = [np.zeros(len(row)) for row in rows], llr.numpy().copy()
    for _ in range(3):
        heard = totals if schedule == "layered" else totals.copy()
        for row, message in zip(rows, messages, strict=True):
            halves = np.tanh((heard[row] - message) / 2)
            new = 2 * np.arctanh(halves.prod() / halves)
            totals[row] += new - message
            message[:] = new
    out = LDPCDecoder(CODE, 3, schedule=schedule, early_stop=False, backend=backend)(llr.float())
    assert_close(out.posterior, torch.tensor(totals).float(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(("q", "strength"), [(1, 2.2), (4, 3.5), (16, 5)])
def test_back_ends_agree_and_stop_each_frame_by_itself(backend, schedule, q, strength):
    beliefs, _ = noisy_beliefs(CODE, q, 37, strength)
    decoder = decoder_for(q, CODE, 8, schedule=schedule, backend=backend)
    out, exact = (
        decoder(beliefs),
        decoder_for(q, CODE, 8, schedule=schedule, backend="torch")(beliefs.double()),
    )
    assert len(out.iterations.unique()) > 2
    assert torch.equal(out.iterations, exact.iterations) and torch.equal(out.converged, exact.converged)
    assert_close(
        probabilities(out.posterior, q), probabilities(exact.posterior, q).float(), atol=2e-3, rtol=0
    )

    first = int(out.iterations.argmin())
    alone = decoder_for(
        q, CODE, int(out.iterations[first]), schedule=schedule, early_stop=False, backend=backend
    )
    assert_close(probabilities(alone(beliefs[first]).posterior, q), probabilities(out.posterior[first], q))


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("q", [1, 16])
def test_state_goes_on_in_either_back_end(backend, schedule, q):
    beliefs, _ = noisy_beliefs(CODE, q, 5, 1.5)
    options = {"schedule": schedule, "early_stop": False}
    state = decoder_for(q, CODE, 2, backend=backend, **options)(beliefs, return_state=True).state
    whole = decoder_for(q, CODE, 5, backend="torch", **options)(beliefs)
    for other in ("torch", backend):
        rest = decoder_for(q, CODE, 3, backend=other, **options)(beliefs, state)
        assert_close(rest.posterior, whole.posterior, atol=5e-3, rtol=0)


@pytest.mark.parametrize("q", [4, 16])
def test_the_xor_converges_where_the_users_cannot_be_told_apart(backend, q):
    beliefs, labels = noisy_beliefs(CODE, q, 6, 14)
    side = math.isqrt(q)
    swapped = beliefs.unflatten(-1, (side, side)).transpose(-1, -2).flatten(-2)
    beliefs = torch.logaddexp(beliefs, swapped)
    assert not JointLDPCDecoder(CODE, 3, backend=backend)(beliefs).converged.any()
    out = JointLDPCDecoder(CODE, 3, stop_on="xor", backend=backend)(beliefs)
    found = out.posterior.argmax(-1)
    assert out.converged.all() and torch.equal(
        (found ^ found // side) % side, (labels ^ labels // side) % side
    )


@pytest.mark.parametrize("q", [1, 4, 16])
def test_infinities_are_certainty_and_fill_erasures(backend, q):
    _, labels = noisy_beliefs(CODE, q, 4, 1)
    beliefs = (1 - 2 * labels) * math.inf if q == 1 else torch.eye(q)[labels].log()
    beliefs[:, ::5] = 0
    out = decoder_for(q, CODE, 30, backend=backend)(beliefs)
    assert torch.equal(decisions(out.posterior, q), labels) and out.converged.all()
    assert out.extrinsic.isfinite().all() and not out.posterior.isnan().any()


@pytest.mark.parametrize("algorithm", ["exact", "max-log"])
@pytest.mark.parametrize("size", [30, 1e4, 1e30])
@pytest.mark.parametrize("q", [1, 16])
def test_a_confident_non_codeword_stays_finite(backend, q, size, algorithm):
    beliefs = size * (randn(2, CODE.n).sign() if q == 1 else randn(2, CODE.n, q))
    iterations = 200 if q == 1 or backend == "native" else 8
    out = decoder_for(q, CODE, iterations, algorithm=algorithm, backend=backend)(beliefs)
    assert out.posterior.isfinite().all() and out.extrinsic.isfinite().all()


@pytest.mark.parametrize("degree", [4, 5, 6, 8, 9, 16, 40])
@pytest.mark.parametrize("q", [1, 4, 16])
def test_high_degrees_weigh_conflicting_messages_in_any_order(backend, q, degree):
    star = LDPCCode(np.hstack([np.ones((degree, 1)), np.eye(degree)]))
    votes = (torch.arange(degree + 1) > degree // 2).long()
    votes = torch.stack([votes, 1 - votes, torch.arange(degree + 1) % 2])
    votes[:, :2] = torch.tensor([[0, 0], [1, 1], [1, 1]])
    beliefs = 9.0 * (1 - 2 * votes) if q == 1 else 9 * torch.eye(q)[votes]
    beliefs[:, 0] /= 2  # no ties
    out = decoder_for(q, star, 2, early_stop=False, backend=backend)(beliefs)
    expected = beliefs.sum(1) if q == 1 else beliefs.sum(1).log_softmax(-1)
    assert_close(out.posterior[:, 0], expected, atol=0.1, rtol=0)
    assert torch.equal(decisions(out.posterior, q), decisions(expected, q)[:, None].expand(-1, degree + 1))


@pytest.mark.parametrize("batch", [(), (0,), (1,), (2, 0), (3, 2), (17,)])
@pytest.mark.parametrize("q", [1, 4])
def test_any_batch_shape_and_stride(backend, q, batch):
    shape = (*batch, CODE.n) + (() if q == 1 else (q,))
    beliefs = randn(*shape, 2)[..., 0]
    decoder = decoder_for(q, CODE, 2, backend=backend)
    out = decoder(beliefs)
    assert out.posterior.shape == shape and out.converged.shape == batch
    assert out.message.shape[: len(batch) + 1] == (*batch, CODE.k)
    assert torch.equal(out.posterior, decoder(beliefs.contiguous()).posterior)


def test_punctured_bits_are_erasures(backend):
    punctured = LDPCCode(CODE.parity_checks, punctured=[0, 7])
    llr = randn(3, CODE.n)
    llr[:, [0, 7]] = 0
    out = LDPCDecoder(punctured, backend=backend)(llr[:, punctured.sent_positions])
    whole = LDPCDecoder(CODE, backend=backend)(llr)
    assert torch.equal(out.posterior, whole.posterior[:, punctured.sent_positions])
    assert torch.equal(out.message, whole.posterior[:, punctured.message_positions])


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("q", [1, 4])
def test_gradients(q, schedule):
    code = LDPCCode([[1, 1, 1, 0, 1], [0, 1, 1, 1, 0], [1, 0, 0, 1, 1]])
    decoder = decoder_for(q, code, 2, schedule=schedule, early_stop=False)
    beliefs = randn(2, 5, q, dtype=torch.float64).squeeze(-1).requires_grad_()
    assert torch.autograd.gradcheck(lambda values: decoder(values).posterior, beliefs)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (
            lambda: LDPCDecoder(CODE)(torch.zeros(120).index_fill(0, torch.tensor(7), math.nan)),
            r"NaN at index \[7\]",
        ),
        (
            lambda: LDPCDecoder(CODE)(torch.zeros(120, dtype=torch.int64)),
            "floating-point tensor, but got torch.int64",
        ),
        (lambda: LDPCDecoder(CODE)([0.0] * 120), "torch.Tensor or a NumPy array, but got list"),
        (lambda: LDPCDecoder(CODE)(torch.zeros(2, 119)), r"\[..., 120\], but got \[2, 119\]"),
        (lambda: LDPCDecoder(CODE)(torch.zeros(120), torch.zeros(5)), "state must have shape"),
        (lambda: JointLDPCDecoder(CODE)(torch.zeros(120, 3)), "power of two"),
        (lambda: JointLDPCDecoder(CODE)(torch.full((120, 4), -math.inf)), "-inf for every label"),
        (lambda: JointLDPCDecoder(CODE)(torch.full((120, 4), math.inf)), r"\+inf"),
        (lambda: LDPCDecoder(CODE, schedule="serial"), "'flooding', 'layered', but got 'serial'"),
        (lambda: LDPCDecoder(CODE, iterations=0), "iterations"),
        (lambda: LDPCDecoder(CODE, backend="native")(torch.zeros(120).double()), "float32"),
        (lambda: LDPCDecoder(CODE, backend="native")(torch.zeros(120, requires_grad=True)), "no gradients"),
    ],
)
def test_bad_input_names_the_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
