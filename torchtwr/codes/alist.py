"""MacKay's alist format, with the liberties that published files take."""

import re
import warnings
from collections import deque
from dataclasses import dataclass, field
from itertools import accumulate, chain

import numpy as np
import scipy.sparse

from torchtwr.codes.gf2 import row_lists
from torchtwr.errors import InputError

MAX_SIZE = 1_000_000  # rows or columns

# A first line that stops a matrix with more rows than columns from being read as swapped.
_COLUMNS_FIRST = "# columns first"
_COMMENT = re.compile(r"#|%|//")
_NUMBER = re.compile(r"-?[0-9]{1,18}")


class _Lines:
    """The lines of a file that hold numbers, read one by one; errors name the last one read."""

    def __init__(self, text: str, source: str) -> None:
        self.source = source
        self.number = 1
        content = (_COMMENT.split(line, maxsplit=1)[0].strip() for line in text.split("\n"))
        self.ahead = deque((number, line) for number, line in enumerate(content, 1) if line)

    def error(self, cause: str, number: int | None = None) -> InputError:
        return InputError(f"{self.source}, line {number or self.number}: {cause}")

    def read(self, what: str) -> list[int]:
        if not self.ahead:
            raise self.error(f"the file is truncated: it ends before {what}")
        self.number, line = self.ahead.popleft()
        words = line.split()
        for word in words:
            if not _NUMBER.fullmatch(word):
                raise self.error(f"expected whole numbers for {what} of an alist file, got {word[:20]!r}")
        return [int(word) for word in words]

    def skip_padding(self) -> None:
        if self.ahead and set(self.ahead[0][1].split()) == {"0"}:
            self.number, _ = self.ahead.popleft()


@dataclass
class _Half:
    """The columns or the rows, as the file gives them. Indices in `lists` count from 0."""

    name: str
    size: int
    degrees: list[int] = field(default_factory=list)
    degrees_line: int = 0
    lists: list[list[int]] = field(default_factory=list)
    list_lines: list[int] = field(default_factory=list)


def parse_alist(text: str, source: str) -> scipy.sparse.csr_array:
    """The matrix [checks, variables] in an alist text. Errors and warnings name `source`."""
    lines = _Lines(text, source)
    first_size, second_size = _read_sizes(lines)
    swapped = first_size < second_size and not text.startswith(_COLUMNS_FIRST)
    first = _Half("row" if swapped else "column", first_size)
    second = _Half("column" if swapped else "row", second_size)
    # The largest degrees only give the width of the padding, so their values are not needed.
    if (count := len(lines.read("the largest degrees"))) != 2:
        raise lines.error(f"expected the 2 largest degrees of an alist file, got {count} numbers")
    _read_degrees(lines, first, second)
    _read_degrees(lines, second, first)
    _read_lists(lines, first, second)

    indices = np.fromiter(chain.from_iterable(first.lists), np.int32)
    matrix = scipy.sparse.csr_array(
        (np.ones(len(indices), np.int32), indices, [0, *accumulate(first.degrees)]), (first_size, second_size)
    )
    if lines.ahead:
        _read_lists(lines, second, first)
    _check_agreement(lines, row_lists(matrix.T), second, first)
    if lines.ahead:
        raise lines.error(f"unexpected text after the list of the last {second.name}", lines.ahead[0][0])

    if swapped:
        warnings.warn(
            f"{source}: rows and columns are swapped; reading it as {first_size} checks on {second_size} "
            f"bits. If it does have more checks than bits, make its first line '{_COLUMNS_FIRST}'.",
            stacklevel=3,
        )
    return (matrix if swapped else matrix.T).tocsr().sorted_indices()


def _read_sizes(lines: _Lines) -> list[int]:
    header = lines.read("the header")
    if len(header) not in (2, 3):
        raise lines.error(
            f"an alist file starts with its counts of columns and rows, got {len(header)} numbers"
        )
    sizes = header[:2]
    if min(sizes) < 1:
        raise lines.error(f"an alist file needs at least one column and row, got {sizes[0]} and {sizes[1]}")
    if max(sizes) > MAX_SIZE:
        raise lines.error(f"the size {max(sizes):,} is past the limit of {MAX_SIZE:,} rows or columns")
    if header[2:] not in ([], [2]):
        raise lines.error(
            f"the third header number, {header[2]}, marks a non-binary code or another format; "
            "only binary alist files can be read"
        )
    return sizes


def _read_degrees(lines: _Lines, half: _Half, other: _Half) -> None:
    while len(half.degrees) < half.size:  # some files wrap this line
        degrees = lines.read(f"the degree of {half.name} {len(half.degrees) + 1}")
        half.degrees_line = half.degrees_line or lines.number
        if len(half.degrees) + len(degrees) > half.size:
            raise lines.error(
                f"the {half.name} degrees that start here do not number {half.size}, as the header says",
                half.degrees_line,
            )
        for index, degree in enumerate(degrees, len(half.degrees) + 1):
            if not 0 <= degree <= other.size:
                raise lines.error(f"{half.name} {index} has degree {degree}, outside 0 to {other.size}")
        half.degrees += degrees


def _read_lists(lines: _Lines, half: _Half, other: _Half) -> None:
    for position, degree in enumerate(half.degrees, 1):
        owner = f"{half.name} {position}"
        if degree:
            numbers = lines.read(f"the list of {owner} of {half.size}")
        else:  # an empty list is all padding, or a blank line
            numbers = []
            lines.skip_padding()
        indices = [number for number in numbers if number]
        if len(indices) < degree and not lines.ahead:
            raise lines.error(f"the file is truncated: it ends within the list of {owner} of {half.size}")
        if len(indices) == 2 * degree > 0:
            raise lines.error(
                f"{owner} has degree {degree} but lists {len(indices)} numbers; "
                "index and value pairs mean a non-binary code, and only binary codes can be read"
            )
        if len(indices) != degree:
            hint = " (indices count from 1; 0 is padding)" if len(numbers) == degree else ""
            raise lines.error(f"{owner} has degree {degree} but lists {len(indices)} {other.name}s{hint}")
        seen = set()
        for index in indices:
            if not 1 <= index <= other.size:
                raise lines.error(f"{owner} lists {other.name} {index}, out of range 1 to {other.size}")
            if index in seen:
                raise lines.error(f"{owner} has a repeated index: it lists {other.name} {index} twice")
            seen.add(index)
        half.lists.append([index - 1 for index in indices])
        half.list_lines.append(lines.number)


def _check_agreement(lines: _Lines, implied: list[list[int]], half: _Half, other: _Half) -> None:
    """Compare the second half, or only its degrees if it has no lists, with what the first implies."""
    for position, expected in enumerate(implied):
        owner = f"{half.name} {position + 1}"
        if half.lists:
            if differences := set(expected).symmetric_difference(half.lists[position]):
                index = min(differences)
                partner = f"{other.name} {index + 1} (line {other.list_lines[index]})"
                lister, silent = (partner, owner) if index in expected else (owner, partner)
                raise lines.error(
                    f"the halves disagree: {lister} lists {silent}, which does not list it in turn",
                    half.list_lines[position],
                )
        elif len(expected) != half.degrees[position]:
            raise lines.error(
                f"degrees and lists disagree: {owner} has degree {half.degrees[position]}, "
                f"but {len(expected)} {other.name}s list it",
                half.degrees_line,
            )


def format_alist(parity_checks: scipy.sparse.csr_array) -> str:
    """The text of a zero-padded alist file for a code's `parity_checks`. The format has no puncturing."""
    halves = row_lists(parity_checks.T), row_lists(parity_checks)
    if not all(halves):
        raise InputError(f"an alist file needs at least one row and column, got shape {parity_checks.shape}")
    degrees = [[len(indices) for indices in half] for half in halves]
    widths = [max(half) for half in degrees]
    lines = [[len(half) for half in halves], widths, *degrees]
    for half, width in zip(halves, widths, strict=True):
        lines += ([index + 1 for index in indices] + [0] * (width - len(indices)) for indices in half)
    text = "".join(" ".join(map(str, line)) + "\n" for line in lines)
    return f"{_COLUMNS_FIRST}\n{text}" if len(halves[0]) < len(halves[1]) else text
