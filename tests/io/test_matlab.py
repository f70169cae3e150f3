"""The MATLAB reader, through matrices and recordings, and damage to every kind of recording."""

import io
import json
import random
import struct
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from torchtwr._util.errors import InputError
from torchtwr._util.io import hdf5
from torchtwr._util.io.matlab import matlab_variables
from torchtwr.codes.formats.detection import parse_matrix
from torchtwr.recordings.reading import read_contents

H = np.array([[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]])
SAMPLES = (np.arange(24) - 1j * np.arange(24) ** 2).reshape(2, 3, 4).astype("<c8")
RECORDING = {"samples": SAMPLES[0], "gains": np.array([[1, 2j]]), "axes": "frames-first"}
SCIPY_FILES = Path(scipy.io.matlab.__file__).parent / "tests" / "data"


def written(write, *arguments, **options):
    file = io.BytesIO()
    write(file, *arguments, **options)
    return file.getvalue()


def version_73(variables, edit=lambda file: None, **options):
    """Laid out as MATLAB does it."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if scipy.sparse.issparse(value):
                node, kind = file.create_group(name), "double"
                node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                node.update(data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8"))
            else:
                kind = "char" if isinstance(value, str) else "logical" if value.dtype == bool else "double"
                array = np.array([list(map(ord, value))], "u2") if kind == "char" else value
                array = np.ascontiguousarray(array.T, "u1" if kind == "logical" else None)
                if np.iscomplexobj(array):
                    array = array.view([("real", array.real.dtype), ("imag", array.real.dtype)])
                node = file.create_dataset(name, data=array, **options)
            node.attrs["MATLAB_class"] = np.bytes_(kind)
        edit(file)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + buffer.getvalue()[128:]


def load_all(data):
    shapes, load = matlab_variables(io.BytesIO(data), "mine", 1 << 20)
    return load(list(shapes))


def test_version_73_keeps_matlabs_axes():
    given = {"cube": SAMPLES, "bits": H > 0, "sparse": scipy.sparse.csc_array(H * 1.0), "word": "naïve"}
    given["zeros"] = scipy.sparse.csc_array((2, 5))

    def edit(file):
        file.create_group("fields").attrs["MATLAB_class"] = np.bytes_("struct")
        file.create_dataset("empty", data=np.uint64([0, 3])).attrs["MATLAB_empty"] = 1
        del file["zeros/data"], file["zeros/ir"]

    found = load_all(version_73(given, edit, compression="gzip"))
    assert np.array_equal(found["cube"], SAMPLES) and np.array_equal(found["bits"], H)
    assert np.array_equal(found["sparse"].toarray(), H) and found["word"].tolist() == ["naïve"]
    assert found["zeros"].shape == (2, 5) and found["empty"].size == 0 and type(found["fields"]) is object


@pytest.mark.filterwarnings("error")
def test_version_73_serves_matrices_and_recordings(tmp_path):
    stored = parse_matrix(version_73({"G": 1.0 - H, "H": scipy.sparse.csc_array(H * 1.0)}), "mine")
    assert np.array_equal(stored.parity_checks.toarray(), H)
    (tmp_path / "x.mat").write_bytes(version_73(RECORDING))
    contents = read_contents(tmp_path / "x.mat")
    assert np.array_equal(contents.values["samples"], SAMPLES[0]) and contents.text("axes") == "frames-first"


@pytest.mark.parametrize("way", ["link", "soft link", "storage", "virtual"])
def test_version_73_reads_no_other_file(tmp_path, way):
    other, raw = str(tmp_path / "other.h5"), tmp_path / "raw"
    with h5py.File(other, "w") as file:
        file["H"] = H.T
    raw.write_bytes(bytes([1] * 21))

    def edit(file):
        if way == "storage":
            file.create_dataset("H", (7, 3), "u1", external=[(str(raw), 0, 21)])
        elif way == "virtual":
            layout = h5py.VirtualLayout((7, 3), H.dtype)
            layout[:] = h5py.VirtualSource(other, "H", (7, 3))
            file.create_virtual_dataset("H", layout)
        else:
            file["#far"] = h5py.ExternalLink(other, "H")
            file["H"] = h5py.SoftLink("/#far") if way == "soft link" else h5py.ExternalLink(other, "H")

    with pytest.raises(InputError, match="links are not followed"):
        parse_matrix(version_73({}, edit), "mine")


@pytest.mark.parametrize(("size", "cause"), [(100, "do not fill"), (900_000, "past the limit")])
def test_version_73_invents_no_values(size, cause):
    with pytest.raises(InputError, match=cause):
        load_all(version_73({}, lambda file: file.create_dataset("H", (size, size), "f8", chunks=(9, 9))))


def test_other_hdf5_files_are_named(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["samples"] = SAMPLES
    with pytest.raises(InputError, match="HDF5 file that is not MATLAB's"):
        read_contents(tmp_path / "x.h5")


def test_a_worker_that_dies_is_a_refusal(tmp_path, monkeypatch):
    (tmp_path / "hdf5_worker.py").write_text("import os; os._exit(1)")
    monkeypatch.setattr(hdf5, "__file__", str(tmp_path / "hdf5.py"))
    with pytest.raises(InputError, match=r"mine.*crashed"):
        load_all(version_73(RECORDING))


@pytest.mark.skipif(not SCIPY_FILES.is_dir(), reason="scipy is installed without its tests")
def test_files_that_matlab_itself_wrote():
    paths = [*SCIPY_FILES.glob("test*_[4-7].*.mat")]
    for path in paths:
        found = load_all(path.read_bytes())
        if "hdf5" in path.name:
            np.testing.assert_allclose(found["testdouble"], [np.arange(9) * np.pi / 4])
            continue
        for name, value in scipy.io.loadmat(path).items():
            if not name.startswith("__") and value.dtype.kind in "biufcU":
                assert found[name].shape == value.shape and not (found[name] != value).sum(), path
    assert len(paths) > 50


def changed(data, at, *numbers):
    return data[:at] + struct.pack(f"<{len(numbers)}i", *numbers) + data[at + 4 * len(numbers) :]


PLAIN, TEXT = (written(scipy.io.savemat, {"samples": each}) for each in (SAMPLES[0], "some text"))
OLD = written(scipy.io.savemat, {"samples": H * 1.0}, format="4")


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(changed(PLAIN, 184, 99), id="a type past scipy's table"),
        pytest.param(changed(PLAIN, 160, -1), id="a size that numpy would infer"),
        pytest.param(changed(PLAIN, 144, 7), id="a lost complex flag"),
        pytest.param(changed(TEXT, 160, 1 << 30, 1 << 30), id="huge text"),
        pytest.param(changed(changed(OLD, 0, 50), 4, -28, 1), id="a length that leads back to the start"),
    ],
)
def test_headers_that_mislead_scipy_are_refused(tmp_path, data):
    (tmp_path / "x.mat").write_bytes(data)
    with pytest.raises(InputError, match=r"x\.mat.*damaged"):
        read_contents(tmp_path / "x.mat")


STREAM = SAMPLES[0].tobytes()
META = json.dumps(
    {
        "global": {"core:datatype": "cf32_le", "core:num_channels": 1, "core:trailing_bytes": 8},
        "captures": [{"core:sample_start": at, "core:header_bytes": 8} for at in (0, 5)],
    }
).encode()


def archive(file, mode):
    with tarfile.open(fileobj=file, mode=mode, format=tarfile.USTAR_FORMAT) as tar:
        for name, content in (("x/x.sigmf-meta", META), ("x/x.sigmf-data", STREAM)):
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))


FILES = {
    "plain.npz": written(np.savez, **RECORDING),
    "packed.npz": written(np.savez_compressed, **RECORDING),
    "x.npy": written(np.save, SAMPLES[0]),
    "plain.mat": written(scipy.io.savemat, RECORDING | {"format": {"a": 1}}),
    "packed.mat": written(scipy.io.savemat, RECORDING, do_compression=True),
    "old.mat": written(scipy.io.savemat, RECORDING, format="4"),
    "hdf5.mat": version_73(RECORDING, compression="gzip"),
    "x.sigmf-meta": META,
    "x.sigmf": written(archive, "w")[:2048],
    "x.sigmf.xz": written(archive, "w:xz"),
    "x.cfile": STREAM,
}
# Checksums leave no change that gives other samples.
CHECKED = ("plain.npz", "packed.npz", "packed.mat", "x.sigmf.xz")


def damaged(data, stream):
    at = stream.randrange(len(data))
    piece = stream.choice([stream.randbytes(1), b"%d" % stream.randrange(10), b"\xff\xff\xff\x7f", bytes(4)])
    return data[:at] if stream.random() < 0.1 else data[:at] + piece + data[at + len(piece) :]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", FILES)
def test_damaged_recordings(tmp_path, name):
    stream, refused, path = random.Random(0), 0, tmp_path / name
    (tmp_path / "x.sigmf-data").write_bytes(STREAM)
    path.write_bytes(FILES[name])
    sound = read_contents(path).values["samples"]
    rounds = 4 if name == "hdf5.mat" else 150  # each of its rounds starts two processes
    for data in [FILES[name][:5], *(damaged(FILES[name], stream) for _ in range(rounds))]:
        path.write_bytes(data)
        try:
            samples = read_contents(path).numbers("samples", "samples")
        except InputError as error:
            assert str(error).startswith(str(path))
            refused += 1
            continue
        assert samples.size <= 2 * len(STREAM) and (name not in CHECKED or np.array_equal(samples, sound))
    assert refused
