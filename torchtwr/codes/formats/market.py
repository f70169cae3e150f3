"""The MatrixMarket exchange format. Read here, not by scipy, so that every refusal has its line."""

from torchtwr.codes.formats.lines import Lines, number_in
from torchtwr.codes.formats.matrices import StoredCode, ones_at, require_size, why_not_a_bit


def read_market(lines: Lines) -> StoredCode:
    return read_entries(lines, *_read_banner(lines))


def read_entries(
    lines: Lines, is_sparse: bool, has_values: bool = True, is_symmetric: bool = False
) -> StoredCode:
    """The sizes, and then a line per entry: with its row and column, or else all, column by column."""
    header = lines.read("the sizes")
    if len(header) != 2 + is_sparse or min(header) < 0:
        raise lines.error(
            f"expected the counts of rows{', columns and entries' if is_sparse else ' and columns'}"
        )
    rows, columns = header[:2]
    require_size(lines.where, (rows, columns), header[2] if is_sparse else 0)
    if is_symmetric and rows != columns:
        raise lines.error(f"a symmetric matrix must be square, got {rows} x {columns}")
    ones = []
    if is_sparse:
        seen: dict[tuple[int, int], int] = {}
        for entry in range(1, header[2] + 1):
            what = f"entry {entry} of {header[2]}"
            words = _read_entry(lines, what, 2 + has_values)
            row, column = (lines.whole(word, what) for word in words[:2])
            if not (1 <= row <= rows and 1 <= column <= columns):
                raise lines.error(
                    f"row {row}, column {column} is out of range 1 to {rows} and 1 to {columns}"
                )
            place = (column - 1, row - 1) if is_symmetric and row < column else (row - 1, column - 1)
            if seen.setdefault(place, lines.number) != lines.number:
                raise lines.error(f"row {row}, column {column} is repeated from line {seen[place]}")
            if not has_values or _is_one(lines, words[2]):
                ones.append(place)
    else:
        for column in range(columns):
            for row in range(column if is_symmetric else 0, rows):
                if _is_one(lines, *_read_entry(lines, f"row {row + 1}, column {column + 1}", 1)):
                    ones.append((row, column))
    lines.require_end("the entries that the header counts")
    if is_symmetric:
        ones += [(column, row) for row, column in ones if row != column]
    matrix = ones_at([row for row, _ in ones], [column for _, column in ones], (rows, columns))
    return StoredCode(matrix, remedy=lines.remedy_if_tall)


def _read_banner(lines: Lines) -> tuple[bool, bool, bool]:
    number, banner = next(comment for comment in lines.comments if is_banner(comment[1]))
    match banner.lower().split()[1:]:
        case [
            "matrix",
            "coordinate" | "array" as layout,
            "pattern" | "integer" | "unsigned-integer" | "real" | "double" as field,
            "general" | "symmetric" as symmetry,
        ]:
            return layout == "coordinate", field != "pattern", symmetry == "symmetric"
    raise lines.error(
        "expected a MatrixMarket matrix: coordinate or array; pattern, integer or real; general or symmetric",
        number,
    )


def is_banner(comment: str) -> bool:
    is_loosely_spelled = comment.lstrip("%").lower().startswith("matrixmarket matrix")
    return comment.startswith("%MatrixMarket") or is_loosely_spelled


def _read_entry(lines: Lines, what: str, count: int) -> list[str]:
    words = lines.words(what)
    if len(words) != count:
        cut = "the file is truncated: " if len(words) < count and not lines.ahead else ""
        raise lines.error(f"{cut}{what} has {len(words)} numbers, but needs {count}")
    return words


def _is_one(lines: Lines, word: str) -> bool:
    if (value := number_in(word)) not in (0, 1):
        raise lines.error(f"the value is {word[:20]!r}; {why_not_a_bit(value)}")
    return value == 1
