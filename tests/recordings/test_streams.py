"""Files of samples alone: SigMF with headers, raw and .npy, and streams that end within a frame."""

import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from sigmf import SigMFFile
from support import experiment, seeded, trial

from torchtwr import decode_samples
from torchtwr._util.errors import InputError
from torchtwr.recordings.reading import read_contents

UNCODED = 'code = {type = "uncoded", message_bits = 12}\nsweep.ebn0_db = [0]\n'
BITS = np.random.default_rng(0).integers(2, size=(2, 4, 12))
XOR = BITS[0] ^ BITS[1]
STREAM = ((1 - 2 * BITS[0]) / 2 + 0.5j * (1 - 2 * BITS[1])).astype("<c8").ravel()
PAIRS = STREAM.view("<f4").reshape(-1, 2)

pytestmark = pytest.mark.filterwarnings("error")


def decoded(samples):
    return decode_samples(experiment(UNCODED), samples, gains=[0.5, 0.5j], noise_variance=0.01).bits


def write_sigmf(folder, headers, dataset=None, trailing=0, offset=0, **more):
    """headers: their bytes, by the sample that each precedes."""
    pieces = np.split(STREAM, list(headers)[1:])
    data = b"".join(
        b"\x7f" * size + each.tobytes() for size, each in zip(headers.values(), pieces, strict=True)
    )
    data += b"\x7f" * trailing
    (folder / (dataset or "x.sigmf-data")).write_bytes(data)
    fields = {"datatype": "cf32_le", "trailing_bytes": trailing, "offset": offset}
    fields |= {"sha512": hashlib.sha512(data).hexdigest()} | ({"dataset": dataset} if dataset else {}) | more
    captures = [{"core:sample_start": offset + at, "core:header_bytes": size} for at, size in headers.items()]
    meta = {"global": {f"core:{key}": value for key, value in fields.items()}, "captures": captures}
    (folder / "x.sigmf-meta").write_text(json.dumps(meta))
    return folder / "x.sigmf-meta"


@pytest.mark.parametrize("headers", [{0: 0}, {0: 96}, {0: 5}, {0: 4, 12: 4, 31: 7}, {0: 0, 24: 96}])
@pytest.mark.parametrize("dataset", [None, "x.dat"])
@pytest.mark.parametrize(("trailing", "offset"), [(0, 0), (96, 0), (3, 500)])
def test_sigmf_headers_and_trailers_are_skipped_once(tmp_path, headers, dataset, trailing, offset):
    (folder := tmp_path / "x").mkdir()
    paths = [write_sigmf(folder, headers, dataset, trailing, offset), folder / (dataset or "x.sigmf-data")]
    for form, ending in (("tar", ".sigmf"), ("gztar", ".sigmf.gz"), ("zip", ".sigmf.zip")):
        paths.append(tmp_path / f"x{ending}")
        shutil.move(shutil.make_archive(tmp_path / "packed", form, tmp_path, "x"), paths[-1])
    for path in paths:
        assert np.array_equal(read_contents(path).values["samples"], STREAM), path
    assert np.array_equal(decoded(paths[0]), XOR)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"sha512": "0"}, "do not match core:sha512"),
        ({"datatype": "complex"}, "core:datatype: found 'complex'"),
        ({"num_channels": 0}, "core:num_channels: found 0"),
        ({"trailing_bytes": 400}, "too few"),
        ({"trailing_bytes": -8}, "core:trailing_bytes: found -8"),
    ],
)
def test_sigmf_that_does_not_fit_its_dataset_is_refused(tmp_path, fields, cause):
    with pytest.raises(InputError, match=cause):
        decoded(write_sigmf(tmp_path, {0: 8}, **fields))


def test_damaged_metadata_beside_a_raw_file_is_named(tmp_path):
    write_sigmf(tmp_path, {0: 8}, "x.cfile").write_text("{")
    with pytest.raises(InputError, match=r"x\.sigmf-meta: .*damaged"):
        decoded(tmp_path / "x.cfile")


def test_lost_samples_between_captures_get_a_warning(tmp_path):
    path = write_sigmf(tmp_path, {0: 0})
    captures = [{"core:sample_start": at, "core:global_index": 2 * at} for at in (0, 24)]
    path.write_text(json.dumps(json.loads(path.read_text()) | {"captures": captures}))
    with pytest.warns(UserWarning, match="gap between captures"):
        assert np.array_equal(decoded(path), XOR)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("x.cfile", STREAM),
        ("x.CF32", STREAM),
        ("x.fc64", STREAM.astype("<c16")),
        ("x.cs16", (PAIRS * 32768).astype("<i2")),
        ("x.cu8", (PAIRS * 128 + 128).astype("u1")),
    ],
)
def test_raw_samples(tmp_path, name, values):
    values.tofile(tmp_path / name)
    assert np.array_equal(read_contents(tmp_path / name).values["samples"], STREAM)
    assert np.array_equal(decoded(tmp_path / name), XOR)


def test_raw_files_of_doubtful_type(tmp_path):
    STREAM.tofile(tmp_path / "x.dat")
    with pytest.warns(UserWarning, match="read as raw complex64"):
        assert np.array_equal(decoded(tmp_path / "x.dat"), XOR)
    (tmp_path / "x.cfile").write_bytes(STREAM.tobytes() + bytes(3))
    with pytest.warns(UserWarning, match="last 3 bytes"):
        assert np.array_equal(decoded(tmp_path / "x.cfile"), XOR)
    np.savetxt(tmp_path / "x.dat", PAIRS)
    with pytest.raises(InputError, match="this is text"):
        decoded(tmp_path / "x.dat")


@pytest.mark.parametrize("values", [STREAM, STREAM.reshape(4, 12), PAIRS])
def test_npy_samples(tmp_path, values):
    np.save(tmp_path / "x.npy", values)
    assert np.array_equal(decoded(tmp_path / "x.npy"), XOR)


def test_a_partial_last_frame_is_dropped(tmp_path):
    STREAM[:41].tofile(tmp_path / "x.cfile")
    scipy.io.savemat(tmp_path / "x.mat", {"samples": STREAM[:41]})
    for samples in (STREAM[:41], STREAM[:41, None], PAIRS[:41], tmp_path / "x.cfile", tmp_path / "x.mat"):
        with pytest.warns(UserWarning, match="last 5 samples are a partial frame.* 3 whole frames"):
            assert np.array_equal(decoded(samples), XOR[:3])


@pytest.mark.parametrize("frames", [3, 4])
def test_other_keys_may_cover_the_partial_frame(frames):
    turns = np.array([1, 1j, -1, -1j])[:, None]
    data = {"samples": (STREAM.reshape(4, 12) * turns).ravel()[:41], "true_bits": XOR[:frames].ravel()}
    data |= {"gains": (turns * [0.5, 0.5j])[:frames], "noise_variance": np.full(frames, 0.01)}
    with pytest.warns(UserWarning, match="partial frame"):
        result = decode_samples(experiment(UNCODED), data)
    assert np.array_equal(result.bits, XOR[:3]) and result.bit_errors.tolist() == [0, 0, 0]


def test_both_matched_filters_lose_their_partial_frame():
    text = UNCODED + 'channel = {type = "asynchronous", symbol_offset = 0.5, phase_deg = 45}'
    frames = trial(text).link(3, 20.0, seeded())
    heard = frames.observation
    streams = heard.samples.transpose(0, 1).flatten(1)[:, :-2]
    with pytest.warns(UserWarning, match="last 10 samples"):
        result = decode_samples(
            experiment(text), streams, gains=heard.gains.flatten()[:2], noise_variance=0.02
        )
    assert np.array_equal(result.bits, frames.xor_message[:2, 0])


@pytest.mark.parametrize("shape", [(3, 13), (2, 20), (13, 3), (1, 14), (11,)])
def test_frames_of_the_wrong_length_are_refused(shape):
    with pytest.raises(InputError, match="whole frames of 12"):
        decoded(np.resize(STREAM, shape))


def test_what_the_sigmf_package_writes_is_read(tmp_path):
    STREAM.astype("<c8").tofile(tmp_path / "x.sigmf-data")
    recording = SigMFFile(data_file=tmp_path / "x.sigmf-data", global_info={"core:datatype": "cf32_le"})
    recording.add_capture(0)
    recording.tofile(tmp_path / "x.sigmf-meta")
    for path in (tmp_path / "x.sigmf-meta", recording.archive(str(tmp_path / "packed.sigmf"))):
        assert np.array_equal(read_contents(Path(path)).values["samples"], STREAM)
