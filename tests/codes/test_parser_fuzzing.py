"""Damaged files are read, or refused with an InputError that names them; nothing else happens."""

import copy
import gzip
import io
import random
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from torchtwr._util.errors import InputError
from torchtwr.codes.formats.detection import parse_matrix
from torchtwr.experiments.loading import (
    dump_experiment,
    experiment_from,
    load_experiment,
    preset_names,
    preset_text,
)

SAMPLES = Path(__file__).parents[1] / "samples" / "matrices"
H = np.loadtxt(SAMPLES / "hamming_7_4.csv", delimiter=",")
ROUNDS = 150
PIECES = [
    b"",
    b"9" * 30,
    b"1e999",
    "²".encode(),
    *(bytes([byte]) for byte in b"0123789 \n#-.,;=[]{}\"'\\x\0\xff"),
]

pytestmark = pytest.mark.filterwarnings("ignore")


def written(write, *arguments, **options):
    file = io.BytesIO()
    write(file, *arguments, **options)
    return file.getvalue()


TEXTS = {path.name: path.read_bytes() for path in sorted(SAMPLES.iterdir())} | {"literal": repr(H).encode()}
TEXTS |= {
    "continued": b"%{\na code\n%}\nH = [ ...\n1 1 0 ...\n1; ...\n0 1 1 1]'; /* end */",
    "octave": b"# name: n\n# type: scalar\n3\n# name: H\n# type: bool matrix\n# ndims: 2\n 2 3\n"
    + b"1\n" * 6,
    "sparse octave": b"# name: H\n# type: sparse matrix\n# nnz: 2\n# rows: 2\n# columns: 3\n1 1 1\n2 3 1\n",
    "numbered": b"3 7 3\nrow degree columns\n0 4 0 1 3 4\n1 4 0 2 3 5\n2 4 1 2 3 6\n",
}
BINARIES = {
    "gzip": gzip.compress(TEXTS["hamming_7_4.csv"], mtime=0),
    "pchk": np.array([0x5080, 3, 7, -1, 1, 2, 4, 5, -2, 1, 3, 4, 6, -3, 2, 3, 4, 7, 0], "<i4").tobytes(),
    "generator": written(scipy.io.savemat, {"G": H}),
    "npy": written(np.save, H),
    "npz": written(np.savez_compressed, H=H, n=7),
    "sparse npz": written(scipy.sparse.save_npz, scipy.sparse.csr_array(H)),
    "mat": written(scipy.io.savemat, {"H": H > 0, "note": "text"}),
    "sparse mat": written(scipy.io.savemat, {"H": scipy.sparse.csc_array(H)}),
    "packed mat": written(scipy.io.savemat, {"H": H}, do_compression=True),
    "mat 4": written(scipy.io.savemat, {"H": scipy.sparse.csc_array(H)}, format="4"),
}
# These hold enough redundancy that no single change may give another matrix.
CHECKED = ("hamming_7_4.alist", "gzip", "npz", "sparse npz", "packed mat")


def damaged(data, stream, is_text=True):
    at = stream.randrange(len(data))
    if stream.random() < 0.1:
        return data[:at]
    if is_text:
        return data[:at] + stream.choice(PIECES) + data[at + stream.randrange(3) :]
    return data[:at] + stream.randbytes(1) + data[at + 1 :]


@pytest.mark.parametrize("name", TEXTS | BINARIES)
def test_damaged_matrix_files(name):
    stream, refused = random.Random(0), 0
    for _ in range(ROUNDS):
        try:
            stored = parse_matrix(damaged((TEXTS | BINARIES)[name], stream, name in TEXTS), "damaged")
        except InputError as error:
            assert str(error).startswith("damaged")
            refused += 1
            continue
        assert set(stored.parity_checks.data) <= {1}
        assert name not in CHECKED or np.array_equal(stored.parity_checks.toarray(), H)
    assert 0 < refused < ROUNDS


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (b"3 4 4\n1 1 1\n1 2 1\n2 3 1\n3 4 1\n", {"format": "pairs"}),
        (b"0 0\n0 1\n1 2\n1 3\n2 0\n2 4\n", {"format": "pairs"}),
        (b"0: 0 1 3\n1: 0 2 3 5\n2: 4 6\n", {"format": "rows"}),
        (b"0 - 1 2\n2 1 -1 0\n", {"block_size": 3}),
        (b"n = 3;\nG = [1 1 1; 0 0 0];\nH = [1 1 0; 0 1 1];\n", {}),
        (b"G =\n1 1 1 0\n0 1 1 1\n# H\n1 1 0 1\n0 1 1 0\n", {"format": "generator"}),
    ],
)
def test_damaged_indices_shifts_and_generators(text, options):
    stream, refused = random.Random(0), 0
    for _ in range(ROUNDS):
        try:
            stored = parse_matrix(damaged(text, stream), "damaged", **options)
            assert set(stored.parity_checks.data) == {1}
        except InputError as error:
            assert str(error).startswith("damaged")
            refused += 1
    assert 0 < refused < ROUNDS


def test_damaged_experiment_text(tmp_path):
    stream, refused, path = random.Random(0), 0, tmp_path / "damaged.toml"
    texts = [preset_text(name).encode() for name in preset_names()]
    for _ in range(ROUNDS):
        path.write_bytes(damaged(stream.choice(texts), stream))
        try:
            load_experiment(path)
        except InputError as error:
            assert str(error).startswith(str(path))
            refused += 1
    assert 0 < refused < ROUNDS


def tables_in(table):
    return [
        table,
        *(inner for value in table.values() if isinstance(value, dict) for inner in tables_in(value)),
    ]


def test_any_value_under_any_key():
    stream, refused = random.Random(0), 0
    documents = [tomllib.loads(dump_experiment(load_experiment(name))) for name in preset_names()]
    keys = sorted({key for document in documents for table in tables_in(document) for key in table})
    values = [0, -1, 2, 10**400, 0.5, float("nan"), True, "", "~no one/\0", "LDPC", "turbo"]
    values += [[], [[]], [{}], [1, "a"]]
    values += [{}, {"": {}}, {"type": {}}, {"file": {"file": 1}}, {"construction": []}]
    for _ in range(2 * ROUNDS):
        document = copy.deepcopy(stream.choice(documents))
        table = stream.choice(tables_in(document))
        key = stream.choice(stream.choice([[*table, "file", "weights", ""], keys]))
        table[key] = copy.deepcopy(stream.choice(values))
        overrides = [f"{stream.choice(['code', 'channel', 'curves'])}.{key}={stream.choice(values)}"]
        try:
            dump_experiment(experiment_from(document, overrides[: stream.randrange(2)], "odd", "odd.toml"))
        except InputError as error:
            assert "odd.toml" in str(error) or str(error).startswith("--set")
            refused += 1
    assert 0 < refused < 2 * ROUNDS
