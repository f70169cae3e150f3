import bz2
import csv
import gzip
import io
import itertools
import lzma
import pickle
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from torchtwr._util.errors import InputError
from torchtwr._util.io.text import read_text
from torchtwr.cli import main
from torchtwr.codes.files import load_code, save_alist
from torchtwr.codes.formats import matrices
from torchtwr.codes.formats.alist import format_alist
from torchtwr.codes.formats.detection import parse_matrix
from torchtwr.codes.ldpc import LDPCCode
from torchtwr.decoders.ldpc import LDPCDecoder

SAMPLE = Path(__file__).parents[1] / "samples" / "matrices" / "hamming_7_4.alist"
PUBLISHED = Path(__file__).resolve().parents[3] / "shared" / "matrices"
HAMMING = [[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]]
TEXT = SAMPLE.read_text()
LINES = TEXT.splitlines()
H = np.array(HAMMING)
DENSE = "".join(" ".join(map(str, row)) + "\n" for row in HAMMING)
MARKET = "%%MatrixMarket matrix coordinate integer general\n"

needs_published = pytest.mark.skipif(not PUBLISHED.is_dir(), reason="the published matrices are absent")


def with_line(number, line, lines=LINES):
    return "\n".join([*lines[: number - 1], line, *lines[number:]])


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        path = tmp_path / "mine.txt"
        path.write_bytes(text.encode(encoding))
        return load_code(path)

    return load


def test_sample_is_read_and_written_back():
    code = load_code(str(SAMPLE))
    assert code.parity_checks.toarray().tolist() == HAMMING
    assert format_alist(code.parity_checks) == TEXT


DIALECTS = {
    "comments": "# a code\n% by me\n" + TEXT.replace("\n", " // note\n\n"),
    "tabs": TEXT.replace(" ", "\t"),
    "crlf": TEXT.replace("\n", " \r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "unpadded": TEXT.replace(" 0", ""),
    "unsorted": "\n".join(LINES[:4] + [line[::-1] for line in LINES[4:]]),
    "column half": "\n".join(LINES[:11]),
    "field size": with_line(1, "7 3 2"),
    "title": "Hamming code of length 7\n" + TEXT,
    "dense": DENSE,
    "dense with sizes": "7 3\n" + DENSE,
    "digits": DENSE.replace(" ", ""),
    "csv": DENSE.replace(" ", ","),
    "semicolons": "sep=;\n" + DENSE.replace(" ", ",0;"),
    "booleans": DENSE.replace("1", "True").replace("0", "FALSE"),
    "pandas": ",0,1,2,3,4,5,6\n" + "".join(f"{i},{str(row)[1:-1]}\n" for i, row in enumerate(HAMMING)),
    "matlab literal": "H = [" + DENSE.replace("\n", ";") + "];",
    "numpy literal": repr(H.astype(float)),
    "wrapped degrees": with_line(3, "2 2 2 3\n1 1 1"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialects_give_the_same_code(load, dialect):
    assert load(DIALECTS[dialect]).fingerprint == LDPCCode(HAMMING).fingerprint


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_give_the_same_text(tmp_path, encoding):
    path = tmp_path / "text"
    path.write_bytes("# Wübben\r\n7 3\r\n".encode(encoding))
    assert read_text(path) == "# Wübben\n7 3\n"


def test_swapped_file_is_turned_round_with_a_notice(load):
    with pytest.warns(UserWarning, match=r"mine\.txt: rows and columns are swapped"):
        code = load("\n".join(["3 7", "4 3", LINES[3], LINES[2], *LINES[11:], *LINES[4:11]]))
    assert code.parity_checks.toarray().tolist() == HAMMING


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "matrix", [HAMMING * 3, [[0, 1, 1, 0, 0], [0, 0, 0, 0, 0], [0, 1, 0, 1, 0], [0, 0, 0, 0, 0]]]
)
def test_tall_matrices_and_empty_lists_survive_a_round_trip(load, matrix):
    text = format_alist(LDPCCode(matrix).parity_checks)
    lines = text.splitlines()
    unpadded = lines[:4] + [" ".join(word for word in line.split() if word != "0") for line in lines[4:]]
    for variant in (text, "\n".join(unpadded)):
        assert load(variant).parity_checks.toarray().tolist() == matrix


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1: .*truncated"),
        ("\n".join(LINES[:8]), "line 8: .*truncated.*column 5 of 7"),
        ("\n".join(LINES[:13]), "line 13: .*truncated.*row 3 of 3"),
        (TEXT[:-3], "line 14: .*truncated"),
        (with_line(1, "7 3 64"), "line 1: .*non-binary"),
        (with_line(5, "1 5 2 9"), "line 5: .*non-binary"),
        (with_line(1, "7000000000 3"), "line 1: .*limit of 1,000,000"),
        (with_line(1, "7 0"), "line 1: .*at least one"),
        (with_line(1, "1 1 0 1 1 0 0"), "line 2: .*dense matrix holds"),
        (with_line(3, "2 2 2 3 1 1"), "line 3: .*do not number 7"),
        (with_line(3, "2 2 2 4 1 1 1"), "line 3: column 4 has degree 4"),
        ("# note\n" + with_line(6, "1 4 0"), "line 7: column 2 lists row 4, out of range"),
        (with_line(6, "1 -3 0"), "line 6: .*out of range"),
        (with_line(6, "3 3 0"), "line 6: .*repeated index"),
        (with_line(6, "0 2"), "line 6: .*count from 1"),
        (with_line(6, "1 x"), "line 6: .*'x'"),
        (with_line(12, "1 2 4 6"), r"line 12: the halves disagree: column 5 \(line 9\) lists row 1"),
        (with_line(9, "2", LINES[:11]), "line 4: .*disagree: row 1"),
        (TEXT + "1 2", "line 15: unexpected"),
        ("1 0\n0 1", "no message bits"),
        ("\x93NUMPY\x01\x00v\x00", "not a text file"),
        ("# torchtwr-1 punctured columns: 5-8\n" + TEXT, "line 1: .*out of range"),
        ("# torchtwr-2 punctured columns: 5\n" + TEXT, "line 1: .*newer"),
        (DENSE.replace("1", "#DIV/0!", 1), "line 1: column 1 .*DIV"),
        (DENSE[:-4], "line 3: .*truncated"),
        (DENSE.replace("0", "3", 1), "line 1: column 3 .*non-binary"),
        (DENSE.replace("1", "x", 1), "line 1: column 1 .*'x'"),
        (DENSE.replace(" ", ",").replace("0", "", 1), "line 1: column 3 .*''"),
        (DENSE.replace("\n", " "), "line 1: .*flattened"),
        ("4 7\n" + DENSE, "line 1: .*truncated"),
        ("7 3 2\n" + DENSE, "line 1: .*shifts or bits"),
        (str(HAMMING)[:-1], "line 1: .*truncated"),
        ("0 -1 2 1\n1 1 -1 0", "base matrix.*block_size"),
        ("# type: sparse matrix\n1 1 1\n2 1 1", "Octave"),
        ("4 2 3\n0 -1 1 2", "line 2: .*truncated.*block row 2 of 2"),
        ("4 2 3\n0 -2 1 2\n2 1 -1 0", "line 2: .*out of range"),
        ("4 2 3\n0 -1 1 2\n2 1 -1 0\n1 0", "line 4: .*puncturing line"),
        ("4 2 300000\n0 -1 1 2\n2 1 -1 0", "line 1: .*limit"),
        (MARKET + "3 7 2\n1 1 1", "line 3: .*truncated.*entry 2 of 2"),
        (MARKET + "3 7 1\n1 8 1", "line 3: .*out of range"),
        (MARKET + "3 7 1\n1 1 5", "line 3: .*non-binary"),
        (MARKET + "3 7 2\n1 1 1\n1 1 1", "line 4: .*repeated from line 3"),
        (MARKET + "3 7 99999999999", "line 2: .*limit"),
    ],
)
def test_refusals_name_file_line_and_cause(load, text, message):
    with pytest.raises(InputError, match=rf"mine\.txt.*{message}"):
        load(text)


def test_missing_file_and_folder_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.alist"):
        load_code(tmp_path / "absent.alist")
    with pytest.raises(InputError, match="folder"):
        load_code(tmp_path)


def written(write, *arguments, **options):
    file = io.BytesIO()
    write(file, *arguments, **options)
    return file.getvalue()


def mat(**variables):
    return written(scipy.io.savemat, variables, do_compression=True)


WRITERS = {
    "savetxt": lambda h: written(np.savetxt, h),
    "gzip": lambda h: gzip.compress(written(np.savetxt, h)),
    "bzip2": lambda h: bz2.compress(written(np.save, h)),
    "xz": lambda h: lzma.compress(written(np.savetxt, h, delimiter=",")),
    "market array": lambda h: written(scipy.io.mmwrite, h),
    "market pattern": lambda h: written(scipy.io.mmwrite, scipy.sparse.coo_array(h), field="pattern"),
    "market real": lambda h: written(scipy.io.mmwrite, scipy.sparse.coo_array(h * 1.0)),
    "npy": lambda h: written(np.save, np.asfortranarray(h, ">f2")),
    "npz only": lambda h: written(np.savez_compressed, h > 0, n=7),
    "npz named": lambda h: written(np.savez, G=1 - h, H=h, notes=np.array({})),
    "mat only": lambda h: mat(checks=h * 1.0, n=7, note="text", more={"a": 1}),
    "mat named": lambda h: written(scipy.io.savemat, {"G": 1 - h, "H": h > 0}),
    "mat sparse": lambda h: mat(H=scipy.sparse.csc_array(h > 0)),
    "mat 4": lambda h: written(scipy.io.savemat, {"H": scipy.sparse.csc_array(h * 1.0)}, format="4"),
} | {
    kind: lambda h, kind=kind: written(scipy.sparse.save_npz, scipy.sparse.coo_array(h).asformat(kind))
    for kind in ("csr", "csc", "coo", "bsr", "dia")
}


@pytest.mark.parametrize("writer", WRITERS)
def test_what_libraries_write_is_read_either_way_round(writer, recwarn):
    assert parse_matrix(WRITERS[writer](H), "mine").parity_checks.toarray().tolist() == HAMMING
    assert not recwarn
    with pytest.warns(UserWarning, match="mine.*swapped"):
        assert parse_matrix(WRITERS[writer](H.T), "mine").parity_checks.toarray().tolist() == HAMMING
    with pytest.raises(InputError, match=r"mine.*truncated"):
        parse_matrix(WRITERS[writer](H)[:-30], "mine")


@pytest.mark.filterwarnings("error")
def test_a_comment_keeps_a_tall_dense_matrix_as_it_is(load):
    assert load("% rows are checks\n" + DENSE * 3).parity_checks.toarray().tolist() == HAMMING * 3


@pytest.mark.parametrize("layout", [np.array, scipy.sparse.coo_array])
def test_a_symmetric_market_file_is_mirrored(layout):
    data = written(scipy.io.mmwrite, layout(H.T @ H % 2), symmetry="symmetric")
    assert np.array_equal(parse_matrix(data, "mine").parity_checks.toarray(), H.T @ H % 2)


def npy_header(shape):
    return written(
        np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )


def zipped(file, name, content):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(name, content)


BINARY_REFUSALS = {
    r"several matrices: 'A' \(3 x 7\), 'B'": mat(A=H, B=H),
    "no matrix.*'code'": mat(code={"H": H}),
    "row 1, column 1.*non-binary": mat(H=2 * H),
    "7.3.*damaged": b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF",
    "pickles are never": pickle.dumps(H),
    "H.*never unpickled": written(np.savez, G=H, H=H.astype(object)),
    "without numpy arrays": written(zipped, "data.pkl", ""),
    "got shape .21.": written(np.save, H.ravel()),
    "limit of 512 MiB": npy_header((900_000, 900_000)),
    "H.*limit": written(zipped, "H.npy", npy_header((900_000, 900_000))),
    "limit of 1,000,000": written(scipy.sparse.save_npz, scipy.sparse.coo_array((3, 10**10))),
    "damaged": written(np.savez, format=b"csr", shape=(2, 3), data=[1], indices=[9], indptr=[0, 1, 1]),
}


@pytest.mark.parametrize("message", BINARY_REFUSALS)
def test_binary_files_are_refused_with_the_cause(message):
    with pytest.raises(InputError, match=f"mine.*{message}"):
        parse_matrix(BINARY_REFUSALS[message], "mine")


@pytest.mark.parametrize("writer", ["savetxt", "gzip", "bzip2", "xz", "npz only", "mat only"])
def test_the_limit_holds_for_what_a_file_unpacks_to(writer, tmp_path, monkeypatch):
    monkeypatch.setattr(matrices, "MAX_BYTES", 5000)
    (tmp_path / "big").write_bytes(WRITERS[writer](np.ones((50, 200), int)))
    with pytest.raises(InputError, match=r"big.*past the limit"):
        load_code(tmp_path / "big")


def test_qc_shifts_move_the_identity_right_and_zeros_mark_unsent_blocks(load):
    code = load_code(SAMPLE.with_name("small.qc"))
    shifts = [[0, -1, 1, 2], [2, 1, -1, 0]]
    blocks = [[np.roll(np.eye(3), shift, axis=1) * (shift >= 0) for shift in row] for row in shifts]
    assert np.array_equal(code.parity_checks.toarray(), np.block(blocks))
    assert code.sent_positions.tolist() == [0, 1, 2, 6, 7, 8, 9, 10, 11]
    for text, notice in [("4 2 3\n3 - 1 2", "modulo"), ("2 4 3\n0 -1 1 2", "swapped")]:
        with pytest.warns(UserWarning, match=notice):
            assert load(text + "\n2 1 -1 0\n1 0 1 1").fingerprint == code.fingerprint


def test_saving_keeps_the_puncturing_and_says_that_others_will_not(tmp_path):
    code, sample = LDPCCode(HAMMING, punctured=[0, 5, 6]), SAMPLE.with_name("punctured_v1.alist")
    with pytest.warns(UserWarning, match="3 punctured columns"):
        save_alist(code, tmp_path / "saved")
    assert (tmp_path / "saved").read_text() == sample.read_text()
    assert load_code(sample).fingerprint == code.fingerprint


@needs_published
def test_the_punctured_ar4ja_code_decodes_near_its_threshold():
    code = load_code(PUBLISHED / "aff3ct_AR4JA_4096_8192.qc")
    generator = torch.Generator().manual_seed(0)
    bits = torch.randint(2, (8, code.k), generator=generator).float()
    n0 = 1 / (code.rate * 10 ** (1.6 / 10))
    received = 1 - 2 * code.encode(bits) + (n0 / 2) ** 0.5 * torch.randn(8, 8192, generator=generator)
    assert torch.equal(LDPCDecoder(code, iterations=60)(4 * received / n0).message < 0, bits > 0)


@needs_published
@pytest.mark.parametrize(
    "name",
    [
        "aff3ct_MACKAY_504_1008.alist",
        "aff3ct_10GBPS-ETHERNET_1723_2048.alist",
        "aff3ct_WIMAX_288_576.alist",
        "aff3ct_DEBUG_6_3.alist",
        "ereiss_PEGReg504x1008.alist",
        "commpy_96.3.963.txt",
        "ecct_BCH_N63_K45.txt",
        "yairmz_N648_R12.qc",
        "aff3ct_AR4JA_4096_8192.qc",
    ],
)
def test_published_files_have_their_known_sizes(name):
    index = csv.DictReader((PUBLISHED / "INDEX.tsv").read_text().splitlines(), delimiter="\t")
    known = next(row for row in index if row["file"] == name)
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        code = load_code(PUBLISHED / name)
    assert len(notices) == ("SWAPPED" in known["dialect_notes"])
    sizes = [code.variables, code.checks, code.rank, code.k, code.parity_checks.nnz]
    assert sizes == [int(known[key]) for key in ("n", "checks", "gf2_rank", "k", "ones")]
    if code.sent_positions is None:
        words = code.encode(torch.eye(code.k, dtype=torch.uint8))
        assert not np.any(code.parity_checks @ words.numpy().T % 2)
    if "WIMAX" in name:
        assert code.message_positions.tolist() == list(range(code.k))


@needs_published
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("ereiss_802.11n.alist", "truncated.*column 637 of 648"),
        ("kl_LDPC_N16_K8_GF64_exp.alist", "non-binary"),
    ],
)
def test_unusable_published_files_are_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        load_code(PUBLISHED / name)


def spelled(matrix, between="\n"):
    return between.join(" ".join(map(str, row)) for row in np.asarray(matrix, object).tolist())


def words_of(generator):
    messages = np.array(list(itertools.product([0, 1], repeat=len(generator))))
    return set(map(tuple, messages @ np.asarray(generator) % 2))


def loaded(folder, name, content, **options):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return load_code(folder / name, **options)


G = np.hstack([np.eye(4, dtype=int), H[:, :4].T])
G_TEXT, G_ALIST = spelled(G), format_alist(scipy.sparse.csr_array(G))
GENERATORS = {
    "a.gmat": G_TEXT,
    "a.GEN.gz": gzip.compress(G_ALIST.encode()),
    "npy.gmat": written(np.save, G),
    "literal.m": f"n = 7; k = 4;\nG = [{spelled(G, ';')}];",
    "literal.py": f"import numpy as np\ngenerator_matrix = np.array({G.tolist()}, dtype=np.uint8)",
    "literal.c": "const int G[4][7] = " + str(G.tolist()).replace("[", "{").replace("]", "}") + ";",
    "shown.txt": "G =\n\n" + G_TEXT,
    "octave.txt": "# name: G\n# type: matrix\n# rows: 4\n# columns: 7\n" + G_TEXT,
    "title.txt": "Generator matrix of a low-density parity-check code\n" + G_TEXT,
    "comment.alist": "# Hamming generator matrix\n" + G_ALIST,
    "tall.alist": "# G\n" + format_alist(scipy.sparse.csr_array(G.T)).removeprefix("# columns first\n"),
    "a.mtx": written(scipy.io.mmwrite, scipy.sparse.coo_array(G), comment="generator matrix"),
    "a.mat": mat(G_sys=scipy.sparse.csc_array(G * 1.0), n=7),
    "a.npz": written(np.savez, G=G),
    "tall.npz": written(np.savez, genMatrix=G.T),
    "repeated.gmat": spelled([*G, *G]),
}


@pytest.mark.parametrize("name", GENERATORS)
def test_a_named_generator_gives_its_own_code(tmp_path, name):
    with pytest.warns(UserWarning, match="read as a generator matrix.*n = 7, k = 4") as notices:
        code = loaded(tmp_path, name, GENERATORS[name])
    assert len(notices) == 1 and code.fingerprint == LDPCCode(HAMMING).fingerprint
    assert code.encode(np.eye(4, dtype=int)).tolist() == G.tolist()


@pytest.mark.parametrize("seed", range(8))
def test_any_generator_keeps_its_codewords(tmp_path, seed):
    rng = np.random.default_rng(seed)
    generator = rng.integers(2, size=(7, 5)) @ rng.integers(2, size=(5, 11)) % 2
    generator[:, seed] = 0
    with pytest.warns(UserWarning, match="generator"):
        code = loaded(tmp_path, "a.txt", spelled(generator), format="generator")
    assert words_of(code.encode(np.eye(code.k, dtype=int)).numpy()) == words_of(generator)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("G.txt", G_TEXT),
        ("hamming74G.txt", G_TEXT),
        ("peg.gen.alist", G_ALIST),
        ("hammingGenerator.alist", G_ALIST),
        ("a.txt", "# derived from a generator matrix\n" + G_TEXT),
        ("a.txt", G_TEXT + "\n# generator matrix"),
        ("a.gmat", f"H = {G.tolist()}"),
        ("a.npz", written(np.savez, my_G=G)),
    ],
)
def test_a_hint_at_a_generator_is_a_warning_that_format_settles(tmp_path, recwarn, name, content):
    assert loaded(tmp_path, name, content, format="parity-check").k == 3 and not recwarn
    with pytest.warns(UserWarning, match="hints at a generator"):
        assert loaded(tmp_path, name, content).k == 3
    with pytest.warns(UserWarning, match="derived"):
        assert loaded(tmp_path, name, content, format="generator").k == 4


ROWS = [np.flatnonzero(row) for row in H]
PAIRS = np.argwhere(H)
PCHK = np.array([0x5080, 3, 7, *(n for at, row in enumerate(ROWS, 1) for n in (-at, *row + 1)), 0], "<i4")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "content", "format"),
    [
        ("5G_802.11g_general.txt", "# generated with the generator polynomial 13\n" + DENSE, None),
        ("a.txt", "# parity-check matrix, from the generator matrix\n" + DENSE, None),
        ("a.m", f"G = [{G_TEXT}]; % generator matrix\nH = [{DENSE}];", None),
        ("a.txt", f"# generator matrix\n{G_TEXT}\n# parity-check matrix\n{DENSE}# G\n{G_TEXT}", None),
        ("a.txt", f"H =\n{DENSE}G =\n{G_TEXT}", None),
        ("a.mat", mat(G=G, H_sparse=H), None),
        ("a.gmat", DENSE, "parity-check"),
        ("a.pchk", PCHK.tobytes(), None),
        ("a.txt", spelled(PAIRS), "pairs"),
        ("a.txt", spelled(PAIRS[::-1] + 1), "pairs"),
        ("a.csv", "row,column,value\n" + "".join(f"{r},{c},1\n" for r, c in PAIRS + 1), "pairs"),
        ("a.txt", "3 7 12\n" + spelled(PAIRS), "pairs"),
        ("a.txt", "".join(f"({r},{c})  1\n" for r, c in PAIRS + 1), "pairs"),
        ("a.py", str(list(map(tuple, PAIRS.tolist()))), "pairs"),
        ("a.mat", mat(index=PAIRS + 1.0), "pairs"),
        ("a.npy", written(np.save, PAIRS.T), "pairs"),
        ("a.txt", spelled(ROWS), "rows"),
        ("a.txt", spelled([row + 1 for row in ROWS]), "rows"),
        ("a.txt", spelled([[*row + 1, 0, 0] for row in ROWS]), "rows"),
        ("a.txt", spelled([[f"{at}:", *row, -1] for at, row in enumerate(ROWS)]), "rows"),
        ("a.txt", "# counted from 0\n" + spelled([row[::-1] for row in ROWS]), "rows"),
    ],
    ids=lambda value: value if len(value or "") < 10 else "",
)
def test_forms_of_h_give_the_same_code(tmp_path, name, content, format):
    assert loaded(tmp_path, name, content, format=format).fingerprint == LDPCCode(HAMMING).fingerprint


@pytest.mark.parametrize(("table", "format"), [(PAIRS, "pairs"), (ROWS, "rows")])
def test_a_line_of_sizes_that_could_be_indices_gets_a_warning(tmp_path, table, format):
    with pytest.warns(UserWarning, match="read as the sizes"):
        code = loaded(tmp_path, "a", "7 3\n" + spelled(table), format=format)
    assert code.parity_checks.toarray().tolist() == HAMMING


def test_a_spoilt_first_pair_is_not_dropped_silently(tmp_path):
    with pytest.warns(UserWarning, match="line 1, .*skipped as a title"):
        loaded(tmp_path, "a", "#REF! " + spelled(PAIRS)[2:], format="pairs")


def test_an_unclear_origin_is_never_silent(tmp_path, recwarn):
    assert loaded(tmp_path, "a", "# counted from 0\n2 3 4\n4 5 6", format="rows").n == 7 and not recwarn
    with pytest.warns(UserWarning, match="counted from 1, which leaves 1 of 6 columns"):
        assert loaded(tmp_path, "a", "2 3 4\n4 5 6", format="rows").n == 6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    ["0 -1 1 2\n2 1 -1 0", "0,-,1,2\n2,1,-,0", "2 4\n0 - 1 2\n2 1 - 0", "4 2 3\n0 -1 1 2\n2 1 -1 0",
     "P = [0 -1 1 2; 2 1 -1 0];", mat(P=[[0.0, -1, 1, 2], [2, 1, -1, 0]])],
    ids=range(6),
)  # fmt: skip
def test_a_base_matrix_is_expanded(tmp_path, content):
    code = loaded(tmp_path, "a", content, block_size=3, punctured=range(3, 6))
    assert code.fingerprint == load_code(SAMPLE.with_name("small.qc")).fingerprint


def test_given_puncturing_replaces_the_files():
    with pytest.warns(UserWarning, match="takes the place"):
        assert load_code(SAMPLE.with_name("small.qc"), punctured=[]).n == 12


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (spelled(PAIRS), {}, 'pairs: give format = "pairs"'),
        (spelled(np.c_[PAIRS + 1, np.ones(12, int)]), {}, 'format = "pairs"'),
        (written(np.save, PAIRS), {}, 'format = "pairs"'),
        ("1 2 3\n3 4\n4 5 6", {}, 'each check: give format = "rows"'),
        ("2 - 1\n0 1 -", {}, "base matrix.*block_size"),
        (mat(P=[[0, -1, 5], [2, 1, -1]]), {}, "base matrix.*block_size"),
        ("0 0 0 0\n0 1 2 2", {}, "base matrix.*block_size"),
        (b"\x80G\0\0d", {}, "Neal's .gen"),
        ("<!DOCTYPE html>\n<p>1 0 1", {}, "web page"),
        (PCHK[:-1].tobytes(), {}, "truncated"),
        (np.where(PCHK == 6, 8, PCHK).astype("<i4").tobytes(), {}, "damaged: 8"),
        (f"H = [{DENSE}];\nH = H';", {}, "line 5: .*not run"),
        ("G = [1 0; 1 1]", {}, "leaves no checks"),
        ("1 2 3\n3 4 0", {"format": "rows"}, "column or padding.*counted from"),
        ("2 4 5\n3 1 2 6\n2 3 6", {"format": "rows"}, "its degree"),
        ("0 0\n0 1\n0 0\n1 2", {"format": "pairs"}, "line 3: .*repeated from line 1"),
        ("0 0 1\n0 1 3", {"format": "pairs"}, "line 2: .*non-binary"),
        ("0 0\n1 99999999999", {"format": "pairs"}, "limit"),
        (DENSE, {"format": "pairs"}, "line 1: expected a row, a column"),
        (DENSE, {"format": "alist"}, "format must be one of"),
        (DENSE, {"block_size": 0}, "block_size must be"),
        (DENSE, {"block_size": 3, "format": "rows"}, "cannot go with"),
        (DENSE, {"punctured": [7]}, "outside 0 to 6"),
        ("4 2 3\n0 -1 1 2\n2 1 -1 0", {"block_size": 4}, "header gives the block size 3"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals_name_the_form_and_the_option(tmp_path, content, options, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, "a", content, **options)


def test_the_command_takes_the_options(tmp_path, capsys):
    (tmp_path / "a").write_text("0 -1 1 2\n2 1 -1 0")
    for arguments, status, text in [
        ([tmp_path / "a", "--block-size=3", "--punctured=0,3-5"], 0, "8 (4 more punctured)"),
        ([SAMPLE, "--format=generator"], 0, "k = 3"),
        ([SAMPLE, "--punctured=5-3"], 2, "--punctured takes"),
        (["quickstart", "--format=rows"], 2, "code.format"),
    ]:
        with pytest.raises(SystemExit) as exit:
            main(["code", *map(str, arguments)])
        assert exit.value.code == status and text in "".join(capsys.readouterr())
