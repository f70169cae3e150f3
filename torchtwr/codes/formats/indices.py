"""Sparse matrices as bare indices: a row and a column per line, or a check's columns per line."""

import re
from collections.abc import Callable, Sequence
from itertools import chain

import numpy as np

from torchtwr._util.errors import InputError
from torchtwr.codes.formats.indexed_rows import IndexedRows, Table, find_rows
from torchtwr.codes.formats.lines import Lines, cells, number_in
from torchtwr.codes.formats.matrices import StoredCode, ones_at, require_size, why_not_a_bit
from torchtwr.codes.formats.qc import EMPTY_BLOCK

_SAY_ORIGIN = "Add the line '# counted from 0' or '# counted from 1' (to an array, once it is saved as text)."


def read_pairs(lines: Lines) -> StoredCode:
    table = _read_table(lines)
    sizes = table.pop(0)[1][:2] if _starts_with_sizes(lines, [numbers for _, numbers in table]) else None
    width = len(table[0][1])
    for number, numbers in table:
        if len(numbers) != width or width not in (2, 3):
            raise lines.error(
                f"expected a row, a column and perhaps a 1 on every line, got {len(numbers)} numbers", number
            )
        # MATLAB's spconvert takes a 0 to give the size.
        if numbers[2:] not in ([], [0], [1]):
            raise lines.error(f"the value is {numbers[2]}; {why_not_a_bit(numbers[2])}", number)
    entries = [(number, numbers[0], numbers[1], numbers[2:] != [0]) for number, numbers in table]
    origin = _declared_origin(lines)
    if origin is None:
        origin = int(all(row and column for _, row, column, _ in entries))
    return _matrix(lines, entries, origin, sizes)._replace(remedy=lines.remedy_if_tall)


def _starts_with_sizes(lines: Lines, table: list[list[int]]) -> bool:
    first, rest = table[0], table[1:]
    if len(rest) < 2 or min(map(len, table)) < 2:
        return False
    if first[2:] == [len(rest)] or (len(first) == 2 and all(len(numbers) == 3 for numbers in rest)):
        return True
    origin = int(all(numbers[0] and numbers[1] for numbers in rest))
    implied = sorted(max(numbers[axis] for numbers in rest) + 1 - origin for axis in (0, 1))
    if sorted(first) != implied:
        return False
    # A list that runs backwards starts with its largest pair.
    if any(table == sorted(table, key=lambda each: each[::step], reverse=True) for step in (1, -1)):
        return False
    lines.warn(f"the first line, {first[0]} {first[1]}, is read as the sizes. If it is a pair, move it.")
    return True


def read_rows(lines: Lines) -> StoredCode:
    rows = find_rows(lines, is_declared=True)
    if rows is not None and rows.is_marked:
        return read_indexed_rows(lines, rows)
    table, origin, sizes = _read_table(lines), _declared_origin(lines), None
    first, rest = table[0][1], [numbers for _, numbers in table[1:]]
    if 2 <= len(first) <= 4 and len(rest) > 1:
        largest = max(chain(*rest), default=0)
        steps = {0, int(0 in chain(*rest))}
        if any(sorted(first[:2]) == sorted([len(rest), largest + step]) for step in steps):
            shown = " ".join(map(str, first))
            lines.warn(f"the first line, {shown}, is read as the sizes. If it is a check, move it.")
            sizes = table.pop(0)[1][:2]
    lists = [numbers for _, numbers in table]
    if origin is None and len(lists) > 2 and all(numbers[:1] == [len(numbers) - 1] for numbers in lists):
        raise lines.error(
            f"each line seems to start with its degree; remove those. If they are columns: {_SAY_ORIGIN}",
            table[0][0],
        )
    return _from_rows(lines, table, _origin_of_rows(lines, lists) if origin is None else origin, sizes)


def read_indexed_rows(lines: Lines, rows: IndexedRows) -> StoredCode:
    lists = [numbers for _, numbers in rows.table]
    used = set(chain(*lists))
    origin = _declared_origin(lines)
    if origin is None and not rows.has_padding:
        origin = int(0 not in used)
    elif origin is None and rows.sizes:  # only if counted from 1 does an index reach the size
        origin = int(0 not in used or max(used) >= sum(rows.sizes) - len(lists))
    return _from_rows(lines, rows.table, origin or 0, rows.sizes)


def _from_rows(lines: Lines, table: Table, origin: int, sizes: list[int] | None) -> StoredCode:
    entries = [
        (number, row, column, True)
        for row, (number, numbers) in enumerate(table, origin)
        for column in _unpadded(numbers, (-1, origin - 1))
    ]
    stored = _matrix(lines, entries, origin, sizes)
    return stored._replace(may_be_transposed=lines.remedy_if_tall is not None)


def _unpadded(numbers: list[int], padding: Sequence[int]) -> list[int]:
    length = len(numbers)
    while length and numbers[length - 1] in padding:
        length -= 1
    return numbers[:length]


def _origin_of_rows(lines: Lines, lists: list[list[int]]) -> int:
    zeros = max(numbers.count(0) for numbers in lists)
    if not zeros:
        return 1
    if len(set(map(len, lists))) > 1 or any(0 in _unpadded(numbers, [0]) for numbers in lists):
        return 0
    if zeros == 1:
        raise InputError(
            f"{lines.source}: each 0 ends its line, so it may be a column or padding. {_SAY_ORIGIN}"
        )
    return 1


def _declared_origin(lines: Lines) -> int | None:
    remarks = " ".join(text for _, text in lines.titles + lines.comments).lower()
    found = {
        each[1] or each[2]
        for each in re.finditer(r"counted from ([01])\b|\b([01])-(?:based|indexed)", remarks)
    }
    return int(found.pop()) if len(found) == 1 else None


def _bare(line: str) -> str:
    """Without a row's label, as in "3: 0 5 9", and the signs of "(3,5) 1" or "(3, 5) -> 1"."""
    line = re.sub(r"^[0-9]+\s*:", "", line) if ":" in line else line
    return re.sub(r"[(),]|->", " ", line) if "(" in line else line


def _read_table(lines: Lines) -> Table:
    for number, title in lines.titles[-1:]:  # no size would show that a first line is lost
        words = cells(title)
        if 2 * sum(number_in(word) is not None for word in words) >= len(words):
            lines.warn(
                f"line {number}, {title[:40]!r}, is skipped as a title. If it is one, put # before it."
            )
    table = []
    while lines.ahead:
        lines.ahead[0] = lines.ahead[0][0], _bare(lines.ahead[0][1])
        numbers = lines.read("indices")
        table.append((lines.number, numbers))
    return table


def _matrix(
    lines: Lines, entries: Sequence[tuple[int, int, int, bool]], origin: int, sizes: list[int] | None
) -> StoredCode:
    """entries: the line, the row, the column, and whether a one is there. sizes: in either order."""
    seen: dict[tuple[int, int], int] = {}
    for number, row, column, is_one in entries:
        if min(row, column) < origin:
            raise lines.error(
                f"the index {min(row, column)} is out of range; they count from {origin}", number
            )
        if is_one:
            if (row, column) in seen:
                raise lines.error(
                    f"row {row}, column {column} is repeated from line {seen[row, column]}", number
                )
            seen[row, column] = number
    if not seen:
        raise InputError(f"{lines.source}: the matrix is all zeros")
    shape = [max(entry[axis] for entry in entries) + 1 - origin for axis in (1, 2)]
    if sizes:
        stated = sorted(sizes, reverse=shape[0] > shape[1])
        if shape[0] > stated[0] or shape[1] > stated[1]:
            raise InputError(
                f"{lines.source}: the indices span {shape[0]} x {shape[1]}, more than the first line says"
            )
        shape = stated
    require_size(lines.source, shape, len(seen))
    rows, columns = np.array(list(seen)).T - origin
    if (unused := shape[1] - len(np.unique(columns))) and _declared_origin(lines) is None:
        lines.warn(
            f"read as counted from {origin}, which leaves {unused:,} of {shape[1]:,} columns in no check. "
            f"Is the list whole, and of the matrix itself? {_SAY_ORIGIN}"
        )
    return StoredCode(ones_at(rows, columns, shape))


READERS: dict[str | None, Callable[[Lines], StoredCode]] = {"pairs": read_pairs, "rows": read_rows}


def refuse_known_form(source: str, lines: Sequence[str]) -> None:
    """For a table that is no matrix of bits: names its form and the option that reads it, if it has one."""
    words = [cells(_bare(line)) for line in lines]
    values = {word: -1.0 if word in EMPTY_BLOCK else number_in(word) for word in set(chain(*words))}
    if len(words) < 2 or not all(
        value is not None and value.is_integer() and value >= -1 for value in values.values()
    ):
        return
    table = [[int(values[word] or 0) for word in row] for row in words]
    used = set(chain(*table))
    widths, body = set(map(len, table)), table[1:]
    base = "a base matrix of shifts without a header: give block_size (--block-size)"
    if -1 in used:
        form = base if len(set(map(len, body))) == 1 and len(table[0]) in (2, len(body[0])) else None
    elif max(used, default=0) < 2:
        form = None
    elif len(body) > 2 and all(len(row) == 2 or row[2:] in ([0], [1]) for row in body) and len(table[0]) < 4:
        form = 'a list of row and column pairs: give format = "pairs" (--format pairs)'
    elif all(len(set(row) - {0}) == len(row) - row.count(0) for row in table) and (
        len(body) > 1 or max(widths) > 3
    ):
        form = 'a list of columns for each check: give format = "rows" (--format rows)'
        if len(widths) == 1:
            form += f". Or it is {base}"
        elif len(used) < max(used) / 2:
            addresses = "a table of addresses as in DVB-S2, which is not read: expand it to H"
            form = addresses if max(used) > 360 else None
    else:
        form = None
    if form:
        raise InputError(f"{source}: this looks like {form}.") from None
