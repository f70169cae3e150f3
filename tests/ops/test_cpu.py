import warnings
from functools import partial

import numpy as np
import pytest
import torch
from support import randn
from torch.testing import assert_close

import torchtwr
from torchtwr.ops import native

CODE = torchtwr.regular_code(48)


def zeros(*shape, dtype=np.float32):
    return np.zeros(shape, dtype)


TRELLIS = {
    "next_state": np.array([[0, 1], [0, 1]]),
    "edge_kind": np.array([[0, 1], [2, 3]]),
    "kind_labels": np.array([[0, 0], [1, 1], [0, 1], [1, 0]]),
    "steps_to_end": np.array([0, 1]),
    "is_circular": False,
    "priors": zeros(3, 5, 2),
    "beliefs": zeros(3, 5, 1, 2),
    "survivors": 1,
}


def good_arguments():
    return {
        "affine": {"rows": zeros(3, 5, 2), "maps": zeros(3, 4, 3), "result": zeros(3, 5, 4)},
        "gaussian_metric": {"samples": zeros(3, 5, 2), "means": zeros(3, 4, 2), "result": zeros(3, 5, 4)},
        "correlate": {
            "signals": zeros(3, 5, 2),
            "weights": zeros(3, 4, 2),
            "lead": 3,
            "result": zeros(3, 6, 2),
        },
        "normalise": {"beliefs": zeros(3, 4), "result": zeros(3, 4)},
        "list_sums": {
            "paths": zeros(3, 4, 5, dtype=np.int32) + 1,
            "weights": zeros(3, 4),
            "edge_labels": np.array([[0, 1], [1, 0]]),
            "sums": zeros(3, 5, 2, 2),
        },
        "bcjr": TRELLIS
        | {"exact": True, "input_extrinsics": zeros(3, 5, 2), "output_extrinsics": zeros(3, 5, 1, 2)},
        "viterbi": TRELLIS | {"edges": zeros(3, 4, 5, dtype=np.int32), "scores": zeros(3, 4)},
        "pass_messages": {
            "check_start": np.array([0, 2, 4]),
            "edge_variable": np.array([0, 1, 1, 2]),
            "channel": zeros(3, 3, 4),
            "state": zeros(3, 4, 4),
            "state_rows": np.array([2, 0, 1]),
            "iterations": 2,
            "layered": False,
            "early_stop": True,
            "xor_only": True,
            "raw_state": False,
            "max_log": False,
            "offset": 0.0,
            "edge_weights": zeros(2, 4),
            "channel_weights": zeros(3, 3),
            "damping": zeros(2, 4),
            "reported": np.array([2, 0]),
            "posterior": zeros(3, 2, 4),
            "extrinsic": zeros(3, 3, 4),
            "new_state": zeros(3, 4, 4),
            "xor_llr": None,
            "iterations_run": zeros(3, dtype=np.int32),
            "converged": zeros(3, dtype=bool),
            "needs_log_domain": zeros(3, dtype=bool),
        },
        "pair_likelihoods": {
            "samples": zeros(3, 5, 2),
            "gains": zeros(3, 2, 5, 2),
            "points_a": zeros(2, 2),
            "points_b": zeros(2, 2),
            "precision": zeros(4),
            "offset": zeros(4),
            "members": np.array([[0, 3], [1, 2]]),
            "exact": True,
            "result": zeros(3, 5, 2),
        },
        "marginalise": {
            "beliefs": zeros(3, 4),
            "members": np.array([[0, 3], [1, 2]]),
            "exact": True,
            "result": zeros(3, 2),
        },
        "digit_extrinsics": {
            "beliefs": zeros(3, 8),
            "priors": zeros(3, 3, 2),
            "exact": True,
            "result": zeros(3, 3, 2),
        },
    }


@pytest.mark.parametrize("name", good_arguments())
def test_kernels_refuse_wrong_sizes_and_indices(kernels, name):
    function, good = getattr(kernels, name), good_arguments()[name] | {"threads": 2}
    function(**good)
    for key, value in good.items():
        if not isinstance(value, np.ndarray):
            continue
        wrong = [value[:0], np.concatenate([value, value]), value[None], "text"]
        if key == "edge_labels":  # more edges than the paths use do no harm
            del wrong[1]
        if value.dtype == np.int64 or key == "paths":
            wrong += [value + 1000, value - 1000, value + (np.iinfo(value.dtype).max - 9)]
        for bad in wrong:
            with pytest.raises((ValueError, TypeError)):
                function(**good | {key: bad})


@pytest.mark.parametrize("shape", [(2, 1, 2), (3, 2, 2), (3, 1, 3)])
def test_the_xor_llrs_must_have_their_shape(kernels, shape):
    good = good_arguments()["pass_messages"] | {"posterior": zeros(3, 0, 4), "threads": 1}
    kernels.pass_messages(**good | {"xor_llr": zeros(3, 1, 2)})
    with pytest.raises(ValueError, match="xor_llr"):
        kernels.pass_messages(**good | {"xor_llr": zeros(*shape)})


def test_threads_change_nothing(kernels):
    decoder, llr = torchtwr.LDPCDecoder(CODE, backend="native"), randn(100, 48) + 1
    alone = decoder(llr).posterior
    torch.set_num_threads(3)
    try:
        assert torch.equal(decoder(llr).posterior, alone)
    finally:
        torch.set_num_threads(1)


def test_without_kernels_torch_runs_and_says_so_once(monkeypatch):
    monkeypatch.setattr(native, "kernels", lambda: None)
    native._say_missing.cache_clear()
    llr = randn(2, 48)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        results = [torchtwr.LDPCDecoder(CODE)(llr).posterior for _ in range(2)]
    assert ["not built" in str(warning.message) for warning in said] == [True]
    assert torch.equal(results[1], torchtwr.LDPCDecoder(CODE, backend="torch")(llr).posterior)
    with pytest.raises(ValueError, match="not built"):
        torchtwr.LDPCDecoder(CODE, backend="native")(llr)


CONV = torchtwr.ConvolutionalCode(["23", "35"], 21)
TURBO = torchtwr.TurboCode(["5"], 19, feedback="7")
ODD = torchtwr.irregular_code(53, 0.4, {2: 0.5, 3: 0.3, 9: 0.2})
DECODERS = {
    "binary": (partial(torchtwr.LDPCDecoder, ODD, 2), (ODD.n,)),
    "min-sum": (partial(torchtwr.LDPCDecoder, ODD, 2, algorithm="max-log"), (ODD.n,)),
    "weighted": (partial(torchtwr.JointLDPCDecoder, ODD, 2, learn="per-edge"), (ODD.n, 4)),
    **{f"{q} labels": (partial(torchtwr.JointLDPCDecoder, ODD, 2), (ODD.n, q)) for q in (2, 8, 16, 32, 256)},
    "bcjr": (partial(torchtwr.BCJRDecoder, CONV), (CONV.n,)),
    "list": (partial(torchtwr.JointTrellisDecoder, CONV, algorithm="list", list_size=3), (CONV.n, 4)),
    "turbo": (partial(torchtwr.TurboDecoder, TURBO, TURBO, iterations=2), (TURBO.n, 4)),
}


@pytest.mark.parametrize(("build", "shape"), DECODERS.values(), ids=DECODERS)
@torch.no_grad()
def test_empty_odd_and_strided_batches_equal_rows_of_a_whole_one(backend, build, shape):
    decoder, beliefs = build(backend=backend), randn(*shape[::-1], 35).permute(*range(len(shape), -1, -1))
    whole = decoder(beliefs.contiguous())
    assert_close(
        whole.message[:2].exp(), build(backend="torch")(beliefs[:2]).message.exp(), rtol=1e-3, atol=1e-4
    )
    for rows in (slice(0), slice(34, 35), slice(3, 6), slice(1, 35, 2), slice(2, 35)):
        part = decoder(beliefs[rows])
        for field in ("posterior", "extrinsic", "message"):
            assert_close(getattr(part, field), getattr(whole, field)[rows])


def test_each_output_can_be_changed_in_place_under_autograd(kernels):
    out, weight = torchtwr.LDPCDecoder(CODE)(randn(3, 48)), torch.ones((), requires_grad=True)
    loss = (out.posterior * weight).sum()
    out.extrinsic.mul_(weight)
    loss.backward()
    assert_close(weight.grad, out.posterior.sum())
