"""A user's part cannot harm another series, nor itself on another thread."""

from types import SimpleNamespace

import pytest
import torch
from own_parts import CODE, Scaled, Turned, min_sum, small_link
from torch import nn

import torchtwr as twr

LINK = small_link(preamble=8)


def errors(receiver, link=LINK, **options):
    results = twr.simulate(link, {"mine": receiver}, [4], **{"frames": 128, "threads": 1} | options)
    return {row.curve: row.bit_errors for row in results}


def wiped(*tensors):
    for each in tensors:
        if each is not None:
            each.zero_()


class WipingDetector(Scaled):
    def forward(self, observation, prior=None):
        result = super().forward(observation)
        wiped(observation.samples, observation.gains, prior)
        return result


class WipingDemapper(twr.PairDemapper):
    def prepare(self, observation, members):
        result = super().prepare(observation, members)
        wiped(observation.samples)
        return result


class WipingDecoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = twr.LDPCDecoder(CODE)

    def forward(self, llr, state=None):
        result = self.inner(llr, state, return_state=True)
        wiped(llr, state)
        return SimpleNamespace(**vars(result) | {"posterior": None})


class WipingEstimator(twr.PilotEstimator):
    def forward(self, samples, prior=None, last=None):
        result = super().forward(samples)
        wiped(samples)
        return result


class WipingReceiver(twr.Receiver):
    def forward(self, observation, **wanted):
        result = super().forward(observation, **wanted)
        wiped(observation.samples, observation.gains)
        return result


def wiping_rule(incoming):
    result = min_sum(incoming)
    wiped(incoming)
    return result


def hooked():
    receiver = twr.Receiver(LINK, "xor", outer_iterations=2)
    receiver.detector.register_forward_hook(lambda _, inputs, __: wiped(inputs[0].samples))
    return receiver


def with_parts(kind=twr.Receiver, **parts):
    return lambda: kind(LINK, "xor", outer_iterations=2, **parts)


@pytest.mark.parametrize("count", ["codeword", "end-to-end"])
@pytest.mark.parametrize(
    ("build", "same"),
    [
        (with_parts(detector=WipingDetector()), {}),
        (with_parts(detector=WipingDemapper(LINK.constellations)), {}),
        (with_parts(decoder=WipingDecoder()), {}),
        (
            with_parts(estimator=WipingEstimator(LINK)),
            {"estimator": type("Harmless", (twr.PilotEstimator,), {})(LINK)},
        ),
        (with_parts(check_rule=wiping_rule), {"check_rule": min_sum}),
        (with_parts(WipingReceiver), {}),
        (hooked, {}),
    ],
)
def test_a_part_that_edits_its_input_changes_no_series(build, same, count):
    harmless = with_parts(**same)()
    plain = with_parts()()
    found = errors(build(), baselines={"plain": plain}, count=count)
    assert found["mine (plain)"] == errors(plain, count=count)["mine"] > 0
    assert found["mine"] == errors(harmless, count=count)["mine"]
    assert (
        errors(plain, baselines={"a": build(), "b": plain}, count=count)["mine (b)"] == found["mine (plain)"]
    )


def test_a_channel_that_edits_the_gains_of_the_broadcast_spoils_no_baseline():
    class Draining(Turned):
        def forward(self, symbols, gains, noise_variance, generator):
            heard = super().forward(symbols, gains.clone(), noise_variance, generator)
            if symbols.shape[1] == 1:
                wiped(gains)
            return heard

    link = small_link(channel=Draining())
    found = errors(twr.Receiver(link), link, baselines={"same": twr.Receiver(link)}, count="end-to-end")
    assert found["mine"] == found["mine (same)"]


class KeepsFirstPass(Scaled):
    def forward(self, observation, prior=None):
        if prior is None:
            self.kept = self.inner(observation)
        return self.kept


def test_state_reaches_no_other_thread_and_not_the_users_object():
    detector = KeepsFirstPass()
    receiver = twr.Receiver(LINK, detector=detector, outer_iterations=3, iterations=2, early_stop=False)
    found = errors(receiver, frames=8192, threads=3)
    assert found["mine"] == found["mine (unweighted)"]
    assert not hasattr(detector, "kept")


def test_a_part_that_two_series_share_runs_as_two():
    class FadesOut(nn.Module):
        calls = 0

        def forward(self, llr):
            self.calls += 1
            return SimpleNamespace(message=llr[..., CODE.message_positions] * (self.calls == 1))

    receiver = twr.Receiver(LINK, "xor", decoder=FadesOut())
    found = errors(receiver, baselines={"same": receiver})
    assert found["mine"] == found["mine (same)"]


class SoftWhileTraining(Scaled):
    softness = 0.2

    def train(self, mode=True):
        self.softness = 0.2 if mode else 1.0
        return super().train(mode)

    def forward(self, observation, prior=None):
        return self.softness * self.inner(observation)


def test_eval_is_called_and_each_mode_comes_back():
    receiver = twr.Receiver(LINK, detector=SoftWhileTraining())
    receiver.detector.inner.eval()
    found = errors(receiver)
    assert found["mine"] == found["mine (unweighted)"]
    assert receiver.detector.softness == 0.2
    assert receiver.detector.training and not receiver.detector.inner.training


@pytest.mark.parametrize("form", ["pair", "receiver", "keyword"])
def test_own_parts_decode_as_they_simulate(tmp_path, monkeypatch, form):
    class Both(SoftWhileTraining, WipingDetector):
        def forward(self, observation, prior=None):
            return self.softness * 0.7 * WipingDetector.forward(self, observation)

    monkeypatch.setattr("torchtwr.reports.writing.write_reports", lambda *_: None)
    link = small_link(channel=Turned())
    receiver = twr.Receiver(link, detector=Both())
    counted = errors(receiver, link, out=tmp_path, save_frames="all")["mine"]
    (folder,) = tmp_path.glob("frames/*/*")
    arguments = {
        "pair": ((link, receiver), {}),
        "receiver": (receiver, {}),
        "keyword": (link, {"receiver": receiver}),
    }
    first, keywords = arguments[form]
    decoded = twr.decode_samples(first, folder, **keywords)
    assert decoded.bit_errors.sum() == counted > 0
    assert not decoded.changed.any() and receiver.detector.training


def test_an_own_receiver_decodes_a_capture_of_an_experiment_or_a_link(tmp_path):
    experiment = twr.load_experiment("testbed", ["code.n=48", "modulation.preamble=32"])
    link, _ = twr.build_modules(experiment)
    detector = Scaled(twr.PairDemapper(link.constellations), 0.9)
    receiver = twr.Receiver(link, detector=detector, estimator=WipingEstimator(link))
    for name, source in {"experiment": experiment, "link": link}.items():
        sent = twr.write_waveforms(source, 2, tmp_path / name)
        a, b = (
            torch.from_file(str(path), size=path.stat().st_size // 8, dtype=torch.complex64)
            for path in sorted((tmp_path / name).glob("*-data"))
        )
        capture = (0.3 * a + 0.2j * b).numpy()
        assert (twr.decode_samples(source, capture, receiver=receiver).bits == sent).all()
    with pytest.raises(twr.InputError, match="built for a link with"):
        twr.decode_samples(experiment, capture, receiver=twr.Receiver(LINK))


def test_a_metric_runs_as_a_copy_in_eval_mode():
    class Mode(nn.Module):
        calls = 0

        def forward(self, frames, received):
            self.calls += 1
            return torch.full((len(frames.messages),), self.training)

    metric = Mode()
    (row,) = twr.simulate(LINK, twr.Receiver(LINK), [4], frames=16, metrics={"mode": metric})
    assert (row.mode, metric.calls, metric.training) == (0, 0, True)


def test_decoding_leaves_the_users_part_as_it_was():
    class Caching(Scaled):
        def forward(self, observation, prior=None):
            self.cache = observation.samples.abs()
            return super().forward(observation)

    receiver = twr.Receiver(LINK, detector=Caching())
    heard = LINK(3, 12.0).observation
    twr.decode_samples(receiver, heard.samples, gains=heard.gains, noise_variance=heard.noise_variance)
    assert not hasattr(receiver.detector, "cache")


def test_a_check_rule_may_reuse_its_result():
    scratch = {}

    def in_scratch(incoming):
        return scratch.setdefault(incoming.shape, torch.empty_like(incoming)).copy_(min_sum(incoming))

    usual, reusing = (
        errors(twr.Receiver(LINK, "xor", check_rule=rule, schedule="layered"))
        for rule in (min_sum, in_scratch)
    )
    assert usual == reusing


def test_a_channel_may_scale_its_gains_in_place():
    class Halving(twr.RayleighChannel):
        scale = staticmethod(torch.Tensor.mul)

        def forward(self, symbols, gains, noise_variance, generator):
            return super().forward(symbols, self.scale(gains, 0.5), noise_variance, generator)

    links = [small_link(channel=Halving()) for _ in range(2)]
    links[1].channel.scale = torch.Tensor.mul_
    usual, in_place = (errors(twr.Receiver(link), link, count="end-to-end") for link in links)
    assert usual == in_place
