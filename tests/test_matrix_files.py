import csv
import random
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

from torchtwr.codes.alist import format_alist, parse_alist
from torchtwr.codes.files import load_code
from torchtwr.codes.ldpc import LDPCCode
from torchtwr.errors import InputError
from torchtwr.text import read_text

SAMPLE = Path(__file__).parent / "samples" / "matrices" / "hamming_7_4.alist"
PUBLISHED = Path(__file__).resolve().parents[2] / "shared" / "matrices"
HAMMING = [[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]]
TEXT = SAMPLE.read_text()
LINES = TEXT.splitlines()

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
        (with_line(1, "1 1 0 1 1 0 0"), "line 1: .*columns and rows"),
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
        ("1 1\n1 1\n1\n1\n1\n1", "no message bits"),
        ("\x93NUMPY\x01\x00v\x00", "not a text file"),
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


@pytest.mark.filterwarnings("ignore:.*swapped")
def test_a_damaged_file_is_refused_or_gives_the_same_matrix():
    stream = random.Random(0)
    refused = 0
    for _ in range(2000):
        at = stream.randrange(len(TEXT))
        text = TEXT[:at] + stream.choice(["", *"0123789 \n#-.²"]) + TEXT[at + stream.randrange(3) :]
        try:
            assert parse_alist(text, "damaged").toarray().tolist() == HAMMING
        except InputError:
            refused += 1
    assert 1000 < refused < 2000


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
    ],
)
def test_published_files_have_their_known_sizes(name):
    index = csv.DictReader((PUBLISHED / "INDEX.tsv").read_text().splitlines(), delimiter="\t")
    known = next(row for row in index if row["file"] == name)
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        code = load_code(PUBLISHED / name)
    assert len(notices) == ("SWAPPED" in known["dialect_notes"])
    sizes = [code.n, code.checks, code.rank, code.k, code.parity_checks.nnz]
    assert sizes == [int(known[key]) for key in ("n", "checks", "gf2_rank", "k", "ones")]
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
