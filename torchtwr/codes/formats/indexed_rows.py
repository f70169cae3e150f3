"""A check's columns per line, in a table that explains itself: by sizes, row numbers or degrees."""

import re
from typing import NamedTuple

from torchtwr.codes.formats.lines import Lines, cells, is_title

Table = list[tuple[int, list[int]]]  # each line's number, and its numbers
_NUMBER = re.compile(r"-1|[0-9]{1,9}")


class IndexedRows(NamedTuple):
    table: Table  # the columns alone
    sizes: list[int] | None  # in either order
    is_marked: bool  # whether the lines had row numbers or degrees
    has_padding: bool  # False if degrees have told the columns from any padding


def find_rows(lines: Lines, is_declared: bool) -> IndexedRows | None:
    """None if the lines ahead are not of this form. is_declared: whether the format is known to be rows."""
    table = _numbers(lines)
    if table is None or len(table) < 3:
        return None
    if len(table[0][1]) == len(table[1][1]) == 1:  # a size per line
        table[:2] = [(table[0][0], table[0][1] + table[1][1])]
    (header_line, header), *body = table
    if not 2 <= len(header) <= 4 or min(header[:2]) < 2 or len(body) < 2:
        rows = _without_degrees(_after_first(table)) if _counts_up(table) else None
        return None if rows is None else IndexedRows(rows, None, is_marked=True, has_padding=False)

    sizes = header[:2]
    is_counted = _counts_up(body)
    rows = _without_degrees(_after_first(body)) if is_counted else None
    if rows is not None and len(body) not in sizes:
        raise lines.error(
            f"the header says {sizes[0]} x {sizes[1]}, but {len(body)} numbered rows follow; "
            "the file is truncated, or the header does not count rows and columns",
            header_line,
        )
    if len(body) not in sizes:
        return None
    if rows is not None:
        return IndexedRows(rows, sizes, is_marked=True, has_padding=False)
    columns = sum(sizes) - len(body)
    if max(max(numbers[1:], default=0) for _, numbers in body) > columns:
        return None
    if not is_declared and all(len(numbers) in sizes for _, numbers in body):
        return None  # it may be a table of bits or shifts
    if not is_counted and (rows := _without_degrees(body)) is not None:
        return IndexedRows(rows, sizes, is_marked=True, has_padding=False)
    if is_counted and _has_row_numbers(lines, body, columns):
        return IndexedRows(_after_first(body), sizes, is_marked=True, has_padding=True)
    used = {number for _, numbers in body for number in numbers}
    is_spanned = max(used) == columns or (max(used) == columns - 1 and 0 in used)
    # Further numbers in the header may be a block size or a field's.
    is_clear = len(header) == 2 and (not is_counted or _ascends(body))
    if is_spanned and is_clear and not any(_has_repeats(numbers) for _, numbers in body):
        return IndexedRows(body, sizes, is_marked=False, has_padding=True)
    return None


def _numbers(lines: Lines) -> Table | None:
    """Without the column titles that may follow the sizes."""
    table = []
    for position, (number, line) in enumerate(lines.ahead):
        words = cells(re.sub(r"[:()]", " ", line))
        if words and all(map(_NUMBER.fullmatch, words)):
            table.append((number, list(map(int, words))))
        elif position > 3 or not is_title(line) or re.search("[0-9]", line.split()[0]):
            return None
    return table


def _counts_up(table: Table) -> bool:
    first = [numbers[0] for _, numbers in table]
    return first[0] in (0, 1) and first == list(range(first[0], first[0] + len(first)))


def _after_first(table: Table) -> Table:
    return [(number, numbers[1:]) for number, numbers in table]


def _without_degrees(table: Table) -> Table | None:
    """None unless each line has a degree, that many columns, and then only padding."""
    rows = []
    for number, numbers in table:
        if not numbers or not 0 <= numbers[0] < len(numbers):
            return None
        columns = numbers[1 : 1 + numbers[0]]
        if -1 in columns or not set(numbers[1 + numbers[0] :]) <= {0, -1}:
            return None
        rows.append((number, columns))
    return rows if max(len(columns) for _, columns in rows) > 1 else None


def _has_row_numbers(lines: Lines, body: Table, columns: int) -> bool:
    """In H = [I P] the first column of each check counts up too, but the others then leave those out."""
    if re.match(r"[0-9]+\s*:", lines.ahead[-1][1]):
        return True
    used = {number for _, numbers in body for number in numbers[1:]}
    if not used >= set(range(1, columns)):
        return False
    repeats = any(numbers[0] and numbers[0] in numbers[1:] for _, numbers in body)
    return repeats or (_ascends(_after_first(body)) and not _ascends(body))


def _has_repeats(numbers: list[int]) -> bool:
    """As the degrees of an alist file have, but no check."""
    columns = [number for number in numbers if number > 0]
    return len(set(columns)) < len(columns)


def _ascends(table: Table) -> bool:
    rows = ([number for number in numbers if number > 0] for _, numbers in table)
    return all(row == sorted(row) for row in rows)
