import binascii

import numpy as np
import pytest
import torch
from support import all_words, errors, fer, marginals, randn, random_bits, scores_of, seeded, trial
from torch.testing import assert_close

from torchtwr import euclidean_code, regular_code
from torchtwr._util.errors import InputError
from torchtwr.channels.asynchronous import AsynchronousChannel
from torchtwr.channels.observation import Observation
from torchtwr.codes.crc import CRC16
from torchtwr.codes.cyclic import is_cyclic
from torchtwr.detectors.demapper import PairDemapper
from torchtwr.detectors.ungerboeck import UngerboeckDetector
from torchtwr.modulation.constellations import Constellation
from torchtwr.receivers.offsets import resolve

BPSK = [Constellation("bpsk")] * 2
OWN = [0.2, 0.7, 1, 0.6, -0.1, -0.3, 0.1]
PULSES = {
    "rectangular": {},
    "rrc": {"pulse": "rrc", "rolloff": 0.35},
    "own": {"pulse": OWN, "samples_per_symbol": 4},
}
SMALL = ["code.order=16", "code.stride=1"]


def symbols_of(pairs, points):
    return torch.stack([points[pairs % len(points)], points[pairs // len(points)]], 1)


def observe(channel, pairs, points, n0):
    generator = seeded()
    return channel(symbols_of(pairs, points), channel.gains(len(pairs), 0, generator), n0, generator)


def waveform(name, t):
    """The pulse itself, from its textbook formula."""
    if name == "rrc":
        b = 0.35
        return (np.sin(np.pi * t * (1 - b)) + 4 * b * t * np.cos(np.pi * t * (1 + b))) / (
            np.pi * t * (1 - (4 * b * t) ** 2)
        )
    samples, rate = (OWN, 4) if name == "own" else ([1], 1)
    return np.where(
        (t > 0) & (t < len(samples) / rate), np.take(samples, np.floor(t * rate).astype(int), mode="clip"), 0
    )


def oversampled_pulses(name, offset, symbols):
    """Unit-energy pulses of A and B on a grid of 20 points a symbol: [2, symbols, points]."""
    t = (np.arange(-1200, 1200) + 0.5) / 20
    pulses = np.array(
        [[waveform(name, t - k - delay) for k in range(symbols)] for delay in (0, offset)], float
    )
    return torch.tensor(pulses / np.linalg.norm(pulses, axis=-1, keepdims=True), dtype=torch.complex128)


@pytest.mark.parametrize("name", PULSES)
@pytest.mark.parametrize("offset", [0, 0.3])
def test_signal_and_noise_equal_those_of_an_oversampled_waveform(name, offset):
    channel = AsynchronousChannel(**PULSES[name], symbol_offset=offset, powers=(1, 0.5), phase_deg=(40, 40))
    pulses, points = oversampled_pulses(name, offset, 6).flatten(0, 1), Constellation("qpsk").points
    pairs = torch.randint(16, (4, 6), generator=seeded())
    heard = observe(channel, pairs, points, 1e-14)
    on_air = (symbols_of(pairs, points) * heard.gains).flatten(1).cdouble() @ pulses
    assert_close(heard.samples.flatten(1).cdouble(), on_air @ pulses.T, atol=1e-4, rtol=0)

    noise = (
        observe(channel, torch.zeros(8000, 6, dtype=torch.int64), 0 * points, 2).samples.flatten(1).cdouble()
    )
    assert_close(noise.T @ noise.conj() / 8000, 2 * pulses @ pulses.T, atol=0.08, rtol=0)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(
    ("name", "kind", "length", "memory"),
    [
        ("rectangular", "bpsk", 6, None),
        ("rectangular", "qpsk", 3, None),
        ("rrc", "bpsk", 4, 3),
        ("own", "qpsk", 3, 2),
    ],
)
def test_the_detector_equals_enumeration_in_the_whitened_model(backend, name, kind, length, memory, exact):
    constellation, channel = (
        Constellation(kind),
        AsynchronousChannel(**PULSES[name], symbol_offset=0.3, powers=(1, 0.7), phase_deg=45),
    )
    q = constellation.size**2
    words = all_words(q, length)
    heard, prior = observe(channel, words[5:8], constellation.points, 0.9), randn(3, length, q)
    white, response = channel.whitened(heard)
    assert torch.equal(response, response.tril())
    sent = (symbols_of(words, constellation.points) * heard.gains[0]).transpose(1, 2).flatten(1).cdouble()
    scores = -(white[:, None] - sent @ response.T).abs().square().sum(-1) / 0.9

    detector = UngerboeckDetector(
        [constellation] * 2, channel, memory, algorithm="exact" if exact else "max-log", backend=backend
    )
    found = (detector(heard, prior) + prior).log_softmax(-1)
    assert_close(
        found, marginals(scores + scores_of(prior, words), words, q, exact).float(), atol=2e-4, rtol=0
    )


def test_the_detector_equals_enumeration_in_the_two_sample_model():
    offset, n0, gain, words = 0.3, 0.7, 0.6 + 0.8j, all_words(4, 5)
    a, b = (symbols_of(words, BPSK[0].points) * torch.tensor([[1], [gain]])).unbind(1)
    pad = torch.nn.functional.pad
    early, late = randn(6, dtype=torch.complex64), randn(5, seed=1, dtype=torch.complex64)
    scores = offset * (early - pad(a, (0, 1)) - pad(b, (1, 0))).abs().square().sum(1)
    scores = -(scores + (1 - offset) * (late - a - b).abs().square().sum(1)) / n0
    matched = torch.stack([offset * early[:-1], offset * early[1:]]) + (1 - offset) * late
    detector = UngerboeckDetector(BPSK, AsynchronousChannel(symbol_offset=offset))
    found = detector(Observation(matched[None], torch.tensor([[[1], [gain]]]), n0))
    assert_close(found.log_softmax(-1), marginals(scores[None], words, 4), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("pulse", "offset", "lag", "states"),
    [({}, 0.01, 1, 2), ({"pulse": "rrc", "rolloff": 1}, 0.25, 1, 2), (PULSES["rrc"], 0.5, 3, 32)],
)
def test_the_memory_follows_the_pulse(pulse, offset, lag, states):
    detector = UngerboeckDetector(BPSK, AsynchronousChannel(**pulse, symbol_offset=offset))
    assert (detector.isi_terms[-1].lag, detector.tables.states) == (lag, states)


@pytest.mark.parametrize("name", ["rectangular", "rrc"])
def test_at_offset_0_it_is_the_synchronous_receiver(backend, name):
    channel = AsynchronousChannel(**PULSES[name], phase_deg=45)
    heard = observe(channel, torch.randint(4, (3, 20), generator=seeded()), BPSK[0].points, 0.5)
    synchronous = PairDemapper(BPSK)(Observation(heard.samples[:, 0], heard.gains, 0.5))
    found = UngerboeckDetector(BPSK, channel, backend=backend)(heard, randn(3, 20, 4))
    assert_close(found.log_softmax(-1), synchronous.log_softmax(-1), atol=1e-4, rtol=0)
    with pytest.raises(InputError, match="cannot be whitened"):
        channel.whitened(heard)


@pytest.mark.parametrize("offset", [1e-6, 0.5, 0.999])
@pytest.mark.parametrize(
    "changes", [["channel.pulse=rectangular", "modulation.type=qpsk"], ["channel.rolloff=0.35"]]
)
def test_extreme_offsets_and_snrs(backend, offset, changes):
    setup = trial(
        "wu-fig3", "code.n=96", f"channel.symbol_offset={offset}", *changes, curve="4x5", backend=backend
    )
    setup.block_frames = 16
    for db in (-40, 60):
        assert (
            setup.receiver(setup.link(4, db, seeded()).observation, codeword=True).codeword.isfinite().all()
        )
    assert fer(setup, 60, 16) == 0


@pytest.mark.parametrize(
    ("preset", "curve", "db"),
    [
        ("wu-fig4", "sync-joint-45", 2.69),
        ("wu-fig4", "async-xor-45", 4.49),
        ("wu-fig3", "1x20", 2.73),
        ("wu-fig3", "4x5", 2.51),
    ],
)
def test_fer_1e_2_is_near_the_independent_value_for_mackays_code(preset, curve, db):
    # The presets have our own (3,6) code of that length. docs/results.md compares the two.
    assert 0.005 < fer(trial(preset, curve=curve), db, 3072) < 0.02


def test_euclidean_codes_have_their_published_sizes():
    code = euclidean_code(64, 3)
    assert (code.n, code.k, code.parity_checks.indices[:3].tolist(), code.parity_checks.indptr[1]) == (
        1365,
        765,
        [13, 28, 204],
        16,
    )
    assert [euclidean_code(order).k for order in (4, 8, 16, 32)] == [7, 37, 175, 781]
    assert is_cyclic(code) and not is_cyclic(regular_code(96))


def test_the_crc_is_that_of_the_standard_library():
    payload = random_bits(2, 72).to(torch.uint8)
    message = CRC16(88).append(payload)
    for row in np.packbits(message.numpy(), axis=1):
        assert binascii.crc_hqx(row[:9].tobytes(), 0xFFFF).to_bytes(2) == row[9:].tobytes()
    message[1, 5] ^= 1
    assert CRC16(88).passes(message).tolist() == [True, False]


def test_neighbouring_frames_fill_the_positions_that_the_offset_frees():
    link = trial("wu-offsets", *SMALL, "channel.symbol_offset=0", "channel.phase_deg=90").link
    frames = link(400, 60, seeded())
    heard_b = frames.observation.samples[:, 0, 16:-16].imag
    sources = torch.arange(255) - frames.offsets[:, None]
    is_own, agrees = (
        (sources >= 0) & (sources < 255),
        (heard_b < 0) == frames.codewords[:, 1, 0].gather(1, sources % 255),
    )
    assert frames.offsets.unique().tolist() == list(range(-8, 9)) and (heard_b.abs() > 0.9).all()
    assert agrees[is_own].all() and agrees[~is_own].float().mean().item() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("curve", "changes"),
    [
        ("crc-at-relay", ["count=message", "curves.crc-at-users.receiver=joint"]),
        ("crc-at-relay", ["count=codeword", "channel.rolloff=0.5"]),
        ("crc-at-relay", ["modulation={type='qpsk', codewords='per-bit'}", "broadcast=decided"]),
        ("crc-at-relay", ["curves.crc-at-relay.receiver=successive"]),
        ("crc-at-users", []),
        ("crc-at-users", ["channel.frame_offset=-3", "channel.phase_deg=0"]),
    ],
)
def test_the_crc_finds_every_offset_at_high_snr_and_says_when_it_fails(curve, changes):
    setup = trial("wu-offsets", *SMALL, *changes, curve=curve)
    setup.block_frames = 32
    for db in (15.0, 60.0):
        clean = setup.run(db, 0)
        assert not clean.bit_errors.any() and not any(tally.any() for tally in clean.events.values())
    assert setup.run(-5.0, 0).events["offset_unresolved"].all()
    assert setup.link.k == 175 - 16 and setup.link.noise_variance(0) == pytest.approx(
        255 / 159 / setup.link.layout.words
    )


def test_a_frame_is_wrong_exactly_when_the_magnitudes_miss_its_offset():
    setup = trial("wu-offsets", *SMALL, "channel.frame_offset=[-2, 2]", curve="magnitude")
    setup.block_frames = 64
    outcome = setup.run(10.0, 0)
    missed = outcome.events["offset_wrong"]
    assert torch.equal(errors(setup, 10.0, 64) > 0, missed) and missed.sum() < 0.8 * 64


def test_unresolved_ambiguous_and_wrong_offsets_are_told_apart():
    passes = {-1: [0, 1, 0, 0], 0: [0, 0, 1, 0], 1: [0, 1, 0, 1]}
    events = resolve((-1, 1), lambda offset: torch.tensor(passes[offset]).bool()).events(torch.ones(4))
    assert torch.equal(torch.stack(list(events.values())), torch.eye(3, 4).bool())


@pytest.mark.parametrize(
    ("preset", "changes", "reason"),
    [
        ("wu-fig3", ["channel.frame_offset=3"], "needs a cyclic code: the relay hears a cyclic shift"),
        ("wu-offsets", ["code.crc=false"], "code.crc = true"),
        ("wu-offsets", ["count=message"], "cannot undo a frame offset"),
        ("wu-offsets", ["modulation.interleave=true"], "interleaver"),
        ("wu-fig3", ["channel.symbol_offset=1"], "less than 1"),
        ("wu-fig3", ["channel.rolloff=0"], "Set a smaller detector_memory"),
    ],
)
def test_what_cannot_work_is_refused(preset, changes, reason):
    with pytest.raises(InputError, match=reason):
        trial(preset, *changes)
