"""Octave's text format: variables one after the other, each under comments with its name, type and sizes."""

import re
from collections import deque
from dataclasses import dataclass, field

from torchtwr.codes.formats import dense, market
from torchtwr.codes.formats.lines import Lines
from torchtwr.codes.formats.matrices import StoredCode, require_size
from torchtwr.codes.formats.names import choose

_KEYWORD = re.compile(r"(name|type|nnz|rows|columns|ndims): *(.+)")
_MATRIX = re.compile(r"(global )?(sparse )?(bool |float |u?int\d+ )?matrix")


@dataclass
class Variable:
    name: str
    line: int
    keywords: dict[str, str] = field(default_factory=dict)
    body: list[tuple[int, str]] = field(default_factory=list)

    @property
    def is_sparse(self) -> bool:
        return "sparse" in self.keywords.get("type", "")

    @property
    def shape(self) -> list[int] | None:
        """None if it is no matrix of real numbers, or its sizes are missing."""
        sizes = [self.keywords.get(key, "") for key in ("rows", "columns")]
        if "ndims" in self.keywords and self.body:
            sizes = self.body[0][1].split()
        if not _MATRIX.fullmatch(self.keywords.get("type", "")):
            return None
        return list(map(int, sizes)) if all(re.fullmatch("[0-9]{1,18}", size) for size in sizes) else None


def keep_variable(lines: Lines, wanted: str) -> Variable | None:
    """Leaves the lines of the wanted matrix, a full one with a line per row. None for another format."""
    variables = _variables(lines)
    if not any(each.shape or each.is_sparse for each in variables):
        return None
    if len(variables) == 1 and not variables[0].shape:
        raise lines.error("this Octave matrix is complex, or lacks its '# rows:' and '# columns:'")
    name = choose({each.name: each.shape for each in variables}, lines.source, wanted)
    variable, *namesakes = (each for each in variables if each.name == name)
    if namesakes:
        raise lines.error(f"there are several variables named {name}", namesakes[0].line)
    lines.number = variable.line
    if variable.shape is None:
        raise lines.error(f"{name} is no Octave matrix of real numbers")
    require_size(lines.where, variable.shape)
    # The names of the other variables are no headings of this one.
    lines.comments = [entry for entry in lines.comments if not _KEYWORD.fullmatch(entry[1])]
    lines.titles = [entry for entry in lines.titles if entry[0] < variables[0].line]
    lines.ahead = deque(_table(lines, variable, *variable.shape))
    return variable


def read_bits(lines: Lines, variable: Variable) -> StoredCode:
    return market.read_entries(lines, is_sparse=True) if variable.is_sparse else dense.read_dense(lines)


def _variables(lines: Lines) -> list[Variable]:
    """The fields of a struct count as variables."""
    variables: list[Variable] = []
    remarks = [(number, text, True) for number, text in lines.comments]
    for number, text, is_comment in sorted(remarks + [(*entry, False) for entry in lines.ahead]):
        if is_comment and (keyword := _KEYWORD.fullmatch(text)):
            if keyword[1] == "name" or not variables:
                variables.append(Variable(keyword[2] if keyword[1] == "name" else "", number))
            variables[-1].keywords[keyword[1]] = keyword[2]
        elif variables and not is_comment:
            variables[-1].body.append((number, text))
    return variables


def _table(lines: Lines, variable: Variable, rows: int, columns: int) -> list[tuple[int, str]]:
    body = variable.body
    if variable.is_sparse:  # under the line of sizes that MatrixMarket has
        return [(variable.line, f"{rows} {columns} {variable.keywords.get('nnz', len(body))}"), *body]
    if "ndims" not in variable.keywords:
        _require_count(lines, sum(len(text.split()) for _, text in body), rows, columns)
        return body
    # Under ndims, as for integers, the values go column by column.
    values = [word for _, text in body[1:] for word in text.split()]
    _require_count(lines, len(values), rows, columns)
    return [(variable.line, " ".join(values[row::rows])) for row in range(rows)]


def _require_count(lines: Lines, count: int, rows: int, columns: int) -> None:
    if count != rows * columns:
        cut = "the file is truncated: " if count < rows * columns else ""
        raise lines.error(f"{cut}this Octave matrix is {rows} x {columns}, but {count} numbers follow")
