import csv
import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import sigmf
from scipy.signal import resample_poly

import torchtwr as twr
from torchtwr.cli import main
from torchtwr.recordings.writing import has_format

SHORT = ["code.n=240", "modulation.pilot_spacing=32"]
LINK = twr.load_experiment("testbed", SHORT)
GAINS, OFFSETS = np.array([0.8 * np.exp(2j), 0.6 * np.exp(-1j)]), np.array([8e-4, -5e-4])


def waveforms(folder):
    return np.stack([np.fromfile(Path(folder) / f"{user}.sigmf-data", "<c8") for user in "ab"])


def through_the_air(sent, step=4, delay=700.37, scale=1.0, snr_db=15, gains=GAINS, offsets=OFFSETS):
    """snr_db: the Es/N0 of a user of gain 1. The oscillators start with the capture."""
    padded = np.pad(sent, ((0, 0), (0, int(delay) + 900)))
    late = np.fft.ifft(np.fft.fft(padded) * np.exp(-2j * np.pi * np.fft.fftfreq(padded.shape[1]) * delay))
    turns = np.exp(2j * np.pi * offsets[:, None] * np.arange(late.shape[1]) / step)
    noise = np.random.default_rng(0).normal(size=(late.shape[1], 2)) @ [1, 1j]
    deviation = np.sqrt(0.25 * step / 10 ** (snr_db / 10) / 2)
    return (scale * ((gains[:, None] * turns * late).sum(0) + deviation * noise)).astype(np.complex64)


@pytest.fixture(scope="module")
def sent(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sent")
    twr.write_waveforms(LINK, 5, folder)
    return waveforms(folder), dict(np.load(folder / "messages.npz"))


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as ended:
        main([*map(str, arguments), *(f"--set={each}" for each in SHORT)])
    return ended.value.code, *capsys.readouterr()


def test_the_commands_give_the_sent_xor_and_report_the_channel(tmp_path, capsys):
    assert run(capsys, "transmit", "testbed", "--frames", 12, "--out", tmp_path / "sent")[0] == 0
    truth = np.load(tmp_path / "sent" / "messages.npz")
    through_the_air(waveforms(tmp_path / "sent"), scale=1e-4).tofile(tmp_path / "capture.cfile")
    for name in ("found.npz", "found.csv", "found.mat"):
        status, said, warned = run(
            capsys, "decode", "testbed", tmp_path / "capture.cfile", "--out", tmp_path / name
        )
        assert status == 0 and "warning" not in warned
    assert "12 converged" in said and "code-aided" in said and "The other 2 frames" in said

    found = np.load(tmp_path / "found.npz")
    assert np.array_equal(found["bits"], truth["true_bits"])
    np.testing.assert_allclose(found["start"], truth["start"] + 700.37, atol=0.1)
    at_starts = 1e-4 * GAINS * np.exp(2j * np.pi * OFFSETS * found["start"][:, None] / 4)
    np.testing.assert_allclose(found["gains"], at_starts, rtol=0.15)
    np.testing.assert_allclose(found["frequency_offset"], np.tile(OFFSETS, (12, 1)), atol=2e-4)
    np.testing.assert_allclose(found["snr_db"].mean(0), 15 + 20 * np.log10(abs(GAINS)), atol=0.7)
    row = next(csv.DictReader((tmp_path / "found.csv").open()))
    assert float(row["start"]) == found["start"][0] and float(row["gain_b"]) == pytest.approx(6e-5, rel=0.1)


def test_the_waveforms_are_sigmf_with_root_raised_cosine_pulses(tmp_path):
    twr.write_waveforms(LINK, 70, tmp_path, samples_per_symbol=3, rolloff=0.25, gap=5)
    recording = sigmf.fromfile(tmp_path / "b.sigmf-meta")
    recording.validate()
    assert np.array_equal(recording.read_samples(), waveforms(tmp_path)[1])
    assert np.abs(recording.read_samples()).max() < 1
    t = np.arange(-90, 91) / 3 + 1e-6
    pulse = (np.sin(0.75 * np.pi * t) + t * np.cos(1.25 * np.pi * t)) / (np.pi * t * (1 - t**2))
    matched = np.convolve(recording.read_samples(), pulse / 3, "same")
    starts, pilots = np.load(tmp_path / "messages.npz")["start"], twr.build_modules(LINK)[0].pilots
    symbols = matched[starts[:, None] + 3 * np.arange(pilots.symbols)] / 0.5
    np.testing.assert_allclose(abs(symbols), 1, atol=5e-3)
    np.testing.assert_allclose(symbols[:, pilots.known_positions], pilots.values[1].expand(70, -1), atol=5e-3)


def test_stored_waveforms_still_decode_to_their_messages():
    folder = Path(__file__).parents[1] / "samples" / "messages-v1"
    link = twr.load_experiment("testbed", ["code.n=48", "modulation.preamble=32"])
    found = twr.decode_samples(link, GAINS @ waveforms(folder), samples_per_symbol=2)
    assert has_format(folder / "messages.npz", "torchtwr-messages")
    assert np.array_equal(found.bits, np.load(folder / "messages.npz")["true_bits"])


@pytest.mark.parametrize(
    ("step", "rolloff", "changes"),
    [
        (2, 0.1, []),
        (1, 0.35, []),
        (5, 1.0, ["count=codeword", "code.crc=true"]),
        (4, 0.35, ["channel.frequency_offset=1e-2"]),
        (4, 0.35, ["code.type=convolutional", 'code.generators=["5","7"]', "code.message_bits=100"]),
    ],
)
def test_other_pulses_and_links(tmp_path, step, rolloff, changes):
    default_iterations = [f"curves.{name}.iterations=10" for name in LINK.curves]
    base = default_iterations if "convolutional" in str(changes) else SHORT
    link = twr.load_experiment("testbed", [*base, *changes])
    pulse = {"samples_per_symbol": step, "rolloff": rolloff}
    bits = twr.write_waveforms(link, 3, tmp_path, gap=17, **pulse)
    offsets = OFFSETS * link.channel.frequency_offset / 1e-3
    capture = through_the_air(
        waveforms(tmp_path), step, 333 if step == 1 else 333.6, snr_db=18, offsets=offsets
    )
    assert np.array_equal(twr.decode_samples(link, capture, **pulse).bits, bits)


def test_silence_a_wrong_clock_and_sixteen_bit_samples(tmp_path, sent):
    capture = resample_poly(np.pad(GAINS @ sent[0], 5000), 10_001, 10_000)
    (capture.astype(np.complex64).view(np.float32) * 8000).astype("<i2").tofile(tmp_path / "radio.sigmf-data")
    (tmp_path / "radio.sigmf-meta").write_text(json.dumps({"global": {"core:datatype": "ci16_le"}}))
    assert np.array_equal(twr.decode_samples(LINK, tmp_path / "radio.sigmf-meta").bits, sent[1]["true_bits"])


@pytest.mark.parametrize("preamble", [64, 8])
@pytest.mark.parametrize("kind", ["noise", "zeros", "tone"])
def test_without_a_frame_it_says_so(tmp_path, capsys, kind, preamble):
    noise = np.random.default_rng(1).normal(size=(60_000, 2)) @ [1, 1j]
    capture = {"noise": noise, "zeros": 0 * noise, "tone": np.exp(0.1j * np.arange(60_000)) + noise / 100}[
        kind
    ]
    capture.astype(np.complex64).tofile(path := tmp_path / "empty.cfile")
    options = "--out", tmp_path / "out.npz", f"--set=modulation.preamble={preamble}"
    status, said, warned = run(capsys, "decode", "testbed", path, *options)
    assert status == 0 and "no frame was found" in said and "found no frame in 60,000 samples" in warned
    assert np.load(tmp_path / "out.npz")["bits"].shape == (0, 240)


def test_a_cut_capture_gives_its_whole_frames(sent):
    capture, starts = through_the_air(sent[0]), sent[1]["start"] + 700
    with pytest.warns(UserWarning, match="cut short"):
        found = twr.decode_samples(LINK, capture[starts[0] + 500 : starts[4] + 600])
    assert np.array_equal(found.bits, sent[1]["true_bits"][1:4])
    assert np.array_equal(
        twr.decode_samples(LINK, capture[starts[1] : starts[3]]).bits, sent[1]["true_bits"][1:3]
    )


@pytest.mark.parametrize("lost", [40, 600])
@pytest.mark.parametrize("damaged", range(4))
def test_lost_samples_spoil_only_their_own_frame(sent, damaged, lost):
    first = int(sent[1]["start"][damaged]) + 700 + 500
    found = twr.decode_samples(LINK, np.delete(through_the_air(sent[0]), slice(first, first + lost)))
    assert (found.bits == sent[1]["true_bits"]).all(1).tolist() == [each != damaged for each in range(5)]


def test_frames_that_do_not_decode_are_reported(sent):
    found = twr.decode_samples(LINK, through_the_air(sent[0], snr_db=3))
    assert found.status.tolist() == ["unconverged"] * 5


def test_a_short_preamble_leans_on_the_code_and_says_so(tmp_path):
    link = twr.load_experiment("pilots-block", ["code.n=240"])
    bits = twr.write_waveforms(link, 20, tmp_path)
    capture = through_the_air(waveforms(tmp_path), offsets=0 * OFFSETS)
    with pytest.warns(UserWarning, match="too short to tell a frame from noise"):
        assert np.array_equal(twr.decode_samples(link, capture).bits, bits)


def test_a_long_capture_is_read_in_pieces_and_no_seam_loses_a_frame(tmp_path, sent, monkeypatch):
    monkeypatch.setattr("torchtwr.recordings.capture.SEARCH_SAMPLES", 1)
    found = twr.decode_samples(LINK, np.tile(through_the_air(sent[0], delay=3.4), 8))
    assert np.array_equal(found.bits, np.tile(sent[1]["true_bits"], (8, 1)))
    monkeypatch.undo()

    with (tmp_path / "long.cfile").open("wb") as file:
        file.seek(32 << 20)
        through_the_air(sent[0]).tofile(file)
    tracemalloc.start()
    try:
        found, peak = twr.decode_samples(LINK, tmp_path / "long.cfile"), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.array_equal(found.bits, sent[1]["true_bits"]) and peak < 16 << 20


def test_frames_at_one_sample_a_symbol_need_no_gains(tmp_path):
    experiment = twr.load_experiment("pilots-drift", SHORT)
    frames = twr.build_modules(experiment)[0](4, 14.0)
    found = twr.decode_samples(experiment, frames.observation.samples)
    assert found.curve == "code-aided" and np.array_equal(found.bits, frames.xor_message.flatten(1))
    with pytest.warns(UserWarning, match='runs with estimator = "pilots"'):
        assert np.array_equal(
            twr.decode_samples(experiment, frames.observation.samples, curve="genie").bits, found.bits
        )

    twr.run_experiment(experiment.with_points([5]), tmp_path, frames=20, save_frames="all")
    folders = list(tmp_path.glob("frames/*/all-at-5dB"))
    assert len(folders) == 3
    for folder in folders:
        assert not twr.decode_samples(experiment, folder).changed.any()


def test_mistakes_are_named_and_nothing_is_lost(tmp_path, sent):
    capture = through_the_air(sent[0])
    with pytest.raises(twr.InputError, match=r"preamble, which needs 8.*modulation\.preamble=64"):
        twr.write_waveforms("pilots-drift", 1, tmp_path)
    with pytest.raises(twr.InputError, match="rolloff"):
        twr.decode_samples(LINK, capture, rolloff=35)
    with pytest.raises(twr.InputError, match="one stream of complex samples"):
        twr.decode_samples(LINK, capture.real, samples_per_symbol=4)
    with pytest.raises(twr.InputError, match="estimates the gains"):
        twr.decode_samples(LINK, capture, curve="pilots", gains=[1, 1])
    capture[1234] = np.nan
    capture.tofile(tmp_path / "a.sigmf-data")
    capture.tofile(tmp_path / "damaged.cfile")
    with pytest.raises(twr.InputError, match=r"damaged\.cfile: sample 1,234 is \(nan"):
        twr.decode_samples(LINK, tmp_path / "damaged.cfile")
    with pytest.raises(twr.InputError, match="no output of transmit"):
        twr.write_waveforms(LINK, 1, tmp_path)
    assert (tmp_path / "a.sigmf-data").stat().st_size == capture.nbytes
    for frames in (2, 1):
        assert len(twr.write_waveforms(LINK, frames, tmp_path / "again")) == frames
