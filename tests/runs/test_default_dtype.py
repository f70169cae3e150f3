"""torch.set_default_dtype(torch.float64) changes no frame, weight or count."""

import json
import warnings
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import torch
from support import randn, seeded
from torch import nn
from torch.testing import assert_close
from weighted_cases import CASES, modules

import torchtwr as twr
from torchtwr.measure.curve_runner import CurveRunner


@contextmanager
def float64_default():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def on(channel, **options):
    link = twr.Link(twr.regular_code(48), channel=channel, pilot_spacing=options.pop("pilot_spacing", None))
    return link, twr.Receiver(link, "xor", **options)


BUILDERS = {
    **{case: lambda case=case: modules(case) for case in CASES},
    "bursts": lambda: on(twr.FlatChannel(burst_share=0.1), noise_model="known"),
    "neural": lambda: on(twr.RayleighChannel(), detector="neural"),
    "ofdm": lambda: on(twr.OFDMChannel(estimation_error=0.01)),
    "pilots": lambda: on(twr.FlatChannel(90), pilot_spacing=8, estimator="pilots"),
    "tracking": lambda: on(
        twr.FlatChannel(90, frequency_offset=0.004),
        pilot_spacing=8,
        estimator="code-aided",
        outer_iterations=2,
    ),
}


@torch.no_grad()
def outcome(name):
    link, receiver = BUILDERS[name]()
    runner = CurveRunner(name, link, receiver)
    heard = link(8, 4.0, seeded()).observation
    return (runner.fingerprint, runner.settings), (heard.samples, receiver(heard).message)


@pytest.mark.parametrize("name", BUILDERS)
def test_keys_frames_and_llrs_are_those_of_float32(name):
    names, tensors = outcome(name)
    with float64_default(), warnings.catch_warnings(action="error"):
        found = outcome(name)
    assert found[0] == names
    assert_close(found[1], tensors, rtol=0, atol=0)


def test_simulate_counts_the_same():
    def counts():
        (row,) = twr.simulate(*on(twr.FlatChannel()), [3], frames=64, threads=1)
        return row.frames, row.bit_errors

    expected = counts()
    with float64_default(), warnings.catch_warnings(action="error"):
        assert counts() == expected


def test_float64_stays_float64_and_says_that_it_leaves_the_kernels():
    with float64_default():
        link, receiver = (each.double() for each in on(twr.FlatChannel()))
        with pytest.warns(UserWarning, match="default dtype is float64"):
            assert receiver(link(2, 3.0).observation).message.dtype == torch.float64
        with warnings.catch_warnings(action="error"):
            decoder = twr.LDPCDecoder(link.codes[0], backend="torch")
            assert decoder(randn(48, dtype=torch.float64)).message.dtype == torch.float64


def test_a_run_resumes_under_the_other_default(tmp_path):
    def counts(folder, frames):
        (row,) = twr.simulate(*on(twr.FlatChannel()), [3], tmp_path / folder, frames=frames, threads=1)
        return row.frames, row.bit_errors

    counts("resumed", 32)
    with float64_default(), warnings.catch_warnings(action="error"):
        resumed = counts("resumed", 64)
    assert resumed == counts("whole", 64)


def test_counts_of_the_releases_float64_frames_are_not_added_to(tmp_path):
    def run(frames):
        (row,) = twr.simulate(
            *on(twr.FlatChannel(), backend="torch"), [3], tmp_path, frames=frames, threads=1
        )
        return row.frames, row.bit_errors

    expected = run(64)
    path = tmp_path / "counts.jsonl"
    records = [json.loads(line) for line in path.read_text().splitlines()]
    for record in records:
        if record.get("type") == "block":
            record["errors"][1] += 17
    path.write_text("".join(json.dumps(each) + "\n" for each in records if each.get("type") != "probe"))
    with float64_default(), pytest.warns(UserWarning, match="drew its frames in float64"):
        assert run(64) == expected


def test_a_float64_layer_of_ones_own_gets_float64():
    class Decoder(nn.Linear):
        def forward(self, llr):
            return SimpleNamespace(message=super().forward(llr))

    with float64_default():
        rule = nn.Sequential(nn.Linear(4, 4), nn.Tanh())
        for options in ({"decoder": Decoder(48, 24)}, {"check_rule": rule, "early_stop": False}):
            link, receiver = on(twr.FlatChannel(), **options)
            assert receiver(link(4, 3.0).observation).message.isfinite().all()
