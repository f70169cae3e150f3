"""MATLAB's and Octave's text, numbered rows, and the doubts about what a matrix is."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from support import trial

from torchtwr import InputError, load_code, regular_code
from torchtwr.cli import main
from torchtwr.codes.formats.alist import format_alist
from torchtwr.codes.formats.detection import parse_matrix

pytestmark = pytest.mark.filterwarnings("error")

H = np.array([[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]])
G = np.hstack([np.eye(4, dtype=int), H[:, :4].T])
A, B, C = (" ".join(map(str, row)) for row in H)
WIDE = regular_code(24, 3, 4).parity_checks.toarray()[:12]
WIDE[0, WIDE.sum(0) == 0] = 1


def read(content, name="mine", **options):
    data = content.encode() if isinstance(content, str) else content
    return parse_matrix(data, name, **options).parity_checks.toarray()


def spelled(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def octave(matrix, kind="matrix", name="H"):
    """As Octave 10 saves it."""
    rows, columns = matrix.shape
    text = f"# name: {name}\n# type: {kind}\n"
    if kind.startswith("sparse"):
        entries = [(row + 1, column + 1, matrix[row, column]) for column, row in np.argwhere(matrix.T)]
        return f"{text}# nnz: {len(entries)}\n# rows: {rows}\n# columns: {columns}\n{spelled(entries)}\n\n"
    if kind.startswith("uint"):
        return f"{text}# ndims: 2\n {rows} {columns}\n{spelled(matrix.T.reshape(-1, 1))}\n\n"
    return f"{text}# rows: {rows}\n# columns: {columns}\n{spelled(matrix)}\n\n"


def pchk(matrix):
    body = [number for at, row in enumerate(matrix, 1) for number in (-at, *np.flatnonzero(row) + 1)]
    return np.array([0x5080, *matrix.shape, *body, 0], "<i4").tobytes()


def numbered(matrix, header="{m} {n} 9\nrow degree columns\n", first=0, origin=0, degrees=True, label="{}"):
    rows = []
    for at, row in enumerate(matrix):
        marks = [] if first is None else [label.format(first + at)]
        rows.append([*marks, *[row.sum()] * degrees, *np.flatnonzero(row) + origin])
    return header.format(m=matrix.shape[0], n=matrix.shape[1]) + spelled(rows)


@pytest.mark.parametrize(
    "text",
    [
        f"H = [ ...\n {A}; ...\n {B}; ...\n {C}];",
        f"H = ...\n[{A};... 1st row\n{B};... % next\n{C}...\n];",
        f"H = [{A[:5]} ...\n% half way\n{A[5:]}\n{B[:3]} ... [sic]\n ...\n{B[3:]}\n{C}];",
        f"H = [[{A}]; ...\n[{B}]; ...\n[{C}]];",
        f"H = [{A[:5]} \\\n{A[5:]}; {B}; {C}]",
        f"G = ...\n[{spelled(G)}];\nH = ...\n[{spelled(H)}];",
        f"%{{\nH = [1 1; 0 1];\n1 0 1\n%}}\nH = [{A}\n  %{{\n{A}\n  %}}\n{B}\n{C}];",
        f"function H = code()\nH = sparse(logical([{A}; ...\n{B}; {C}]));\nend",
        f"H = [{spelled(H.T)}]';",
        "/* 3 by 7,\n 1 0 1 */\nint H[3][7] = {"
        + "".join(f"/* a */ {{{row.replace(' ', ',')}}}, /* 1 */\n" for row in (A, B, C))
        + "};",
        f"The matrix of reference [3]...\n{spelled(H)}",
        f"Loading the matrix...\n# from codes/*.txt\n{spelled(H)}# to */",
    ],
    ids=itertools.count(),
)
def test_continued_lines_and_block_comments(text):
    assert np.array_equal(read(text), H)


@pytest.mark.parametrize("show", [str, repr])
@pytest.mark.parametrize("shape", [(40, 80), (400, 5), (4, 400)])
def test_a_printout_that_leaves_entries_out_is_refused(show, shape):
    with pytest.raises(InputError, match="left out in printing"):
        read(show(np.ones(shape, int)))


KINDS = ["matrix", "float matrix", "bool matrix", "uint8 matrix", "sparse matrix", "sparse bool matrix"]
OTHERS = "# name: n\n# type: scalar\n7\n\n\n# name: s\n# type: string\n# elements: 1\n# length: 3\n1 0\n\n\n"


@pytest.mark.parametrize("kind", KINDS)
def test_octaves_text(kind):
    assert np.array_equal(read("# Created by Octave\n" + octave(H, kind, "A")), H)
    assert np.array_equal(read(octave(G, kind, "G") + OTHERS + octave(H, kind) + OTHERS), H)
    with pytest.warns(UserWarning, match="variable is named G"):
        assert np.array_equal(read(OTHERS + octave(G, kind, "G")), H)
    for text, cause in [
        (octave(H, kind).rstrip().rpartition("\n")[0], "truncated"),
        (octave(2 * H, kind), "non-binary"),
        (octave(H, kind, "A") + octave(H, kind, "B"), "several matrices"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(text)


@pytest.mark.parametrize("header", ["{m} {n}\n", "{n} {m} 12\n", "{m}\n{n}\n", "m n\n{m} {n}\nthe rows\n"])
@pytest.mark.parametrize("origin", [0, 1])
@pytest.mark.parametrize(
    "marks",
    [{}, {"first": 1}, {"first": None}, {"degrees": False, "label": "{}:"}, {"degrees": False}],
    ids=str,
)
def test_sizes_and_then_numbered_rows(header, origin, marks):
    for format in (None, "rows"):
        assert np.array_equal(read(numbered(WIDE, header, origin=origin, **marks), format=format), WIDE)


def test_numbered_rows_without_sizes_and_sizes_without_numbers():
    assert np.array_equal(read(numbered(WIDE, "")), WIDE)
    # The first columns count up as row numbers would.
    systematic = np.hstack([np.eye(12, dtype=int), WIDE])
    for origin in (0, 1):
        assert np.array_equal(read(numbered(systematic, "{m} {n}\n", None, origin, False)), systematic)


def test_numbered_rows_that_do_not_fit_their_header_are_refused():
    with pytest.raises(InputError, match="12 x 24, but 11 numbered rows"):
        read(numbered(WIDE).rstrip().rpartition("\n")[0])
    with pytest.raises(InputError, match="more than the first line says"):
        read(numbered(WIDE, "12 20\n"))


def test_a_truncated_alist_file_does_not_pass_for_sizes_and_rows():
    lines = format_alist(scipy.sparse.csr_array(WIDE)).splitlines()
    with pytest.raises(InputError, match="truncated"):
        read("\n".join(lines[: 1 + 24]))


FORMS = {
    "dense": spelled,
    "literal": lambda matrix: str(matrix.tolist()),
    "alist": lambda matrix: format_alist(scipy.sparse.csr_array(matrix)).removeprefix("# columns first\n"),
    "pchk": pchk,
    "octave": lambda matrix: octave(matrix, "sparse matrix", "A"),
    "numbered": numbered,
    "qc": lambda matrix: f"{matrix.shape[1]} {matrix.shape[0]} 1\n{spelled(matrix - 1)}",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_tall_matrix_gets_a_warning_that_transpose_settles(form):
    content = FORMS[form](WIDE.T)
    with pytest.warns(UserWarning, match="more checks than columns.*transpose = ") as notices:
        read(content)
    assert len(notices) == 1
    assert np.array_equal(read(content, transpose=True), WIDE)
    assert np.array_equal(read(content, transpose=False), WIDE.T)


def test_python_experiments_and_the_command_transpose(tmp_path, capsys):
    path = tmp_path / "tall.pchk"
    path.write_bytes(pchk(H.T))
    code = load_code(path, transpose=True)
    text = f"code = {{file = '{path}', transpose = true}}\nsweep.ebn0_db = [0]"
    assert (code.n, code.k) == (7, 4) and trial(text).link.codes[0].fingerprint == code.fingerprint
    with pytest.raises(SystemExit) as exit:
        main(["code", str(path), "--transpose"])
    assert exit.value.code == 0 and "0.571" in capsys.readouterr().out


@pytest.mark.parametrize("form", FORMS)
def test_a_likely_generator_gets_a_warning_in_every_format(form):
    for name in ("hamming_GM.txt", "bchGM", "a.gm", "bchgenmat.dat", "generating.txt"):
        with pytest.warns(UserWarning, match="name hints at a generator"):
            read(FORMS[form](G[:, ::-1]), name)
    with pytest.warns(UserWarning, match=r"form \[I P\].*hints at a generator"):
        read(FORMS[form](G))
    read(FORMS[form](G), format="parity-check")


@pytest.mark.parametrize(
    ("matrix", "name"),
    [
        (H[:, ::-1][::-1], "hamming"),
        (G[::-1, ::-1], "simplex"),
        (G, "simplex_H.txt"),
        (np.hstack([np.eye(6, dtype=int), np.ones((6, 1), int)]), "repetition"),
        (np.hstack([np.eye(12, dtype=int), np.eye(12, dtype=int)[::-1]]), "sparse"),
        (H, "LDGM_sigma_gmsk.txt"),
    ],
)
def test_usual_parity_checks_get_no_warning(matrix, name):
    assert np.array_equal(read(spelled(matrix), name), matrix)
