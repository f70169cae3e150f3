"""Zeros and ones written out in full, as plain text or CSV."""

import re

import numpy as np

from torchtwr.codes.formats.lines import Lines, number_in
from torchtwr.codes.formats.matrices import StoredCode, ones_at, require_size, why_not_a_bit


def read_dense(lines: Lines, has_header: bool = False) -> StoredCode:
    """has_header: whether the first line gives the two sizes, in either order."""
    sizes = lines.read("the header") if has_header else None
    header_line = lines.number
    if sizes:
        require_size(lines.where, sizes)
    first, width = lines.peek(), 0
    if len(first) > 2 and any(first == [str(i) for i in range(a, a + len(first))] for a in (0, 1)):
        width = len(lines.words("the column numbers"))
    labels = int(_has_row_labels(lines))
    rows: list[np.ndarray] = []
    ones = 0
    while lines.ahead or not rows:
        words = lines.words("the first row")[labels:]
        if len(words) == 1 and words[0].isdecimal():
            words = list(words[0])
        width = width or len(words)
        rows.append(_ones_in(lines, words))
        if len(words) != width:
            cut = "the file is truncated: " if len(words) < width and not lines.ahead else ""
            raise lines.error(
                f"{cut}row {len(rows)} has {len(words)} entries, but the first line has {width}"
            )
        ones += len(rows[-1])
        require_size(lines.where, (len(rows), width), ones)
    shape = len(rows), width
    if sizes and sorted(sizes) != sorted(shape):
        raise lines.error(
            f"the header says {sizes[0]} x {sizes[1]}, but {len(rows)} rows of {width} follow; the file is "
            "truncated, or the header does not count rows and columns and should be removed",
            header_line,
        )
    if min(shape) == 1:
        raise lines.error(
            f"a single row or column of {max(shape)} bits may be a flattened or truncated matrix"
        )
    matrix = ones_at(np.repeat(range(len(rows)), [len(row) for row in rows]), np.concatenate(rows), shape)
    return StoredCode(matrix, remedy=lines.remedy_if_tall)


def _has_row_labels(lines: Lines) -> bool:
    """Whether the first column counts the rows, as pandas and R write it."""
    count = len(lines.ahead)
    labels = [re.split(r"[\s,;]", line.replace('"', ""), maxsplit=1)[0] for _, line in lines.ahead]
    return count > 2 and any(labels == [str(i) for i in range(a, a + count)] for a in (0, 1))


def _ones_in(lines: Lines, words: list[str]) -> np.ndarray:
    values = {word: number_in(word) for word in dict.fromkeys(words)}
    for word, value in values.items():
        if value not in (0, 1):
            place = f"column {words.index(word) + 1} of a dense matrix"
            raise lines.error(f"{place} holds {word[:20]!r}; {why_not_a_bit(value)}")
    return np.flatnonzero([values[word] == 1 for word in words])
