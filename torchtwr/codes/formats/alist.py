"""MacKay's alist format, with the liberties that published files take."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, groupby

import numpy as np
import scipy.sparse

from torchtwr._util.errors import InputError
from torchtwr.codes.formats.lines import Lines
from torchtwr.codes.formats.matrices import StoredCode, ones_at, require_size
from torchtwr.codes.gf2 import row_lists

# A comment that stops a matrix with more rows than columns from being read as swapped.
_COLUMNS_FIRST = "columns first"
# A comment with what the format cannot hold. The number is its version.
_PUNCTURED = "torchtwr-1 punctured columns:"


@dataclass
class _Half:
    """The columns or the rows, as the file gives them. Indices in `lists` count from 0."""

    name: str
    size: int
    degrees: list[int] = field(default_factory=list)
    degrees_line: int = 0
    lists: list[list[int]] = field(default_factory=list)
    list_lines: list[int] = field(default_factory=list)


def read_alist(lines: Lines) -> StoredCode:
    first_size, second_size = _read_sizes(lines)
    swapped = first_size < second_size and not lines.says(_COLUMNS_FIRST)
    first = _Half("row" if swapped else "column", first_size)
    second = _Half("column" if swapped else "row", second_size)
    # The largest degrees only give the width of the padding, so their values are not needed.
    if (count := len(lines.read("the largest degrees"))) != 2:
        raise lines.error(f"expected the 2 largest degrees of an alist file, got {count} numbers")
    _read_degrees(lines, first, second)
    _read_degrees(lines, second, first)
    require_size(lines.where, (first_size, second_size), sum(first.degrees))
    _read_lists(lines, first, second)

    indices = np.fromiter(chain.from_iterable(first.lists), np.int32)
    matrix = ones_at(np.repeat(np.arange(first_size), first.degrees), indices, (first_size, second_size))
    if lines.ahead:
        _read_lists(lines, second, first)
    _check_agreement(lines, row_lists(matrix.T), second, first)
    lines.require_end(f"the list of the last {second.name}")

    punctured = _read_puncturing(lines, second_size if swapped else first_size)
    remedy = f"make its first line '# {_COLUMNS_FIRST}'" if swapped else None
    return StoredCode(matrix.T.tocsr().sorted_indices(), punctured, remedy)


def _read_puncturing(lines: Lines, columns: int) -> list[int]:
    punctured: set[int] = set()
    for number, comment in lines.comments:
        if not re.match("torchtwr-[0-9]+ ", comment):
            continue
        if not comment.startswith(_PUNCTURED):
            raise lines.error(f"expected '# {_PUNCTURED}'; is the file from a newer torchtwr?", number)
        for word in comment.removeprefix(_PUNCTURED).split():
            ends = re.fullmatch("([0-9]{1,9})(?:-([0-9]{1,9}))?", word)
            if not ends or not 1 <= int(ends[1]) <= int(ends[2] or ends[1]) <= columns:
                raise lines.error(f"punctured columns {word[:20]!r} are out of range 1 to {columns}", number)
            punctured.update(range(int(ends[1]) - 1, int(ends[2] or ends[1])))
    return sorted(punctured)


def _read_sizes(lines: Lines) -> list[int]:
    header = lines.read("the header")
    sizes = header[:2]
    require_size(lines.where, sizes)
    if header[2:] not in ([], [2]):
        raise lines.error(
            f"the third header number, {header[2]}, marks a non-binary code or another format; "
            "only binary alist files can be read"
        )
    return sizes


def _read_degrees(lines: Lines, half: _Half, other: _Half) -> None:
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


def _read_lists(lines: Lines, half: _Half, other: _Half) -> None:
    for position, degree in enumerate(half.degrees, 1):
        owner = f"{half.name} {position}"
        if degree:
            numbers = lines.read(f"the list of {owner} of {half.size}")
        else:  # an empty list is all padding, or a blank line
            numbers = []
            if set(lines.peek()) == {"0"}:
                lines.words("padding")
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


def _check_agreement(lines: Lines, implied: list[list[int]], half: _Half, other: _Half) -> None:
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


def format_alist(parity_checks: scipy.sparse.csr_array, punctured: Sequence[int] = ()) -> str:
    """The text of a zero-padded alist file. punctured: ascending columns, counted from 0."""
    halves = row_lists(parity_checks.T), row_lists(parity_checks)
    if not all(halves):
        raise InputError(f"an alist file needs at least one row and column, got shape {parity_checks.shape}")
    degrees = [[len(indices) for indices in half] for half in halves]
    widths = [max(half) for half in degrees]
    lines = [[len(half) for half in halves], widths, *degrees]
    for half, width in zip(halves, widths, strict=True):
        lines += ([index + 1 for index in indices] + [0] * (width - len(indices)) for indices in half)
    text = "".join(" ".join(map(str, line)) + "\n" for line in lines)
    if punctured:
        neighbours = groupby(enumerate(punctured), lambda pair: pair[1] - pair[0])
        runs = ([column + 1 for _, column in run] for _, run in neighbours)
        spans = (f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
        text = f"# {_PUNCTURED} {' '.join(spans)}\n{text}"
    return f"# {_COLUMNS_FIRST}\n{text}" if len(halves[0]) < len(halves[1]) else text
