import copy
import itertools
import math

import numpy as np
import pytest
import torch
from torch import nn

import torchtwr as twr
from torchtwr.ops import native
from torchtwr.ops.expectation import Alphabet, expect
from torchtwr.ops.smoothing import smooth_drifting_walk, smooth_walk

BACKENDS = ["torch", "native"] if native.kernels() else ["torch"]
CODE = twr.regular_code(240)
DRIFT = {"frequency_offset": 1e-3, "phase_noise_deg": 2}
AIDED = {"estimator": "code-aided", "outer_iterations": 4, "iterations": 5}


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def drifting(**options):
    channel = twr.FlatChannel((0, 360), **DRIFT)
    return twr.Link(
        CODE, "qpsk", channel, **{"codewords": "per-bit", "spin_deg": 45, "pilot_spacing": 32} | options
    )


def constant():
    return twr.Link(CODE, "qpsk", twr.FlatChannel(45), codewords="per-bit", preamble=8)


def wrong_frames(receiver, frames):
    with torch.no_grad():
        llr = receiver(
            twr.Observation(frames.observation.samples) if receiver.estimator else frames.observation
        )
    return int(
        ((llr.message[..., : frames.xor_message.shape[2]] < 0) != frames.xor_message).flatten(1).any(1).sum()
    )


def direct_solution(precision, information, step, drift_variance):
    """The posterior of (start, drift, steps) by inverting its precision matrix, mapped to the walk."""
    times = len(precision)
    basis = np.column_stack([np.ones(times), np.arange(times), np.tril(np.ones((times, times)), -1)[:, :-1]])
    basis = basis * np.sqrt([1, drift_variance, *[step] * (times - 1)])
    covariance = np.linalg.inv(np.diag([0, *[1] * times]) + basis.T @ (precision[:, None] * basis))
    mean = covariance @ basis.T @ information
    return basis @ mean, np.diag(basis @ covariance @ basis.T)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("times", [2, 3, 12, 37])
@pytest.mark.parametrize(("step", "drift_variance"), [(0.05, 0.01), (0, 0.01), (0.05, 0)])
def test_the_smoother_equals_the_direct_gaussian_solution(backend, times, step, drift_variance):
    precision = (1 + 5 * torch.rand(19, times, generator=seeded())) * (torch.arange(times) % 4 < 2)
    information = precision * torch.randn(19, times, generator=seeded(1))
    means, variances = smooth_drifting_walk(precision, information, step, drift_variance, backend)
    for row in (0, 18):
        given = precision[row].double().numpy(), information[row].double().numpy()
        for time in range(times):
            others = np.arange(times) != time
            mean, variance = direct_solution(given[0] * others, given[1] * others, step, drift_variance)
            assert means[row, time].item() == pytest.approx(mean[time], abs=2e-4)
            assert variances[row, time].item() == pytest.approx(variance[time], rel=2e-4)


def test_a_long_walk_stays_finite_and_the_back_ends_agree():
    precision = torch.full((3, 20_001), 6.0)
    information = precision * (0.01 * torch.arange(20_001) + torch.randn(3, 20_001, generator=seeded()))
    results = [smooth_drifting_walk(precision, information, 1e-3, 1e-4, backend) for backend in BACKENDS]
    for mean, _ in results:
        assert (mean - 0.01 * torch.arange(20_001)).std() < 0.2
        torch.testing.assert_close(mean, results[0][0], atol=2e-3, rtol=0)
    (mean,), _ = smooth_walk(precision.T, [information.T], torch.full((20_000, 1), 1e-3))
    assert mean.isfinite().all()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("symbols", "of_gains", "has_prior"), [(37, 37, True), (5, 1, False), (16, 1, True)])
def test_the_expectations_equal_enumeration(backend, symbols, of_gains, has_prior):
    def normal(*shape):
        return torch.randn(*shape, dtype=torch.complex64, generator=generator)

    generator = seeded()
    samples, gains, pairs, turns = (
        normal(3, symbols),
        normal(3, 2, of_gains),
        normal(2, 8),
        normal(symbols).sgn(),
    )
    variances, known = 0.5 + normal(3, of_gains).abs(), torch.zeros(symbols, 2)
    known[2], rows = torch.tensor([1.0, -1]), torch.arange(symbols) // 2
    prior = normal(3, symbols, 8).real.contiguous() if has_prior else None
    found = expect(samples, gains, variances, prior, Alphabet(pairs, turns, known, rows), backend)

    sent = torch.where(known.T[..., None] != 0, known.T[..., None], pairs[:, None])
    phases = torch.zeros(3, 2, symbols, requires_grad=True)
    signals = (gains * (1j * phases).exp() * torch.stack([turns**0, turns]))[..., None] * sent
    residuals = (samples[..., None] - signals.sum(1)).abs().square()
    logits = -residuals / variances[..., None] + (prior[:, rows] if has_prior else 0)
    chances = logits.softmax(2).detach()
    matches = signals * (samples[:, None, :, None] - signals.flip(1)).conj()
    expected = [
        torch.autograd.grad(logits.logsumexp(2).sum(), phases)[0],
        (matches * chances[:, None]).sum(3).mean(2),
        (signals.abs().square() * chances[:, None]).sum(3).mean(2),
        (residuals * chances).sum(2).mean(1),
    ]
    for ours, direct in zip(found, expected, strict=True):
        torch.testing.assert_close(ours, direct.detach(), atol=1e-4, rtol=1e-4)


def test_known_symbols_are_placed_orthogonal_and_charged():
    link = twr.Link(twr.regular_code(1008), "qpsk", codewords="per-bit", pilot_spacing=44, spin_deg=45)
    frames = link(2, 3.0, seeded())
    symbols = link.transmit(frames.messages)
    assert symbols.shape == (2, 2, 1058) == (2, 2, *frames.observation.samples.shape[1:])
    pairs = torch.stack([symbols[..., 0::44], symbols[..., 1::44]], -1)
    assert (pairs == torch.tensor([[1, 1], [1, -1]])[:, None]).all() and pairs.shape[2] == 25
    plain = twr.Link(twr.regular_code(1008), "qpsk", codewords="per-bit", spin_deg=45)
    assert torch.equal(link.pilots.data_of(symbols), plain.transmit(frames.messages))
    assert link.noise_variance(3) / plain.noise_variance(3) == pytest.approx(1058 / 1008)

    link = twr.Link(twr.regular_code(12), pilot_spacing=7, preamble=8)
    assert link.pilots.known_positions.tolist() == [*range(8), 8, 9, 15, 16, 22, 23, 26, 27]
    assert link.pilots.values[:, :8].tolist() == [[1, 1, 1, -1, 1, 1, -1, 1], [1, -1, 1, 1, 1, -1, -1, -1]]


def test_oscillators_follow_their_law_and_a_has_a_random_phase():
    gains = drifting()(2000, 10.0, seeded()).gains
    steps = (gains[..., 1:] * gains[..., :-1].conj()).angle()
    assert steps.std(2).mean().item() == pytest.approx(math.radians(2), rel=0.01)
    spread = (2 * math.pi * 1e-3) ** 2 / 3 + math.radians(2) ** 2 / steps.shape[2]
    assert steps.mean(2).square().mean().item() == pytest.approx(spread, rel=0.06)
    assert abs(torch.corrcoef(steps.mean(2).T)[0, 1]) < 0.08
    gains = constant()(2000, 10.0, seeded()).gains[..., 0]
    assert gains[:, 0].mean().abs() < 0.06
    torch.testing.assert_close((gains[:, 1] / gains[:, 0]).angle(), torch.full((2000,), math.pi / 4))


def test_least_squares_and_its_error_variance():
    link = constant()
    frames = link(1000, 8.0, seeded())
    estimate = twr.PilotEstimator(link)(frames.observation.samples)
    solved = np.linalg.lstsq(link.pilots.values.T.numpy(), frames.observation.samples[:, :8].T.numpy())[0]
    np.testing.assert_allclose(estimate.gains[..., 0].T, solved, atol=1e-5)
    assert estimate.error_variance.mean().item() == pytest.approx(frames.noise_variance / 8, rel=0.05)


@pytest.mark.parametrize("kind", [twr.PilotEstimator, twr.CodeAidedEstimator])
@pytest.mark.parametrize("db", [8.0, 25.0])
def test_a_track_is_as_good_as_it_says(kind, db):
    link = drifting()
    frames = link(200, db, seeded())
    estimate = kind(link)(frames.observation.samples)
    error = (estimate.gains - frames.gains).abs().square().mean().item()
    assert error == pytest.approx(estimate.error_variance.mean().item(), rel=0.5)
    assert estimate.magnitudes.mean().item() == pytest.approx(1, abs=0.03)
    assert db > 20 or estimate.noise_variance.mean().item() == pytest.approx(frames.noise_variance, rel=0.1)


@pytest.mark.parametrize(("link", "db"), [(drifting(), 6.0), (constant(), 5.5)])
def test_the_code_brings_the_pilots_nearer_to_the_genie(link, db):
    frames = link(400, db, seeded())
    genie, pilots = (
        wrong_frames(twr.Receiver(link, estimator=each, iterations=20), frames)
        for each in ("genie", "pilots")
    )
    assert genie <= wrong_frames(twr.Receiver(link, **AIDED), frames) < pilots / 2


@pytest.mark.parametrize("link", [drifting(), constant()])
def test_no_true_value_and_no_unit_reaches_the_estimator(link):
    heard, receiver = link(9, 7.0, seeded()).observation, twr.Receiver(link, **AIDED)
    with torch.no_grad():
        given, scaled = receiver(heard), receiver(twr.Observation(heard.samples * 2**-20))
        assert torch.equal(receiver(twr.Observation(heard.samples, [5, 7j], 99.0)).message, given.message)
        alone = receiver(twr.Observation(heard.samples[4:5]))
        assert receiver(twr.Observation(heard.samples * 0)).message.isfinite().all()
        assert receiver(twr.Observation(heard.samples[:0])).gains.shape == (0, 2)
    assert torch.equal(scaled.message < 0, given.message < 0)
    torch.testing.assert_close(scaled.gains * 2**20, given.gains, atol=1e-3, rtol=0)
    torch.testing.assert_close(alone.gains, given.gains[4:5], atol=1e-3, rtol=0)


@pytest.mark.parametrize("link", [drifting(), constant()])
def test_the_back_ends_agree_and_gradients_are_right(link):
    samples = link(3, 6.0, seeded()).observation.samples
    prior = torch.randn(3, 240, 16, generator=seeded())
    results = [twr.CodeAidedEstimator(link, backend=backend)(samples, prior) for backend in BACKENDS]
    for name, values in vars(results[0]).items():
        torch.testing.assert_close(getattr(results[-1], name), values, atol=1e-3, rtol=1e-3)

    def estimated(samples, prior):
        estimate = twr.CodeAidedEstimator(link, first_steps=2)(samples, prior)
        return estimate.gains, estimate.effective_noise_variance

    inputs = samples[:1].to(torch.complex128).requires_grad_(), prior[:1].double().requires_grad_()
    assert torch.autograd.gradcheck(estimated, inputs, fast_mode=True)
    assert twr.CodeAidedEstimator(link, first_steps=1).to("meta")(samples.to("meta")).gains.is_meta


@pytest.mark.parametrize(
    ("code", "modulation", "options", "receiver"),
    [
        (twr.ConvolutionalCode(["5", "7"], 100), "qpsk", {"interleave": True}, {"strategy": "xor"}),
        (twr.TurboCode(["5"], 64, feedback="7"), "bpsk", {"interleaver": "per-frame"}, {}),
        (twr.regular_code(242), "8psk", {}, {"strategy": "parallel"}),
        (CODE, "16qam", {"users": 1}, {}),
        (CODE, "qpsk", {}, {"detector": "neural"}),
        (CODE, "qpsk", {}, {"strategy": "successive", "estimator": "pilots"}),
    ],
)
@pytest.mark.parametrize("oscillators", [{}, {"frequency_offset": 2e-3, "phase_noise_deg": 0.3}])
def test_any_code_constellation_and_receiver(code, modulation, options, receiver, oscillators):
    channel = twr.FlatChannel(powers=(1, 0.05)[: options.get("users", 2)], **oscillators)
    link = twr.Link(code, modulation, channel, pilot_spacing=16, preamble=8, **options)
    receiver = twr.Receiver(link, **{"estimator": "code-aided", "outer_iterations": 3} | receiver)
    for count in ["message", "end-to-end"][: link.users]:
        (row,) = [
            row
            for row in twr.simulate(link, {"mine": receiver}, [30], frames=16, count=count)
            if row.curve == "mine"
        ]
        assert (row.frames, row.frame_errors) == (16, 0)


def test_block_fading_with_oscillators():
    channel = twr.RayleighChannel(fading="block", **DRIFT)
    link = twr.Link(CODE, "qpsk", channel, codewords="per-bit", spin_deg=45, pilot_spacing=16)
    frames = link(200, 20.0, seeded())
    assert frames.gains.abs().std(2).max() < 1e-5 < frames.gains.abs().std(0).min()
    assert wrong_frames(twr.Receiver(link, **AIDED), frames) <= wrong_frames(twr.Receiver(link), frames) + 6


class Shrinking(nn.Module):
    """Least squares times a learned factor."""

    def __init__(self, link, **wrong):
        super().__init__()
        self.inner, self.factor, self.wrong = twr.PilotEstimator(link), nn.Parameter(torch.tensor(0.5)), wrong

    def forward(self, samples, prior=None, last=None):
        found = self.inner(samples)
        return twr.Estimate(
            **{"gains": found.gains * self.factor, "noise_variance": found.noise_variance} | self.wrong
        )


def test_ones_own_estimator_is_trained_saved_and_swept_beside_ours(tmp_path):
    link = constant()
    receiver = twr.Receiver(link, estimator=Shrinking(link), outer_iterations=2, iterations=5)
    frames = link(8, 8.0, seeded())
    calls = []
    with receiver.estimator.register_forward_pre_hook(lambda _, arguments: calls.append(arguments)):
        llr = receiver.trace(frames.observation)[:, :, -1]
    assert calls[0][1:] == (None, None) and isinstance(calls[1][2], twr.Estimate)
    torch.testing.assert_close(calls[1][1].exp().sum(2), torch.ones(8, 240))
    nn.functional.binary_cross_entropy_with_logits(-llr, frames.xor_codeword.float()).backward()
    assert receiver.estimator.factor.grad < 0

    def swept(receiver):
        rows = twr.simulate(link, {"mine": receiver}, [9], frames=32)
        return {row.curve: row.frame_errors for row in rows}

    errors = swept(receiver)
    assert errors["mine"] > 5 and errors["mine (unweighted)"] == 0
    better = copy.deepcopy(receiver)
    better.estimator.factor.data.fill_(1)
    twr.save_weights(better, tmp_path / "weights.safetensors")
    assert swept(twr.load_weights(receiver, tmp_path / "weights.safetensors"))["mine"] <= 1


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (
            {"gains": torch.ones(2, 2, 240)},
            r"gains must have shape \[2, 2, 1\] or \[2, 2, 248\], but got \[2, 2, 240",
        ),
        ({"noise_variance": 0.1}, r"noise_variance must have shape \[2\], but got float"),
        ({"noise_variance": torch.zeros(2)}, "sum positive"),
        ({"error_variance": torch.full((2, 2, 1), math.nan)}, "error_variance must be finite"),
    ],
)
def test_a_wrong_estimate_is_named(wrong, message):
    link = constant()
    with pytest.raises(twr.InputError, match=f"Shrinking: .*{message}"):
        twr.Receiver(link, estimator=Shrinking(link, **wrong))(link(2, 5.0).observation)


def pilot_link(channel):
    return twr.Link(CODE, channel=channel, pilot_spacing=20)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: twr.Receiver(twr.Link(CODE), estimator="pilots"), "needs known symbols"),
        (lambda: twr.Receiver(constant(), estimator="pilot"), "'pilots'"),
        (lambda: twr.Receiver(constant(), estimator="code-aided"), "outer_iterations of 2 or more"),
        (lambda: twr.Receiver(constant(), "successive", **AIDED), "needs soft feedback"),
        (lambda: twr.Receiver(constant(), assumed_phase_noise_deg=1), "assumed_ keys need estimator"),
        (lambda: twr.Receiver(constant(), estimator=nn.Identity()), r"needs forward\(samples, prior"),
        (lambda: twr.Receiver(constant(), estimator=twr.PilotEstimator(drifting())), "built for a link with"),
        (lambda: twr.PilotEstimator(pilot_link(twr.RayleighChannel())), "tracks one gain per user"),
        (
            lambda: twr.PilotEstimator(pilot_link(twr.FlatChannel(estimation_error=0.1))),
            "makes its own errors",
        ),
        (lambda: twr.PilotEstimator(pilot_link(twr.FlatChannel(frequency_offset=0.03))), "spacing below 17"),
        (lambda: twr.PilotEstimator(constant())(torch.zeros(2, 240)), r"\[frames, 248\].*got \[2, 240\]"),
        (lambda: twr.Receiver(constant())(twr.Observation(torch.zeros(2, 240), [1, 1], 1.0)), "248 samples"),
        (
            lambda: twr.Receiver(constant())(twr.Observation(torch.zeros(2, 248))),
            "or the receiver an estimator",
        ),
        (lambda: pilot_link(twr.AsynchronousChannel()), "need a channel without memory"),
        (lambda: pilot_link(twr.OFDMChannel(phase_noise_deg=1)), "need a flat channel"),
        (lambda: twr.Link(CODE, preamble=7), "preamble.*multiple of 2"),
        (lambda: twr.Link(CODE, pilot_spacing=2), "pilot_spacing"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(build, message):
    with pytest.raises(twr.InputError, match=message):
        build()


def test_the_options_reach_the_fingerprint_and_the_estimator():
    links = [drifting(), drifting(pilot_spacing=30), drifting(preamble=8), drifting(pilot_spacing=None)]
    assert all(a.fingerprint != b.fingerprint for a, b in itertools.combinations(links, 2))
    assert all(link.fingerprint == link.seed_key for link in links)
    link, receiver = twr.build_modules(
        twr.load_experiment("pilots-drift", ["curves.pilots.assumed_phase_noise_deg=4"]), "pilots"
    )
    assert (link.pilots.symbols, receiver.estimator.phase_noise_deg, receiver.estimator.frequency_offset) == (
        1058,
        4,
        1e-3,
    )
    changed = twr.load_experiment(
        "testbed", ["modulation.type=bpsk", "channel.type=rayleigh", "channel.fading=block"]
    )
    assert (
        changed.modulation.preamble,
        changed.modulation.pilot_spacing,
        changed.channel.phase_noise_deg,
    ) == (64, 44, 2)
