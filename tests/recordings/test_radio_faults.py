"""Captures with the faults of ordinary radios: each is mended or named, and never taken for another."""

import functools
import json
import re
import tempfile
import tracemalloc
import warnings
from collections import Counter
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.signal import resample
from support import experiment

import torchtwr as twr
from torchtwr.cli import main
from torchtwr.recordings import resampling

CODES = {
    "ldpc": 'construction = "regular", n = 504',
    "convolutional": 'type = "convolutional", generators = ["5", "7"], message_bits = 200',
    "turbo": 'type = "turbo", generators = ["15"], feedback = "13", message_bits = 120',
    "uncoded": 'type = "uncoded", message_bits = 200',
}
MODULATIONS = {
    "bpsk": 'type = "bpsk"',
    "qpsk": 'type = "qpsk"',
    "per-bit": 'type = "qpsk", codewords = "per-bit"',
    "spun": 'type = "qpsk", codewords = "per-bit", spin_deg = 45',
}
RECEIVERS = {
    "pilots": 'estimator = "pilots"',
    "code-aided": 'estimator = "code-aided", outer_iterations = 3',
    "viterbi": 'estimator = "pilots", algorithm = "viterbi"',
}
CAUSES = {
    "late": r"user (\w) is late by ([\d.]+) symbols",
    "drift": r"drift apart by ([\d.]+) ppm, and B's is the (\w+)",
    "offset": r"frequency offset of (.*), in cycles",
    "absent": r"user (\w) is absent",
    "snr": r"low SNR, with an Es/N0 of (\S+) dB for A(?: and (\S+) dB for B)?",
    "phase": r"relative phase",
    "rate": r"Multiply samples_per_symbol by (\S+)\.",
    "inverted": r"spectrum is inverted",
    "cannot tell": r"cannot tell an inverted spectrum",
    "no cause": r"show no cause|check those two",
}
GAINS = np.array([np.exp(2j), 0.9 * np.exp(0.7j)])


def description(code="ldpc", modulation="spun", receiver="code-aided"):
    return f"""
        code = {{{CODES[code]}}}
        modulation = {{{MODULATIONS[modulation]}, preamble = 64, pilot_spacing = 44}}
        channel = {{phase_deg = [0, 360], frequency_offset = 1e-3, phase_noise_deg = 0.5}}
        sweep.ebn0_db = [5]
        curves.rx = {{{RECEIVERS[receiver]}}}
    """


class Testbed:
    __test__ = False

    def __init__(self, link, frames=8, gap=0):
        self.link = link
        with tempfile.TemporaryDirectory() as folder:
            self.truth = twr.write_waveforms(
                link[0] if isinstance(link, tuple) else link, frames, folder, gap=gap
            )
            sent = np.stack([np.fromfile(path, "<c8") for path in sorted(Path(folder).glob("*-data"))])
            self.starts = np.load(Path(folder) / "messages.npz")["start"] / 4 + 100
        sent = np.pad(sent, ((0, 0), (400, 400)))
        self.symbols = sent.shape[1] / 4
        times = np.arange(2 * sent.shape[1]) / 8
        self.waves = [CubicSpline(times, resample(each, len(times)), extrapolate=False) for each in sent]

    def capture(self, snr_db=15, rate=4, gains=GAINS, late=(0, 0), ppm=0, offsets=(4e-4, -3e-4), seed=0):
        """snr_db: the Es/N0 at a gain of 1. late: in symbols. ppm: how much faster B's clock is."""
        times = np.arange(int(self.symbols * rate)) / rate
        noise = np.random.default_rng(seed).normal(size=(len(times), 2)) @ [1, 1j]
        heard = noise * np.sqrt(0.25 * rate / 10 ** (snr_db / 10) / 2)
        for user, wave in enumerate(self.waves):
            own = np.nan_to_num(wave(times * (1 + user * ppm * 1e-6) - late[user]))
            heard += gains[user] * np.exp(2j * np.pi * offsets[user] * times) * own
        return heard.astype(np.complex64)

    def decode(self, capture, **options):
        """The decisions, and the numbers in each kind of warning."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = twr.decode_samples(self.link, capture, **options)
        said = {}
        for text in (str(each.message) for each in caught):
            matches = {name: re.search(pattern, text) for name, pattern in CAUSES.items()}
            said |= {name: match.groups() for name, match in matches.items() if match} or {text: ()}
        return found, said

    def is_decoded(self, capture, **options):
        """Rightly, and without a word."""
        found, said = self.decode(capture, **options)
        assert said == {}
        return np.array_equal(found.bits, self.truth)


@functools.cache
def bed(*kind, frames=8, gap=0):
    return Testbed(experiment(description(*kind)), frames, gap)


@pytest.mark.parametrize("offset", [0.1j, 0.3 + 0.4j, -5, 300 + 100j])
@pytest.mark.parametrize(("gap", "rate"), [(0, 4), (900, 4), (0, 2.7)])
def test_a_dc_offset_is_removed(offset, gap, rate):
    radio = bed(gap=gap)
    clean = radio.capture(rate=rate)
    expected, _ = radio.decode(clean, samples_per_symbol=rate)
    found, said = radio.decode(clean + np.complex64(offset), samples_per_symbol=rate)
    assert np.array_equal(found.bits, radio.truth) and not said
    np.testing.assert_allclose(found.snr_db.mean(0), expected.snr_db.mean(0), atol=0.2)


def test_a_dc_offset_that_drifts_or_borders_on_silence_or_is_in_bytes(tmp_path):
    radio = bed()
    capture = radio.capture()
    assert radio.is_decoded(capture + np.linspace(-1, 1 + 1j, len(capture)))
    assert radio.is_decoded(np.pad(capture + 3j, 20_000))
    assert radio.is_decoded(capture[round(4 * radio.starts[0]) :] + 50)
    assert radio.is_decoded(np.pad(radio.capture(snr_db=200), 20_000) + 2)
    (20 * capture.view(np.float32) + 170).round().astype(np.uint8).tofile(tmp_path / "radio.cu8")
    assert radio.is_decoded(tmp_path / "radio.cu8")


@pytest.mark.parametrize("offset", [0, 1 - 2j])
@pytest.mark.parametrize(("points", "spacing"), [([0, 1], 44), ([1, -1], 4)])
def test_the_mean_of_points_and_pilots_is_no_dc_offset(points, spacing, offset):
    link = twr.Link(twr.regular_code(240), twr.Constellation(points), preamble=64, pilot_spacing=spacing)
    radio = Testbed((link, twr.Receiver(link, estimator="pilots")))
    found, said = radio.decode(radio.capture(25, offsets=(0, 0)) + offset)
    assert np.array_equal(found.bits, radio.truth) and not said
    np.testing.assert_allclose(found.gains.mean(0), GAINS, atol=0.02)
    np.testing.assert_allclose(found.snr_db.mean(0), 25 + 20 * np.log10(abs(GAINS)), atol=0.5)


@pytest.mark.parametrize("rate", [1.35, 2.5, np.pi, 4.0004, 4.00000001, 10.24, 300])
def test_any_sample_rate_decodes_with_starts_in_its_own_samples(rate):
    radio = bed(frames=3)
    found, said = radio.decode(radio.capture(rate=rate), samples_per_symbol=rate)
    assert np.array_equal(found.bits, radio.truth) and not said
    np.testing.assert_allclose(found.start / rate, radio.starts, atol=0.03)
    np.testing.assert_allclose(abs(found.gains).mean(0), abs(GAINS), rtol=0.03)
    np.testing.assert_allclose(found.snr_db.mean(0), 15 + 20 * np.log10(abs(GAINS)), atol=0.7)


@pytest.mark.parametrize("ratio", [Fraction(8, 5), Fraction(1, 7), Fraction(100, 101)])
def test_resampled_pieces_join_without_a_seam(monkeypatch, ratio):
    monkeypatch.setattr(resampling, "PIECE_SAMPLES", 256)
    tone = np.exp(0.1j * np.arange(5000))
    stream = resampling.ResampledStream(tone, ratio)
    expected = np.exp(0.1j * np.arange(len(stream)) / float(ratio))
    np.testing.assert_allclose(stream[30:-30], expected[30:-30], atol=1e-3)
    assert len(stream[len(stream) + 5 : len(stream) + 9]) == 0


def test_a_long_capture_is_resampled_in_pieces(tmp_path):
    radio = bed()
    with (tmp_path / "long.cfile").open("wb") as file:
        file.seek(48 << 20)
        radio.capture(rate=9.6).tofile(file)
    radio.decode(radio.capture(rate=9.6), samples_per_symbol=9.6)  # the imports are not to count
    tracemalloc.start()
    try:
        assert radio.is_decoded(tmp_path / "long.cfile", samples_per_symbol=9.6)
        assert tracemalloc.get_traced_memory()[1] < 32 << 20
    finally:
        tracemalloc.stop()


def test_the_rate_and_the_inversion_come_from_flags_or_keys(tmp_path, capsys):
    radio = bed("ldpc", "per-bit")
    capture = radio.capture(rate=2.5).conj()
    np.savez(tmp_path / "keys.npz", samples=capture, samples_per_symbol=2.5, conjugate=True)
    capture.tofile(tmp_path / "keys.sigmf-data")
    fields = {"core:datatype": "cf32_le", "torchtwr:samples_per_symbol": 2.5, "torchtwr:conjugate": True}
    (tmp_path / "keys.sigmf-meta").write_text(json.dumps({"global": fields}))
    assert radio.is_decoded(tmp_path / "keys.npz") and radio.is_decoded(tmp_path / "keys.sigmf-meta")

    (tmp_path / "link.toml").write_text(description("ldpc", "per-bit"))

    def warned(samples, *flags):
        samples.tofile(tmp_path / "raw.cfile")
        paths = [tmp_path / "link.toml", tmp_path / "raw.cfile", "--out", tmp_path / "out.npz"]
        with pytest.raises(SystemExit, match="0"):
            main(["decode", *map(str, paths), *flags])
        return capsys.readouterr().err

    assert "warning" not in warned(capture, "--samples-per-symbol=2.5", "--conjugate")
    assert np.array_equal(np.load(tmp_path / "out.npz")["bits"], radio.truth)
    assert "cannot tell an inverted" in warned(radio.capture())
    assert "user B is late by" in warned(radio.capture(late=(0, 3)), "--no-conjugate")


def test_bad_rates_flags_and_samples_are_named():
    link, capture = bed().link, bed().capture(rate=2.5)
    with pytest.raises(twr.InputError, match=r"alias.*1\.35 or more"):
        twr.decode_samples(link, capture, samples_per_symbol=1.2)
    for rate in (0.5, -4, np.nan, 1e9):
        with pytest.raises(twr.InputError, match="samples_per_symbol"):
            twr.decode_samples(link, capture, samples_per_symbol=rate)
    for flag in ("no", 2, [True, False]):
        with pytest.raises(twr.InputError, match=r"conjugate.*true or false"):
            twr.decode_samples(link, capture, conjugate=flag)


@pytest.mark.parametrize(
    "kind",
    [
        ("ldpc", "spun", "code-aided"),
        ("ldpc", "qpsk", "pilots"),
        ("turbo", "qpsk", "pilots"),
        ("convolutional", "qpsk", "code-aided"),
        ("convolutional", "qpsk", "viterbi"),
        ("convolutional", "spun", "viterbi"),
    ],
)
def test_an_inverted_spectrum_is_undone_where_the_link_can_tell(kind):
    radio = bed(*kind)
    capture = radio.capture(18, gains=[1j, 0.5], offsets=(2e-4, 2e-4))
    assert radio.is_decoded(capture) and radio.is_decoded(capture.conj(), conjugate=True)
    for inverted in (capture.conj(), capture.imag + 1j * capture.real):
        found, said = radio.decode(inverted)
        assert np.array_equal(found.bits, radio.truth) and list(said) == ["inverted"]
    found, said = radio.decode(capture.conj(), conjugate=False)
    assert list(said) == ["inverted"] and "converged" not in found.status
    assert "is not inverted" in next(iter(radio.decode(capture, conjugate=True)[1]))


@pytest.mark.parametrize(
    "kind",
    [
        ("ldpc", "per-bit", "pilots"),
        ("turbo", "per-bit", "pilots"),
        ("convolutional", "per-bit", "viterbi"),
        ("uncoded", "qpsk", "pilots"),
    ],
)
def test_a_link_that_cannot_tell_an_inversion_says_so_until_it_is_told(kind):
    radio = bed(*kind)
    capture = radio.capture(25, gains=[1, 0.5], offsets=(0, 0))
    assert list(radio.decode(capture)[1]) == list(radio.decode(capture.conj())[1]) == ["cannot tell"]
    assert radio.is_decoded(capture, conjugate=False) and radio.is_decoded(capture.conj(), conjugate=True)


@pytest.mark.parametrize("code", CODES)
def test_an_inversion_does_not_matter_to_bpsk(code):
    radio = bed(code, "bpsk", "pilots")
    assert radio.is_decoded(radio.capture(18).conj())


def test_a_recording_with_gains_is_conjugated_too():
    link = twr.Link(twr.regular_code(96), "qpsk", twr.FlatChannel(30))
    frames = link(4, 30.0)
    known = {"gains": frames.gains, "noise_variance": frames.noise_variance}
    inverted = frames.observation.samples.numpy().conj()
    found = twr.decode_samples(twr.Receiver(link), inverted, conjugate=True, **known)
    assert np.array_equal(found.bits, frames.xor_message.flatten(1))


KINDS = [("ldpc", "spun", "code-aided"), ("convolutional", "qpsk", "viterbi"), ("turbo", "qpsk", "pilots")]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("user", "delay"), [(1, 0.5), (0, 0.7), (1, 1), (1, 3), (0, 17.25), (1, 90)])
def test_a_late_user_is_named_with_its_delay(kind, user, delay):
    radio = bed(*kind)
    _, said = radio.decode(radio.capture(late=delay * np.eye(2)[user]))
    assert list(said) == ["late"] and said["late"][0] == "AB"[user]
    assert float(said["late"][1]) == pytest.approx(delay, abs=0.08)


@pytest.mark.parametrize("delay", [400, 1000])
def test_a_user_who_is_late_into_the_gap_is_not_absent(delay):
    radio = bed(gap=2000)
    _, said = radio.decode(radio.capture(late=(0, delay)))
    assert list(said) == ["late"] and float(said["late"][1]) == pytest.approx(delay, abs=0.08)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("ppm", [-100, 250, 1000])
def test_clocks_that_drift_apart_are_named_with_their_ppm(kind, ppm):
    radio = bed(*kind, frames=24)
    _, said = radio.decode(radio.capture(ppm=ppm))
    assert list(said) == ["drift"] and said["drift"][1] == ("faster" if ppm > 0 else "slower")
    assert float(said["drift"][0]) == pytest.approx(abs(ppm), rel=0.1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("offsets", [(8e-3, 8e-3), (0, -0.012), (0.03, 0.028), (-0.1, -0.1)])
def test_a_frequency_offset_outside_the_range_is_named_with_its_size(kind, offsets):
    radio = bed(*kind)
    _, said = radio.decode(radio.capture(offsets=offsets))
    assert list(said) == ["offset"]
    sizes = {user: float(size) for size, user in re.findall(r"(\S+) for (\w)", said["offset"][0])}
    expected = {user: size for user, size in zip("AB", offsets, strict=True) if size}
    assert sizes == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("kind", [*KINDS, ("convolutional", "bpsk", "viterbi")])
@pytest.mark.parametrize("user", [0, 1])
def test_an_absent_user_is_named(kind, user):
    radio = bed(*kind)
    assert radio.decode(radio.capture(gains=np.eye(2)[1 - user]))[1] == {"absent": ("AB"[user],)}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("snr_db", "gains"), [(1, GAINS), (-5, GAINS), (10, [1, 0.2j])])
def test_a_low_snr_is_named_with_its_size(kind, snr_db, gains):
    radio = bed(*kind, frames=24)
    _, said = radio.decode(radio.capture(snr_db, gains=gains))
    assert list(said) == ["snr"]
    np.testing.assert_allclose(np.array(said["snr"], float), snr_db + 20 * np.log10(np.abs(gains)), atol=1)


def test_several_causes_are_named_together_and_lost_samples_as_none_of_them():
    radio = bed(frames=24)
    _, said = radio.decode(radio.capture(late=(0, 5), ppm=-200, offsets=(0.02, 0.02)) + 1)
    assert set(said) == {"late", "drift", "offset"}
    first = int(4 * radio.starts[3]) + 600
    assert list(radio.decode(np.delete(radio.capture(), slice(first, first + 40)))[1]) == ["no cause"]


@pytest.mark.parametrize("rate", [3.99, 4.006, 4.02])
def test_a_wrong_sample_rate_is_named_with_the_right_one(rate):
    _, said = bed().decode(bed().capture(rate=rate))
    assert list(said) == ["rate"] and 4 * float(said["rate"][0]) == pytest.approx(rate, abs=1e-3)


def test_a_bad_relative_phase_is_no_low_snr():
    capture = bed("ldpc", "qpsk").capture(20, gains=[1, 1j], offsets=(0, 0))
    assert list(bed("ldpc", "qpsk").decode(capture)[1]) == ["phase"]


def test_silence_between_frames_and_a_weak_but_sufficient_user_are_no_fault():
    radio = bed(gap=2000)
    assert radio.is_decoded(radio.capture(9))
    assert radio.is_decoded(radio.capture(25, gains=[1, 0.15]))


SOAKED = [
    (code, modulation, receiver)
    for code in ("ldpc", "convolutional", "turbo")
    for modulation in MODULATIONS
    for receiver in RECEIVERS
    if receiver != "viterbi" or code == "convolutional"
]


def random_faults(seed):
    """A testbed, a capture with a random mix of faults, the options to decode it with, and the faults."""
    random = np.random.default_rng(seed)
    kind = SOAKED[seed % len(SOAKED)]
    delay = random.choice([random.uniform(0, 1), random.integers(1, 5), random.uniform(1, 80)])
    choices = {
        "dc": 10 ** random.uniform(-1, 1) * np.exp(2j * np.pi * random.random()),
        "inverted": True,
        "rate": random.uniform(1.5, 9),
        "late": delay * random.permutation([0, 1]),
        "ppm": random.uniform(-400, 400),
        "offsets": random.choice([-1, 1], 2) * 10 ** random.uniform(-2.7, -1.5, 2),
        "gains": GAINS * random.permutation([0, 1]),
        "snr_db": random.uniform(-4, 6),
    }
    faults = {name: value for name, value in choices.items() if random.random() < 0.22}
    air = {"snr_db": random.uniform(10, 25), "gains": GAINS * np.exp(2j * np.pi * random.random(2))}
    air |= {name: value for name, value in faults.items() if name not in ("dc", "inverted")}
    capture = bed(*kind).capture(seed=seed, **air) + faults.get("dc", 0)
    options = {"samples_per_symbol": faults.get("rate", 4)}
    if kind[1] == "per-bit":  # it cannot tell, and says so
        options["conjugate"] = "inverted" in faults
    return bed(*kind), capture.conj() if "inverted" in faults else capture, options, faults


def soak(seeds):
    """Frames by their status and by whether they are right."""
    counts = Counter()
    for seed in seeds:
        radio, capture, options, faults = random_faults(seed)
        found, said = radio.decode(capture, **options)
        nearest = abs(found.start[:, None] / options["samples_per_symbol"] - radio.starts).argmin(1)
        is_right = (found.bits == radio.truth[nearest]).all(1)
        counts.update(zip(found.status.tolist(), is_right.tolist(), strict=True))
        assert not ((found.status == "converged") & ~is_right).any(), (seed, faults)
        is_lossless = len(is_right) == len(radio.truth) and (is_right | (found.status == "unchecked")).all()
        assert said or is_lossless, (seed, faults)
    return counts


@pytest.mark.parametrize("seeds", [range(56), pytest.param(range(56, 560), marks=pytest.mark.slow)])
def test_no_mix_of_faults_gives_a_wrong_frame_that_is_converged(seeds):
    counts = soak(seeds)
    assert min(counts["converged", True], counts["unconverged", False]) > len(seeds)
