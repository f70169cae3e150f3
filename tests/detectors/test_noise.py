"""Noise in bursts, its detectors, and spin."""

import math

import pytest
import torch
from own_parts import Scaled, small_link
from support import all_words, errors, experiment, fer, marginals, randn, scores_of, seeded, trial
from torch.testing import assert_close

import torchtwr as twr
from torchtwr.channels.bursts import Bursts
from torchtwr.detectors.noise import BurstDetector

BURSTS = {"burst_share": 0.1, "burst_length": 20, "burst_power_db": 10}


@pytest.mark.parametrize(("length", "mean_length"), [(20, 20), (1, 1 / 0.9)])
def test_bursts_have_their_share_length_and_power(length, mean_length):
    channel = twr.FlatChannel(**BURSTS | {"burst_length": length})
    states = Bursts.of(channel.settings).states(4000, 250, seeded(), torch.device("cpu"))
    assert states.float().mean(0)[[0, 249]].tolist() == pytest.approx([0.1, 0.1], abs=0.015)
    ended = (states[:, :-1] & ~states[:, 1:]).sum()
    assert (states[:, :-1].sum() / ended).item() == pytest.approx(mean_length, rel=0.04)
    assert channel.noise(4000, 250, seeded(), 2.0).abs().square().mean() == pytest.approx(
        2 * (0.9 + 1), rel=0.02
    )


@pytest.mark.parametrize("exact", [True, False])
def test_the_known_law_equals_enumeration_over_pairs_and_states(backend, exact):
    share, leave, power, n0 = 0.3, 1 / 3, 10**0.8, 0.4
    settings = twr.FlatChannel(burst_share=share, burst_length=3, burst_power_db=8).settings
    heard, prior = (
        twr.Observation(2 * randn(3, 4, dtype=torch.complex64), [1, 0.7j], n0),
        randn(3, 4, 4, seed=1),
    )
    enter = leave * share / (1 - share)
    transitions = torch.tensor([[1 - enter, enter], [leave, 1 - leave]]).log()
    paths = all_words(8, 4)
    pairs, states = paths % 4, paths // 4
    variances = n0 * power**states
    sums = (1 - 2 * (pairs % 2)) + 0.7j * (1 - 2 * (pairs // 2))
    scores = -((heard.samples[:, None] - sums).abs().square() / variances + variances.log()).sum(-1)
    scores += (
        transitions[states[:, :-1], states[:, 1:]].sum(1)
        + torch.tensor([1 - share, share]).log()[states[:, 0]]
    )
    detector = BurstDetector(
        ["bpsk"] * 2, Bursts.of(settings), algorithm="exact" if exact else "max-log", backend=backend
    )
    found = (detector(heard, prior) + prior).log_softmax(-1)
    if exact:
        assert_close(found, marginals(scores + scores_of(prior, pairs), pairs, 4).float(), atol=1e-4, rtol=0)
    else:
        assert torch.equal(found.argmax(-1), pairs[(scores + scores_of(prior, pairs)).argmax(1)])


@pytest.mark.parametrize(("model", "expected"), [("capped", [-4, -5, -5, -5]), ("clipped", [0, -5, -5, -5])])
def test_caps_follow_their_formulas(model, expected):
    receiver = twr.Receiver(small_link(), noise_model=model, noise_scale=2, noise_cap=5)
    assert receiver.detector(twr.Observation([[4.0]], [1, 1], 0.5))[0, 0].tolist() == expected


def test_each_answer_to_bursts_beats_the_one_before():
    link = twr.Link(twr.regular_code(252), "qpsk", twr.FlatChannel(45, **BURSTS), codewords="per-bit")
    receivers = {model: twr.Receiver(link, noise_model=model) for model in ("gaussian", "capped", "known")}
    gaussian, capped, known = twr.simulate(link, receivers, 7, frames=256)
    assert gaussian.frame_errors > 1.2 * capped.frame_errors > 2 * known.frame_errors


@pytest.mark.parametrize("users", [1, 2])
@pytest.mark.parametrize("modulation", ["bpsk", "16qam"])
def test_the_fresh_network_is_the_exact_demapper_and_draws_no_global_numbers(modulation, users):
    link = small_link(modulation, twr.RayleighChannel(estimation_error=0.02), users=users)
    heard, state = link(5, 12, seeded()).observation, torch.get_rng_state()
    neural, exact = (twr.Receiver(link, "xor", detector=each) for each in ("neural", None))
    assert_close(neural.detect(heard), exact.detect(heard), atol=1e-3, rtol=1e-3)
    assert torch.equal(torch.get_rng_state(), state)


def test_the_shipped_network_lies_between_the_tuned_detector_and_the_known_law(kernels):
    outcome = trial("learned-bursts", backend="native").run(5.5, 0)
    wrong = {name: each.count_nonzero() for name, each in outcome.stages.items()}
    assert list(wrong) == ["unweighted", "tuned", "known"] and list(outcome.timings) == ["", *wrong]
    assert wrong["known"] <= outcome.bit_errors.count_nonzero() < wrong["tuned"] / 2 < wrong["unweighted"] / 2


def test_spin_turns_the_symbols_of_b_and_the_receiver_undoes_it():
    link, plain = small_link("qpsk", spin_deg=30), small_link("qpsk")
    messages = plain(4, 0, seeded()).messages
    symbols, turns = link.transmit(messages), torch.exp(1j * math.pi / 6 * torch.arange(24))
    assert_close(symbols, plain.transmit(messages) * torch.stack([turns**0, turns]))
    for detector in (None, Scaled(twr.PairDemapper(link.constellations))):
        llr = twr.Receiver(link, detector=detector)(twr.Observation(symbols.sum(1), [1, 1], 0.02)).message
        assert torch.equal(llr < 0, messages[:, 0] != messages[:, 1])
    assert twr.simulate(link, twr.Receiver(link), 15, frames=32, count="end-to-end")[0].bit_errors == 0


def test_spin_removes_the_floor_where_an_independent_simulation_has_it():
    assert fer(trial("unknown-phase", curve="g-jcnc"), 12, 512) > 0.05
    assert not errors(trial("unknown-phase", curve="g-jcnc-spin"), 12, 512).any()
    for curve, db in (("g-jcnc-spin", 4.7), ("jcnc", 9.5), ("jcnc-spin", 7.3)):
        assert 0.003 < fer(trial("unknown-phase", curve=curve), db, 2048) < 0.03


@pytest.mark.parametrize(
    ("preset", "change", "cause"),
    [
        ("wu-fig3", "channel.burst_share=0.1", "white noise"),
        ("bhat-fig7", "modulation.spin_deg=45", "without memory"),
        ("bhat-fig7", "curves.mmse.noise_model=capped", "without memory"),
        ("bhat-fig7", "curves.mmse.detector=neural", "without memory"),
        ("quickstart", "curves.jcnc.noise_cap=3", "need noise_model"),
        ("bhat-fig5", "channel.burst_share=0.1", "not computed with bursts"),
        ("bhat-fig5", "modulation.spin_deg=45", "not computed with spin"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, preset, change, cause):
    with pytest.raises(twr.InputError, match=cause):
        twr.run_experiment(experiment(preset, change), tmp_path, frames=1)
