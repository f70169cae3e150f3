"""Recorded samples and saved frames, against the bits that were sent and the counts of a run."""

import csv
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from support import experiment, seeded, trial

from torchtwr import decode_samples
from torchtwr._util.errors import InputError
from torchtwr.cli import main
from torchtwr.recordings import recording
from torchtwr.runs.saved_frames import SavingRunner, fill_missing_frames

SAMPLE = Path(__file__).parents[1] / "samples" / "frames-v1"
SWEEP = "\nsweep.ebn0_db = [0]\n"
UNCODED = 'code = {type = "uncoded", message_bits = 12}' + SWEEP
LDPC = 'code = {construction = "regular", n = 48, variable_degree = 3, check_degree = 6}' + SWEEP
TRELLIS = 'code = {type = "convolutional", generators = ["5", "7"], message_bits = 16}' + SWEEP
TURBO = (
    'code = {type="turbo", generators=["5"], feedback="7", message_bits=16, interleaver="per-frame"}' + SWEEP
)
ECHOES = 'channel = {type = "multipath", profile = [1, 0.5]}\n'
LATE = 'channel = {type = "asynchronous", symbol_offset = 0.5, phase_deg = 45}\n'
CYCLIC = 'code = {construction = "euclidean", order = 8, stride = 1, crc = true}' + SWEEP
SHIFTED = CYCLIC + LATE.replace("}", ", frame_offset = [-2, 2]}")
LINKS = {
    "flat": LDPC,
    "codeword": LDPC + 'count = "codeword"\nchannel.type = "rayleigh"',
    "per-bit": LDPC + 'modulation = {type = "qpsk", codewords = "per-bit"}\nchannel.type = "ofdm"',
    "one user": LDPC + 'users = 1\nchannel = {type = "rayleigh", fading = "block"}',
    "estimated": LDPC + 'modulation.type = "16qam"\nchannel = {type = "rayleigh", estimation_error = 0.05}',
    "multipath": TRELLIS + ECHOES,
    "mmse": TRELLIS + ECHOES + 'curves.a = {detector = "mmse", receiver = "xor"}',
    "mmse loop": TRELLIS + ECHOES + 'curves.a = {detector = "mmse", outer_iterations = 2}',
    "turbo": TURBO + "curves.a.iterations = 2",
    "asynchronous": LDPC + LATE,
    "offsets": SHIFTED,
    "magnitude": SHIFTED + 'curves.a = {offset_resolution = "magnitude", iterations = 2}',
}


def saver(text, folder, which="all", *overrides):
    plain = trial(text, *overrides)
    plain.block_frames = 16
    return plain, SavingRunner(plain, folder, which)


def stored(folder, key):
    return np.concatenate([np.load(path)[key] for path in sorted(folder.glob("*.npz"))])


def by_hand(frames=3, gains=(1, 0.6j), noise=0.01):
    """Uncoded BPSK of two users, made without the toolkit."""
    rng = np.random.default_rng(0)
    bits = rng.integers(2, size=(frames, 2, 12))
    samples = np.einsum("fus,u->fs", 1 - 2 * bits, gains) + rng.normal(0, (noise / 2) ** 0.5, (frames, 12))
    return {"samples": samples, "gains": gains, "noise_variance": noise, "true_bits": bits[:, 0] ^ bits[:, 1]}


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as exit:
        main(["decode", *map(str, arguments)])
    return exit.value.code, "".join(capsys.readouterr())


@pytest.mark.parametrize("name", LINKS)
def test_saved_frames_decode_to_the_decisions_and_counts_of_the_run(tmp_path, name):
    plain, saving = saver(LINKS[name], tmp_path)
    counted = plain.run(1.0, 1).bit_errors.tolist()
    assert saving.run(1.0, 1).bit_errors.tolist() == counted and any(counted)
    folder = saving.folder_of(1.0)
    result = decode_samples(experiment(LINKS[name]), folder)
    assert result.frame.tolist() == list(range(16, 32)) and result.bit_errors.tolist() == counted
    assert np.array_equal(result.bits, stored(folder, "bits")) and not result.changed.any()
    assert np.array_equal(result.bits, result.llr < 0)
    assert np.array_equal(result.status, stored(folder, "status"))


@pytest.mark.parametrize("name", ["flat", "estimated", "multipath", "mmse", "mmse loop", "asynchronous"])
def test_each_frame_may_have_its_own_units(name):
    heard = trial(LINKS[name]).link(5, 2.0, seeded()).observation
    errors = {"gain_error_variance": np.array(heard.gain_errors)} if heard.gain_errors else {}
    plain = {"samples": heard.samples, "gains": heard.gains, "noise_variance": heard.noise_variance} | errors
    scale = np.full(5, 1e-7) if errors else np.array([1e-15, 0.1, 1, 3e4, 1e15])
    scaled = {key: (plain[key].numpy().T * scale).T for key in ("samples", "gains")}
    scaled |= {"noise_variance": heard.noise_variance * scale**2} | {
        key: errors[key] * 1e-14 for key in errors
    }
    first, second = (decode_samples(experiment(LINKS[name]), each) for each in (plain, scaled))
    np.testing.assert_allclose(second.llr, first.llr, rtol=0.02, atol=0.02)


@pytest.mark.parametrize("gain_error", [0, 0.25])
def test_llrs_match_the_closed_form_with_a_variance_per_frame(monkeypatch, gain_error):
    monkeypatch.setattr(recording, "SLICE_SAMPLES", 24)
    data, variances = by_hand(5, (1, 1), 0.5), np.array([0.3, 0.5, 0.5, 1, 2])
    data |= {"noise_variance": variances, "gain_error_variance": gain_error}
    result, n0 = decode_samples(experiment(UNCODED), data), variances[:, None] + 2 * gain_error
    expected = np.log(np.cosh(4 * data["samples"] / n0)) - 4 / n0
    np.testing.assert_allclose(result.llr, expected, atol=2e-2)
    assert result.frame.tolist() == list(range(5))


def test_offsets_and_crcs_show_in_the_status(tmp_path):
    _, saving = saver(SHIFTED, tmp_path)
    saving.run(15.0, 0)
    folder = saving.folder_of(15.0)
    result = decode_samples(experiment(SHIFTED), folder)
    assert np.array_equal(result.offset, stored(folder, "true_offset")) and result.offset.any()
    assert set(result.status) == {"converged"} and not result.bit_errors.any()

    link = trial(CYCLIC).link
    frames = link(3, 15.0, seeded())
    samples = frames.observation.samples
    samples[1] *= 0  # the users' bits all differ: a codeword, but no checked message
    result = decode_samples(experiment(CYCLIC), samples, gains=[1, 1], noise_variance=link.noise_variance(15))
    assert result.status.tolist() == ["converged", "crc_failed", "converged"]


@pytest.mark.parametrize("text", [LDPC, SHIFTED + 'curves.a.receiver = "xor"'])
def test_a_broadcast_saves_the_frames_asked_for(tmp_path, text):
    plain, saving = saver(text, tmp_path, "failed", "count=end-to-end")
    errors = saving.run(1.0, 0, 5, 14).bit_errors.numpy()
    folder, failed = saving.folder_of(1.0), 5 + np.flatnonzero(errors)
    drawn = plain.link(16, 1.0, plain.generator(1.0, 0))
    assert np.array_equal(stored(folder, "samples"), drawn.observation.samples[failed])
    result = decode_samples(experiment(text, "count=end-to-end"), folder)
    assert np.array_equal(result.frame, failed) and not result.changed.any()
    assert result.content == ("message" if text == LDPC else "codeword")


@pytest.mark.parametrize("which", ["all", "failed"])
def test_filling_leaves_exactly_the_counted_frames(tmp_path, which):
    plain, saving = saver(LDPC, tmp_path, which)
    errors = np.concatenate([plain.run(2.0, block).bit_errors for block in range(5)])
    jobs = [(1, 0, 9), (1, 4, 16), (1, 9, 16), (3, 0, 16), (3, 0, 5), (4, 0, 16)]
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda job: saving.run(2.0, *job), jobs))
    folder = saving.folder_of(2.0)
    assert (np.diff(decode_samples(experiment(LDPC), folder).frame) > 0).all()
    for counted in (53, 70, 20):
        fill_missing_frames(saving, 2.0, counted)
        wanted = np.flatnonzero(errors[:counted]) if which == "failed" else np.arange(counted)
        assert np.array_equal(stored(folder, "frame"), wanted)
        assert np.array_equal(decode_samples(experiment(LDPC), folder).bit_errors, errors[wanted])


def test_a_point_without_errors_is_not_simulated_twice(tmp_path, monkeypatch):
    _, saving = saver(LDPC, tmp_path, "failed")
    fill_missing_frames(saving, 30.0, 40)
    monkeypatch.setattr(saving, "run", None)
    fill_missing_frames(saving, 30.0, 35)
    assert [path.name for path in saving.folder_of(30.0).iterdir()] == ["000000000000-000000000035.none"]
    with pytest.raises(InputError, match="no frame failed"):
        decode_samples(experiment(LDPC), saving.folder_of(30.0))


def test_curves_seeds_and_settings_never_share_a_folder(tmp_path):
    texts = [f'curves."{name}" = {{}}' for name in ("a", "A", "../a", "=a $/", "..")]
    texts += ["curves.a.iterations = 3", "seed = 1\ncurves.a = {}"]
    folders = [saver(UNCODED + text, tmp_path)[1].folder_of(0) for text in texts]
    assert len({str(each).lower() for each in folders}) == len(texts)
    assert {each.resolve().parents[1] for each in folders} == {tmp_path / "frames"}


def test_version_1_of_saved_frames_still_reads(tmp_path):
    result = decode_samples(SAMPLE / "experiment.toml", SAMPLE)
    assert result.curve == "second" and np.array_equal(result.bits, stored(SAMPLE, "bits"))
    assert np.array_equal(result.bit_errors, stored(SAMPLE, "bit_errors")) and result.bit_errors.all()
    old = dict(np.load(next(SAMPLE.glob("*.npz"))))
    with pytest.raises(InputError, match="version: found 2"):
        decode_samples(SAMPLE / "experiment.toml", old | {"version": 2})
    with pytest.warns(UserWarning, match="another link"):
        decode_samples(experiment(str(SAMPLE / "experiment.toml"), "channel.phase_deg=10"), old)
    shutil.copytree(SAMPLE, tmp_path / "mixed")
    np.savez(tmp_path / "mixed" / "900-999.npz", **old | {"seed": 5})
    with pytest.raises(InputError, match="another curve, seed or point"):
        decode_samples(SAMPLE / "experiment.toml", tmp_path / "mixed")


DATA = by_hand()
SAMPLES, GAINS = DATA["samples"], np.array(DATA["gains"])
COUNTS = (8000 * np.stack([SAMPLES.real, SAMPLES.imag], -1)).round().astype(">i2")


@pytest.mark.parametrize(
    "changes",
    [
        {"samples": SAMPLES.ravel(), "true_bits": DATA["true_bits"].ravel() > 0},
        {"samples": SAMPLES.T, "gains": np.tile(GAINS, (3, 1)).T, "true_bits": DATA["true_bits"].T},
        {"samples": SAMPLES.reshape(-1, 1), "noise_variance": [[0.01], [0.02], [0.01]]},
        {"samples": SAMPLES[0], "true_bits": DATA["true_bits"][0]},
        {"gains": np.tile(GAINS[:, None], (3, 1, 12))},
        {"gains": np.tile(GAINS, (12, 1))},
        {"samples": COUNTS, "gains": GAINS * 8000, "noise_variance": 640_000},
        by_hand(gains=(1, -1)),
    ],
)
@pytest.mark.parametrize("ending", [".npz", ".mat"])
def test_what_testbeds_give_is_read(tmp_path, changes, ending):
    path, data = tmp_path / f"x{ending}", DATA | changes | {"notes": {"never": "read"}}
    np.savez(path, **data) if ending == ".npz" else scipy.io.savemat(path, data)
    result = decode_samples(experiment(UNCODED), path)
    assert np.array_equal(result.bits, DATA["true_bits"][: len(result.bits)])
    assert result.bits.size == np.size(data["true_bits"]) and not result.bit_errors.any()


def write_sigmf(folder, values, datatype, **fields):
    values.tofile(folder / "x.sigmf-data")
    header = {"core:datatype": datatype, "core:version": "1.2.0"} | fields
    meta = {"global": header, "captures": [{"core:sample_start": 0}], "annotations": []}
    (folder / "x.sigmf-meta").write_text(json.dumps(meta))
    return folder / "x.sigmf-meta"


@pytest.mark.parametrize(
    ("datatype", "values", "unit"),
    [
        ("cf32_le", SAMPLES.astype("<c8"), 1),
        ("cf64_be", SAMPLES.astype(">c16"), 1),
        ("ci16_be", COUNTS, 8000 / 32768),
        ("cu8", (COUNTS // 256 + 128).astype("u1"), 8000 / 32768),
    ],
)
def test_sigmf(tmp_path, datatype, values, unit):
    fields = {"torchtwr:gains": [unit, f"{0.6 * unit}j"], "torchtwr:noise_variance": 0.01 * unit**2}
    path = write_sigmf(tmp_path, values, datatype, **fields)
    for each in (path, path.with_suffix(".sigmf-data")):
        assert np.array_equal(decode_samples(experiment(UNCODED), each).bits, DATA["true_bits"])


def test_sigmf_holds_the_matched_filters_as_two_channels(tmp_path):
    frames = trial(LDPC + LATE).link(3, 12.0, seeded())
    heard = frames.observation
    path = write_sigmf(tmp_path, heard.samples.mT.numpy(), "cf32_le", **{"core:num_channels": 2})
    result = decode_samples(experiment(LDPC + LATE), path, gains=heard.gains, noise_variance=0.1)
    assert np.array_equal(result.bits, frames.xor_message[:, 0])


@pytest.mark.parametrize(("frames", "key"), [(12, "samples"), (2, "gains")])
def test_a_shape_that_fits_both_ways_must_be_settled(frames, key):
    data = by_hand(frames) | {"gains": np.tile(GAINS, (frames, 1))}
    with pytest.raises(InputError, match=f"{key}: shape .* can be read as .* --axes"):
        decode_samples(experiment(UNCODED), data)
    turned = {name: np.transpose(value) for name, value in data.items()}
    for each, axes in ((data, "frames-first"), (turned, "frames-last")):
        assert np.array_equal(decode_samples(experiment(UNCODED), each, axes=axes).bits, data["true_bits"])


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"samples": np.where(np.arange(12) == 7, np.nan, SAMPLES)}, r"samples: found .*nan.* \[0, 7\]"),
        ({"samples": SAMPLES.ravel()[:11]}, r"samples: found shape \[11\]. Needed: whole frames of 12"),
        ({"samples": SAMPLES.reshape(4, 9)}, r"found shape \[4, 9\]"),
        ({"samples": SAMPLES[:0]}, "samples: it is empty"),
        ({"samples": SAMPLES.real}, "real, but the gains are complex"),
        ({"samples": np.ones(12, "u1")}, "zero level"),
        ({"samples": np.array([{}])}, "never unpickled"),
        ({"gains": None, "h": GAINS}, r"no key 'gains' \(its keys: .*h\).*--gains"),
        ({"gains": np.ones((4, 2))}, r"gains: found shape \[4, 2\].*\[3, 2\]"),
        ({"gains": "strong"}, "gains: found text"),
        ({"noise_variance": -10}, "positive number, not in dB"),
        ({"noise_variance": 1e-40}, "150 dB"),
        ({"true_bits": 1 - 2 * DATA["true_bits"]}, "true_bits: found -1"),
        ({"permutation": np.arange(12)}, "needs a turbo code"),
        ({"axes": "rows"}, "frames-first or frames-last"),
    ],
)
def test_bad_contents_are_refused(tmp_path, changes, reason):
    np.savez(tmp_path / "x.npz", **{key: each for key, each in (DATA | changes).items() if each is not None})
    with pytest.raises(InputError, match=rf"x\.npz: .*{reason}"):
        decode_samples(experiment(UNCODED), tmp_path / "x.npz")


@pytest.mark.parametrize("name", ["x.npz", "x.mat", "x.sigmf-meta", "x.sigmf-data", "x.sigmf", "x.txt"])
@pytest.mark.parametrize("content", [b"", b"PK\3\4" + bytes(range(200))])
def test_damaged_files_are_refused(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=name):
        decode_samples(experiment(UNCODED), tmp_path / name)


def test_one_users_gains_per_frame_are_not_taken_for_gains_per_symbol():
    gains, bits = np.resize([1, -1], 12), np.random.default_rng(0).integers(2, size=(12, 12))
    data = {"samples": (1 - 2 * bits) * gains[:, None], "noise_variance": 0.1, "axes": "frames-first"}
    alone = experiment(UNCODED, "users=1")
    with pytest.raises(InputError, match=r"every axis: \[12, 1, 1\] or \[1, 1, 12\]"):
        decode_samples(alone, data, gains=gains)
    assert np.array_equal(decode_samples(alone, data, gains=gains[:, None, None]).bits, bits)


def test_gains_in_other_units_get_a_warning():
    with pytest.warns(UserWarning, match="same units"):
        decode_samples(experiment(UNCODED), DATA | {"samples": SAMPLES * 100})


def test_interleavers_may_count_from_1():
    frames = trial(TURBO).link(3, 12.0, seeded())
    heard = frames.observation
    data = {"samples": heard.samples, "gains": [1, 1], "noise_variance": heard.noise_variance}
    result = decode_samples(experiment(TURBO), data | {"permutation": heard.permutation[:, 0].T + 1.0})
    assert np.array_equal(result.bits, frames.xor_message[:, 0])
    with pytest.raises(InputError, match="frame 0 must hold each of 0 to 15"):
        decode_samples(experiment(TURBO), data | {"permutation": heard.permutation // 2})


def test_taps_in_a_flat_list_and_a_filter_for_real_ones():
    text = TRELLIS + 'channel = {type = "multipath", taps_a = [1, 0.5], taps_b = [0.2, 1]}\n'
    frames = trial(text).link(3, 15.0, seeded())
    given = {"samples": frames.observation.samples, "noise_variance": 0.1}
    result = decode_samples(experiment(text), **given, gains=[1, 0.5, 0.2, 1])
    assert np.array_equal(result.bits, frames.xor_message[:, 0])
    with pytest.raises(InputError, match="built for the experiment's real taps"):
        decode_samples(experiment(text + 'curves.a.detector = "mmse"'), **given, gains=[1, 0.5j, 0.2, 1])


def test_the_command_writes_each_format_and_spares_other_files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("link.toml").write_text(UNCODED)
    np.savez("x.npz", samples=SAMPLES, true_bits=DATA["true_bits"] ^ (np.arange(12) == 0))
    start = ["link.toml", "x.npz", "--gains", "1,0.6i", "--noise-variance", 0.01]
    before = Path("x.npz").read_bytes()
    for out in 2 * ([], ["--out", "y.mat"], ["--out", "y.csv"]):
        status, text = command(capsys, *start, *out)
        assert status == 0 and "3 unchecked" in text and "3 (BER 0.0833)" in text
    npz, mat = np.load("x-decoded.npz"), scipy.io.loadmat("y.mat", simplify_cells=True)
    for each in (npz, mat):
        assert np.array_equal(each["bits"], DATA["true_bits"]) and each["version"] == 1
        assert list(each["status"]) == ["unchecked"] * 3
    rows = list(csv.DictReader(Path("y.csv").read_text().splitlines()))
    assert np.array_equal(np.float32([row["llr"] for row in rows]), npz["llr"].ravel())
    assert [int(row["bit"]) for row in rows] == DATA["true_bits"].ravel().tolist()

    for wrong, reason in [("--out=x.npz", "it stays"), ("--out=y.txt", ".csv"), ("--gains=1;2", "commas")]:
        status, text = command(capsys, *start, wrong)
        assert status == 2 and reason in text
    assert Path("x.npz").read_bytes() == before
