"""Counts are reused while a curve's output stays the same, whatever its parts are made of."""

import importlib
import json
import os
import random
import shutil
import sys
import threading
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from built_curves import own_detector
from first_blocks import SAMPLES, stored
from own_parts import CODE, Scaled, Turned, Wrapped, min_sum, small_link
from processes import skip_drawing
from torch import nn

import torchtwr as twr
from torchtwr.measure.agreement import disagreement
from torchtwr.measure.curve_runner import CurveRunner
from torchtwr.measure.probe import fixed_points

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LINK = small_link()
SETTINGS = SimpleNamespace(factor=1.0, iterations=10)


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    skip_drawing(monkeypatch)
    monkeypatch.setattr(SETTINGS, "factor", 1.0)
    monkeypatch.setattr(SETTINGS, "iterations", 10)


def run(receiver, out="run", link=LINK, **options):
    receivers = receiver if isinstance(receiver, dict) else {"mine": receiver}
    return twr.simulate(
        link, receivers, options.pop("db", [3]), out, **{"frames": 64, "threads": 2} | options
    )


def errors(results):
    return [(row.curve, row.frames, row.bit_errors) for row in results]


class Through(nn.Module):
    """The exact likelihoods through anything that can be called."""

    def __init__(self, function):
        super().__init__()
        self.exact = twr.PairDemapper(LINK.constellations)
        self.function = function

    def forward(self, observation, prior=None):
        return self.function(self.exact(observation))


def through(function):
    return twr.Receiver(LINK, "xor", detector=Through(function))


class Factor(nn.Module):
    def __init__(self, factor: float):
        super().__init__()
        self.factor = factor

    def forward(self, values):
        return self.factor * values


@torch.library.custom_op("torchtwr_tests::scaled", mutates_args=())
def scaled_by_operator(values: torch.Tensor) -> torch.Tensor:
    return SETTINGS.factor * values


def closure(factor):
    return lambda values: factor * values


def global_value(factor):
    SETTINGS.factor = factor
    return lambda values: SETTINGS.factor * values


def operator(factor):
    SETTINGS.factor = factor
    return lambda values: scaled_by_operator(values)


def table(factor):
    frame = pd.DataFrame({"factor": [factor]})
    return lambda values: frame["factor"][0] * values


def file(factor):
    Path("factor.txt").write_text(str(factor))
    return lambda values: float(Path("factor.txt").read_text()) * values


def environment(factor):
    os.environ["TORCHTWR_TEST_FACTOR"] = str(factor)
    return lambda values: float(os.environ["TORCHTWR_TEST_FACTOR"]) * values


def dithered(factor):
    def noise(values):
        return torch.rand_like(values) + random.random() + np.random.rand()

    return lambda values: factor * values * (1 + 1e-7 * noise(values).round()) + 0.1 * noise(values)


def scripted(factor):
    return torch.jit.script(Factor(factor))


def traced(factor):
    return torch.jit.trace(Factor(factor), torch.ones(1))


@pytest.mark.parametrize(
    "kind", [closure, global_value, operator, table, file, environment, dithered, scripted, traced, Factor]
)
def test_any_part_resumes_until_a_factor_of_097_moves_its_output(kind):
    first = run(through(kind(1.0)))
    assert run(through(kind(1.0))) == first  # the seconds too, so nothing was simulated
    with pytest.warns(
        UserWarning, match="'mine' starts afresh: .*(output has changed, at .* dB|factor changed)"
    ):
        second = run(through(kind(0.97)))
    assert len(stored(Path("run"), "block")) == 2
    assert run(through(kind(0.97))) == second
    assert run(through(kind(1.0))) == first


def test_the_counts_after_a_change_are_those_of_a_fresh_run_and_the_old_ones_stay_readable():
    first = run(through(closure(1.0)))
    with pytest.warns(UserWarning, match="has them as 'mine #1'"):
        second = run(through(closure(0.2)))
    assert errors(first) != errors(second) == errors(run(through(closure(0.2)), None))
    assert errors(twr.load_results("run")) == errors(second)
    old = ("mine #1", 64, first[0].bit_errors)
    assert errors(twr.load_results("run", superseded=True)) == [*errors(second), old]


def test_a_change_in_the_last_place_resumes_even_where_failing_frames_amplify_it():
    code = twr.regular_code(500)
    link = twr.Link(code, channel=twr.FlatChannel(phase_deg=45))

    def probed(factor):
        detector = Through(closure(factor))
        receiver = twr.Receiver(link, "xor", detector=detector, algorithm="max-log", iterations=200)
        return CurveRunner("a", link, receiver).probed(fixed_points(link))

    probe = probed(1.0)
    assert probe[fixed_points(link)[0]]["LLRs"].spread > 1e-3
    assert disagreement(probe, probed(1 + 2e-7)) is None
    assert "likelihoods differ" in disagreement(probe, probed(0.97))


@pytest.mark.parametrize("curve", ["g-jcnc", "s-scd"])
def test_the_back_ends_agree_on_the_probe(backend, curve):
    link, reference = twr.build_modules("quickstart", curve, backend="torch")
    probes = [
        CurveRunner("a", link, each).probed(fixed_points(link))
        for each in (reference, reference.replace(backend=backend))
    ]
    assert all(probes[0].values()) and disagreement(*probes) is None


def test_a_patched_class_of_ours_starts_afresh_and_the_built_in_key_stays(monkeypatch):
    first = run(twr.Receiver(LINK))
    prepare = twr.PairDemapper.prepare
    with monkeypatch.context() as patch:
        patch.setattr(twr.PairDemapper, "prepare", lambda *arguments: [0.97 * prepare(*arguments)[0]])
        with pytest.warns(UserWarning, match="output has changed"):
            assert run(twr.Receiver(LINK)).plan.curves[0].fingerprint != first.plan.curves[0].fingerprint
    assert run(twr.Receiver(LINK)) == first
    assert first.plan.curves[0].fingerprint == run(twr.Receiver(LINK), None).plan.curves[0].fingerprint


@pytest.mark.parametrize(
    "change",
    [
        lambda link, receiver: setattr(receiver.decoding.decoders[0], "iterations", 3),
        lambda link, receiver: setattr(receiver, "outer_iterations", 2),
        lambda link, receiver: setattr(receiver, "early_stop", False),
        lambda link, receiver: setattr(receiver.detector, "algorithm", "max-log"),
        lambda link, receiver: setattr(receiver, "detector", Scaled()),
        lambda link, receiver: receiver.detector.register_forward_hook(lambda *_: None),
        lambda link, receiver: receiver.register_forward_hook(lambda *_: None),
        lambda link, receiver: setattr(link.channel, "phase_deg", 90),
        lambda link, receiver: setattr(link, "channel", Turned()),
        lambda link, receiver: setattr(link.channel, "powers", (1, 9)),
        lambda link, receiver: link.channel.amplitudes.mul_(2),
        lambda link, receiver: link.constellations[1].parts.neg_(),
    ],
)
def test_our_modules_lose_their_key_once_they_are_changed(change):
    link = small_link()
    receiver = twr.Receiver(link)
    before = CurveRunner("a", link, receiver).fingerprint
    change(link, receiver)
    assert CurveRunner("a", link, receiver).fingerprint != before


def test_a_channel_of_ones_own_is_held_and_does_not_seed_the_frames():
    channel = Turned()
    link = small_link(channel=channel)
    before = link.fingerprint, link.seed_key
    channel.turn = 1j
    assert link(1, 3).gains[0, 1] == 1j
    assert link.fingerprint != before[0] and link.seed_key == before[1]


def test_a_declared_fingerprint_stands_for_the_attributes():
    def key(fingerprint, note):
        receiver = through(closure(1.0))
        receiver.detector.fingerprint = fingerprint
        receiver.detector.note = note
        return CurveRunner("a", LINK, receiver).fingerprint

    assert key("first", 1) == key("first", 2) != key("second", 1)
    assert key(None, 1) != key(None, 2)


SOURCE = """
from own_parts import Scaled
class Rare(Scaled):
    def forward(self, observation, prior=None):  # COMMENT
        is_huge = observation.samples.abs().amax(1)[:, None, None] > 100
        return super().forward(observation) * (1 + is_huge)
"""


def test_the_source_shows_an_edit_that_no_probed_frame_reaches_but_not_a_comment(monkeypatch):
    def receiver(source):
        Path("research.py").write_text(source)
        sys.modules.pop("research", None)
        importlib.invalidate_caches()
        return twr.Receiver(LINK, detector=importlib.import_module("research").Rare())

    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    first = run(receiver(SOURCE))
    assert run(receiver(SOURCE.replace("COMMENT", "Another one"))) == first
    with pytest.warns(UserWarning, match="receiver.detector.source changed"):
        run(receiver(SOURCE.replace("> 100", "> 1000")))


def test_a_change_that_shows_only_at_a_point_of_the_run_is_seen_and_other_points_may_fail():
    class ByNoise(Scaled):
        def forward(self, observation, prior=None):
            return {LINK.noise_variance(5): SETTINGS.factor}[observation.noise_variance] * self.inner(
                observation
            )

    first = run(twr.Receiver(LINK, detector=ByNoise()), db=[5])
    assert run(twr.Receiver(LINK, detector=ByNoise()), db=[5]) == first
    SETTINGS.factor = 0.9
    with pytest.warns(UserWarning, match="at 5 dB"):
        run(twr.Receiver(LINK, detector=ByNoise()), db=[5])


def test_more_iterations_behind_a_global_value_are_seen():
    class Iterating(nn.Module):
        def forward(self, llr):
            return SimpleNamespace(message=twr.LDPCDecoder(CODE, SETTINGS.iterations)(llr).message)

    run(twr.Receiver(LINK, "xor", decoder=Iterating()))
    SETTINGS.iterations = 20
    with pytest.warns(UserWarning, match="output has changed"):
        run(twr.Receiver(LINK, "xor", decoder=Iterating()))


def test_a_buffer_that_becomes_a_parameter_brings_a_baseline_on_all_frames():
    def receiver(learn):
        detector = Scaled(factor=0.8)
        if not learn:
            del detector.factor
            detector.register_buffer("factor", torch.tensor(0.8))
        return twr.Receiver(LINK, detector=detector)

    run(receiver(False), frames=48)
    with pytest.warns(UserWarning, match="series changed"):
        assert errors(run(receiver(True))) == errors(run(receiver(True), None))


@pytest.mark.parametrize("out", [None, "run"])
def test_closures_of_one_run_never_share_counts_and_each_finds_its_own_again(out):
    def receivers(names, factors):
        rules = [lambda incoming, factor=factor: factor * min_sum(incoming) for factor in factors]
        return {
            name: twr.Receiver(LINK, "xor", check_rule=rule) for name, rule in zip(names, rules, strict=True)
        }

    first = run(receivers("abc", [1.0, 0.3, 1.0]), out)
    assert len({curve.fingerprint for curve in first.plan.curves}) == 3
    assert first[0].bit_errors == first[2].bit_errors != first[1].bit_errors
    if out:
        again = run(receivers("cba", [1.0, 0.3, 1.0]), out)
        assert again.rows[::-1] == first.rows


def test_runs_pool_only_if_their_probes_agree():
    for seed, factors in enumerate(([1.0], [0.5, 1.0], [0.5])):
        for factor in factors:
            with pytest.warns(UserWarning) if len(factors) > 1 and factor == 1 else torch.no_grad():
                run(through(closure(factor)), f"run{seed}", seed=seed)
    assert [row.frames for row in twr.load_results("run0", "run1")] == [128]
    with pytest.warns(UserWarning, match="run2 is not pooled with that of run0: at .* differ"):
        apart = twr.load_results("run0", "run2")
    assert [(row.curve, row.frames) for row in apart] == [("mine [run0]", 64), ("mine [run2]", 64)]


def test_own_parts_that_the_release_stored_start_afresh_once_and_stay_readable():
    folder = shutil.copytree(SAMPLES / "run-own-v2", "old")
    old = twr.load_results(folder)
    link, receivers, _ = own_detector()
    with pytest.warns(UserWarning, match="starts afresh: release 0.2.0 .* once"):
        first = run(receivers, folder, link, db=[3, 5])
    assert run(receivers, folder, link, db=[3, 5]) == first
    kept = [row for row in twr.load_results(folder, superseded=True) if "#1" in row.curve]
    assert [(row.frames, row.bit_errors) for row in kept] == [
        (row.frames, row.bit_errors) for row in old if row.curve != "ours"
    ]


@pytest.mark.parametrize("scale", [0.8, 0.5])
def test_a_given_part_of_ours_keeps_the_releases_counts_if_it_repeats_them(scale):
    def receiver(scale):
        return twr.Receiver(LINK, "xor", decoder=twr.LDPCDecoder(CODE, algorithm="max-log", scale=scale))

    first = run(receiver(0.8))
    # As the release stored it: under another fingerprint, and without a probe.
    lines = (
        Path("run/counts.jsonl").read_text().replace(first.plan.curves[0].fingerprint, "0" * 64).splitlines()
    )
    kept = [line for line in lines if json.loads(line).get("type") != "probe"]
    Path("run/counts.jsonl").write_text("\n".join([*kept, ""]))
    if scale == 0.8:
        assert run(receiver(scale)) == first == run(receiver(scale))
    else:
        with pytest.warns(UserWarning, match="starts afresh"):
            assert errors(run(receiver(scale))) != errors(first)


def test_a_part_that_holds_odd_things_resumes():
    def receiver():
        detector = Through(nn.Identity())
        detector.things = [pd.DataFrame({"a": [1.0]}), object(), {1: {2.0}}, np.array([None]), Path("x")]
        detector.things.append(detector.things)
        detector.config = ModuleType("config")
        detector.recurrent = (
            nn.LSTM(1, 1).requires_grad_(False).apply(lambda part: [w.zero_() for w in part.parameters()])
        )
        detector.left_from_training = torch.ones(2, requires_grad=True) * 2
        return twr.Receiver(LINK, "xor", detector=detector, decoder=Wrapped(twr.LDPCDecoder(CODE)))

    assert run(receiver()) == run(receiver())


def test_a_part_that_cannot_be_copied_takes_one_thread_and_resumes():
    def receiver():
        built = through(lambda values: threads.add(threading.current_thread().name) or values)
        built.detector.lock = threading.Lock()
        return built

    threads = set()
    with pytest.warns(UserWarning, match="cannot be copied .*lock.* one thread"):
        first = run(receiver(), frames=4096)
    assert threads == {"MainThread", "torchtwr-0"}
    run(receiver(), frames=4096, threads=1)
    assert len(stored(Path("run"), "block")) == 4
    assert errors(first) == errors(run(through(closure(1.0)), None, frames=4096))


class ByPoint(Scaled):
    def forward(self, observation, prior=None):
        is_changed = observation.noise_variance == LINK.noise_variance(SETTINGS.db)
        return (SETTINGS.factor if is_changed else 1) * self.inner(observation)


@pytest.mark.parametrize(
    "later", [{"db": [1, 2, 3, 4, 5, 6, 7]}, {"db": [2], "target": {"fer": 0.2}}], ids=str
)
def test_a_change_at_any_one_point_is_seen_whenever_that_was_added(later, monkeypatch):
    monkeypatch.setattr(SETTINGS, "db", 99, raising=False)
    receiver = twr.Receiver(LINK, detector=ByPoint())
    run(receiver, db=[1])
    results = run(receiver, **later)
    assert run(receiver, **later) == results
    SETTINGS.db, SETTINGS.factor = sorted({row.db for row in results})[-2], 0.9
    with pytest.warns(UserWarning, match=f"at {SETTINGS.db:g} dB"):
        run(receiver, db=[1])


def test_a_change_to_the_broadcast_alone_is_seen():
    class NoisyDownlink(twr.FlatChannel):
        def forward(self, symbols, gains, noise_variance, generator):
            factor = SETTINGS.factor if symbols.shape[1] == 1 else 1
            return super().forward(symbols, gains, factor * noise_variance, generator)

    link = small_link(channel=NoisyDownlink(45))
    first = run(twr.Receiver(link), link=link, count="end-to-end")
    assert run(twr.Receiver(link), link=link, count="end-to-end") == first
    SETTINGS.factor = 1.03
    with pytest.warns(UserWarning, match="at A differ"):
        run(twr.Receiver(link), link=link, count="end-to-end")


def test_the_attributes_of_a_callable_metric_are_in_the_key():
    class Beyond:
        def __init__(self, limit):
            self.limit = limit

        def __call__(self, frames, received):
            return received.message.abs().amax((1, 2)) > self.limit

    first = run(twr.Receiver(LINK), metrics={"m": Beyond(1e5)})
    assert run(twr.Receiver(LINK), metrics={"m": Beyond(1e5)}) == first
    with pytest.warns(UserWarning, match="metric m changed"):
        run(twr.Receiver(LINK), metrics={"m": Beyond(1e6)})


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "fixed",
    [
        lambda module: torch.jit.freeze(torch.jit.script(module.eval())),
        lambda module: torch.export.export(
            module, (torch.ones(2, 48, 4),), dynamic_shapes=({0: torch.export.Dim.AUTO},)
        ).module(),
    ],
    ids=["frozen", "exported"],
)
def test_a_module_whose_mode_is_fixed_runs_and_resumes(fixed):
    first = run(through(fixed(Factor(0.5))))
    assert errors(first) == errors(run(through(Factor(0.5)), None))
    assert run(through(fixed(Factor(0.5)))) == first
