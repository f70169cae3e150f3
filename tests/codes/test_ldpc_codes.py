import itertools
from collections import Counter

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.sparse.csgraph import shortest_path

from torchtwr._util.errors import InputError
from torchtwr.codes import ldpc_encoders
from torchtwr.codes.ldpc import LDPCCode
from torchtwr.codes.ldpc_constructions import irregular_code, regular_code
from torchtwr.codes.properties import describe_ldpc, girth

HAMMING = np.array([[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]])
DEGREES = {2: 0.48, 3: 0.34, 6: 0.18}


def all_words(length):
    return np.array(list(itertools.product([0, 1], repeat=length)))


def random_bits(*shape):
    return torch.randint(2, shape, dtype=torch.uint8, generator=torch.Generator().manual_seed(0))


def assert_encodes(code, frames=5):
    message = random_bits(frames, code.k)
    words = code.encode(message)
    assert torch.equal(words[:, code.message_positions], message)
    assert not np.any(code.parity_checks @ words.numpy().T % 2)


def has_four_cycles(code):
    return scipy.sparse.triu(code.parity_checks @ code.parity_checks.T, 1).max() > 1


@pytest.mark.parametrize("encoder", ["dense", "sparse"])
def test_encoder_gives_exactly_the_enumerated_code(encoder, monkeypatch):
    if encoder == "sparse":
        monkeypatch.setattr(ldpc_encoders, "_DENSE_COLUMNS", 0)
        monkeypatch.setattr(ldpc_encoders, "_BLOCK_ROWS", 2)
    rng = np.random.default_rng(0)
    for _ in range(300):
        matrix = rng.random((rng.integers(0, 10), rng.integers(1, 11))) < rng.uniform(0.1, 0.7)
        words = all_words(matrix.shape[1])
        codewords = words[~(words @ matrix.T % 2).any(axis=1)]
        if len(codewords) == 1:
            with pytest.raises(InputError, match="no message bits"):
                LDPCCode(matrix)
            continue
        code = LDPCCode(matrix)
        messages = all_words(code.k)
        encoded = code.encode(messages).numpy()
        assert sorted(encoded.tolist()) == codewords.tolist()
        assert np.array_equal(encoded[:, code.message_positions.numpy()], messages)
        # Pivots from the right leave the message where some codeword has its first one.
        leftmost = sorted(set(codewords[1:].argmax(axis=1).tolist()))
        if encoder == "dense" or leftmost == list(range(code.k)):
            assert code.message_positions.tolist() == leftmost


@pytest.mark.parametrize("frames", [1, 77, 3000])
def test_any_batch_size_encodes(frames):
    assert_encodes(regular_code(1008), frames)


def test_long_random_code_encodes():
    code = regular_code(9000, 4, 8)
    assert code.rank == 4499
    assert_encodes(code)


def test_long_staircase_code_keeps_the_message_first():
    checks = 32_400
    rows = np.random.default_rng(0).integers(checks, size=checks) + np.array([[0], [700], [9000]])
    left = scipy.sparse.coo_array(
        (np.ones(rows.size), (rows.ravel() % checks, np.tile(np.arange(checks), 3)))
    )
    staircase = scipy.sparse.eye_array(checks) + scipy.sparse.eye_array(checks, k=-1)
    code = LDPCCode(scipy.sparse.hstack([left, staircase]))
    assert code.message_positions.tolist() == list(range(checks))
    assert_encodes(code)


def test_a_gap_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(ldpc_encoders, "_DENSE_COLUMNS", 0)
    monkeypatch.setattr(ldpc_encoders, "_MAX_GAP", 1)
    with pytest.raises(InputError, match="too dense"):
        regular_code(500)


@pytest.mark.filterwarnings("ignore:Sparse")
def test_every_kind_of_array_gives_the_same_code():
    rows, columns = np.indices(HAMMING.shape).reshape(2, -1)[:, ::-1]
    stored_zeros = scipy.sparse.coo_array((HAMMING[rows, columns], (rows, columns)))
    tensor = torch.tensor(HAMMING)
    arrays = [HAMMING.tolist(), HAMMING > 0, stored_zeros, scipy.sparse.csc_matrix(HAMMING)]
    arrays += [tensor, tensor.half(), tensor.bfloat16(), tensor.to_sparse(), tensor.float().to_sparse_csr()]
    for array in arrays:
        code = LDPCCode(array)
        assert code.parity_checks.indices.tolist() == np.nonzero(HAMMING)[1].tolist()
        assert code.fingerprint == LDPCCode(HAMMING).fingerprint
    assert stored_zeros.nnz == HAMMING.size


def test_puncturing_drops_columns():
    whole, code = LDPCCode(HAMMING), LDPCCode(HAMMING, punctured=[5, 0])
    assert (code.n, code.k, code.variables, code.rate) == (5, 4, 7, 0.8)
    assert whole.sent_positions is None
    assert code.sent_positions.tolist() == [1, 2, 3, 4, 6]
    assert torch.equal(code.encode(all_words(4)), whole.encode(all_words(4))[:, [1, 2, 3, 4, 6]])
    assert code.fingerprint != whole.fingerprint


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int64, torch.bfloat16, torch.float64])
@pytest.mark.parametrize("batch", [(), (0,), (2, 0), (2, 3)])
def test_encode_keeps_dtype_and_leading_dimensions(dtype, batch):
    message = random_bits(*batch, 4)
    words = LDPCCode(HAMMING).encode(message.to(dtype))
    expected = torch.cat([message, message.long() @ torch.tensor(HAMMING[:, :4]).T % 2], dim=-1)
    assert words.dtype == dtype
    assert torch.equal(words.long(), expected)


def test_precision_and_device_moves_do_no_harm():
    code = regular_code(1400).half()
    with torch.autocast("cpu", torch.bfloat16):
        assert_encodes(code)
    assert not code.state_dict()
    words = code.to("meta").encode(torch.empty(3, code.k, device="meta"))
    assert words.is_meta
    assert words.shape == (3, 1400)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LDPCCode([[1, 2, 0]]), "row 0, column 1 holds 2"),
        (lambda: LDPCCode([[1, float("nan")]]), "holds nan"),
        (lambda: LDPCCode(scipy.sparse.coo_array(([1, 1], ([0, 0], [1, 1])))), "holds 2"),
        (lambda: LDPCCode([1, 1]), "shape"),
        (lambda: LDPCCode([[1, 1], [1]]), "equal lengths"),
        (lambda: LDPCCode("wimax.alist"), "zeros and ones"),
        (lambda: LDPCCode(HAMMING, punctured=[7]), "outside 0 to 6"),
        (lambda: LDPCCode(HAMMING, punctured=[1, 1]), "twice"),
        (lambda: LDPCCode(HAMMING, punctured=[True]), "indices"),
        (lambda: LDPCCode(HAMMING, punctured=range(7)), "nothing is sent"),
        (lambda: LDPCCode(HAMMING).encode([0, 1, 0]), r"\[\.\.\., 4\], got \[3\]"),
        (lambda: LDPCCode(HAMMING).encode([0, 1, 256, 0]), "got 256"),
        (lambda: LDPCCode(HAMMING).encode([0, 1, 0.5, 0]), "got 0.5"),
        (lambda: LDPCCode(HAMMING).encode(np.uint8([0, 1, 2, 0])), r"got 2 at \[2\]"),
        (lambda: regular_code(101), "100 or 102"),
        (lambda: regular_code(4), "cannot exceed n"),
        (lambda: regular_code(96, 6, 3), "must exceed"),
        (lambda: regular_code(96.5), "integer"),
        (lambda: regular_code(96, seed=-1), "seed"),
        (lambda: irregular_code(100, 1, DEGREES), "between 0 and 1"),
        (lambda: irregular_code(100, 0.001, DEGREES), "no message bits"),
        (lambda: irregular_code(100, 0.5, {2: 0.5, 3: 0.4}), "add up to 1"),
        (lambda: irregular_code(100, 0.5, {2: 0.5, 4: 0.5}), "even"),
        (lambda: irregular_code(100, 0.5, {51: 1}), "exceeds"),
        (lambda: irregular_code(6, 0.5, {3: 1}), "independent"),
    ],
)
def test_bad_input_is_refused_with_the_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("n", "variable_degree", "check_degree", "roomy"),
    [
        (1008, 3, 6, True),
        (30, 3, 6, True),
        (200, 4, 8, True),
        (20, 2, 4, True),
        (12, 3, 6, False),
        (6, 3, 6, False),
    ],
)
def test_regular_codes(n, variable_degree, check_degree, roomy):
    code = regular_code(n, variable_degree, check_degree)
    assert set(code.parity_checks.sum(axis=0)) == {variable_degree}
    assert set(code.parity_checks.sum(axis=1)) == {check_degree}
    assert has_four_cycles(code) != roomy


@pytest.mark.parametrize("n", [500, 1000])
def test_irregular_codes(n):
    code = irregular_code(n, 0.4, DEGREES)
    degrees = code.parity_checks.sum(axis=0).tolist()
    assert code.k == round(0.4 * n)
    assert degrees == sorted(degrees, reverse=True)
    assert Counter(degrees) == {degree: round(n * share) for degree, share in DEGREES.items()}
    assert np.ptp(code.parity_checks.sum(axis=1)) <= 1
    assert girth(code.parity_checks) >= 8
    assert_encodes(code)


def test_a_seed_names_one_code_for_good():
    """Stored counts depend on these."""
    assert regular_code(96).fingerprint[:16] == "99c4b7179d8a94c7"
    assert regular_code(9000).fingerprint[:16] == "10cad947e47e83bd"
    assert irregular_code(100, 0.4, DEGREES).fingerprint[:16] == "ed47b388b6392105"
    assert irregular_code(6000, 0.25, DEGREES).fingerprint[:16] == "9485761c8a98dd85"
    assert regular_code(96, seed=1).fingerprint != regular_code(96).fingerprint
    assert (
        irregular_code(100, 0.4, DEGREES, seed=1).fingerprint != irregular_code(100, 0.4, DEGREES).fingerprint
    )


def test_girth_is_the_shortest_detour_round_an_edge():
    rng = np.random.default_rng(0)
    seen = set()
    for _ in range(100):
        matrix = np.zeros((12, rng.integers(6, 13)))
        for column in matrix.T:
            column[rng.integers(12, size=2 + (rng.random() < 0.1))] = 1
        cycles = [np.inf]
        for row, column in zip(*np.nonzero(matrix), strict=True):
            graph = np.zeros((24, 24))
            graph[:12, 12 : 12 + matrix.shape[1]] = matrix
            graph[row, 12 + column] = 0
            distances = shortest_path(scipy.sparse.csr_array(graph), directed=False, indices=row)
            cycles.append(1 + distances[12 + column])
        assert (girth(scipy.sparse.csr_array(matrix)) or np.inf) == min(cycles)
        seen.add(min(cycles))
    assert seen >= {4, 6, 8, np.inf}


def test_description():
    assert list(describe_ldpc(LDPCCode(HAMMING)).items()) == [
        ("n", "7"),
        ("k", "4"),
        ("rank", "3"),
        ("rate", "0.5714"),
        ("checks", "3"),
        ("variable degrees", "3 of degree 1, 3 of degree 2, 1 of degree 3"),
        ("check degrees", "3 of degree 4"),
        ("girth", "4"),
    ]
    assert "cycle-free" in describe_ldpc(LDPCCode([[1, 1, 0], [0, 1, 1]]))["girth"]
