"""A matrix in brackets, as MATLAB, Python or C spell it."""

import re
from collections import deque

from torchtwr.codes.formats.lines import Lines
from torchtwr.codes.formats.names import choose, role_of_heading

_OPENING = re.compile(r"(?:([A-Za-z_][\w .\[\]]*)=)?\s*((?:sparse|logical|full)\s*\(\s*)*([\w.]+\()?\s*[\[{]")
_ASSIGNMENT = re.compile(r"(?:^|(?<=;))[ \t]*([A-Za-z_][\w .\[\]]*)=", re.MULTILINE)
_SCALAR = re.compile(r"\s*[0-9]+[;,\s]*")


def unwrap(lines: Lines, wanted: str) -> str | None:
    """Turns a literal's rows into plain lines, and gives its name or "". None if the file is no literal."""
    if not lines.ahead or not (_OPENING.match(lines.ahead[0][1]) or _ASSIGNMENT.match(lines.ahead[0][1])):
        return None
    first_line, last_line = lines.ahead[0][0], lines.ahead[-1][0]
    content = dict(lines.ahead)
    text = "\n".join(content.get(number, "") for number in range(first_line, last_line + 1))
    text = re.sub(r""",(\s*)dtype\s*=\s*[\w.'"]+""", r"\1", text)
    text = re.sub(r"(?m)^(end|endfunction|return);?$", "", text)  # of a function that gives the matrix
    starts = sorted({0, *(found.start() for found in _ASSIGNMENT.finditer(text))})
    literals: dict[str, tuple[int, str]] = {}
    number = first_line
    for start, stop in zip(starts, [*starts[1:], None], strict=True):
        statement = text[start:stop].lstrip(" \t")
        if opening := _OPENING.match(statement):
            name = "".join(re.sub(r"\[.*", "", opening[1] or "").replace(".", " ").split()[-1:])
            if name in literals:
                raise lines.error(f"{name} is assigned twice", number)
            literals[name] = number + opening[0].count("\n"), statement[opening.end() - 1 :]
        elif not _SCALAR.fullmatch(statement.partition("=")[2]):  # it might change the matrix
            raise lines.error("expected a matrix of numbers in brackets; a program is not run", number)
        number += statement.count("\n")
    if not literals:
        return None
    name = choose(dict.fromkeys(literals, (2, 2)), lines.source, wanted, has_sizes=False)
    if len(literals) > 1:  # the headings may be the other matrix's
        lines.titles = [entry for entry in lines.titles if not role_of_heading(entry[1])]
        lines.comments = [entry for entry in lines.comments if not role_of_heading(entry[1])]
    _split_rows(lines, *literals[name])
    return name


def _split_rows(lines: Lines, first_line: int, body: str) -> None:
    body = body.translate(str.maketrans("{}", "[]")).rstrip(");, \n")
    is_transposed = body.endswith(("]'", "].'"))
    if is_transposed:
        body = body[:-1].removesuffix(".")
    if re.match(r"\[\s*\(", body):  # rows as tuples
        body = body.translate(str.maketrans("()", "[]"))
    if body.count("[") != body.count("]") or not body.endswith("]"):
        last_line = first_line + body.count("\n")
        raise lines.error("the file is truncated, or goes on after the matrix's closing bracket", last_line)
    # Rows with brackets of their own may be wrapped over several lines.
    pattern = r"(?<=\[)[^][]+(?=\])" if body.count("[") > 1 else r"[^][;\n]+"
    if re.sub(pattern, "", body).strip("[],; \t\n"):
        raise lines.error("expected one matrix, with nothing between its rows", first_line)
    lines.ahead.clear()
    number, position = first_line, 0
    for row in re.finditer(pattern, body):
        number, position = number + body.count("\n", position, row.start()), row.start()
        if words := row[0].replace(",", " ").split():
            lines.ahead.append((number, " ".join(words)))
    if is_transposed:
        rows = [row.split() for _, row in lines.ahead]
        if len(set(map(len, rows))) > 1:
            raise lines.error("the rows of this matrix differ in length", first_line)
        lines.ahead = deque((first_line, " ".join(column)) for column in zip(*rows, strict=True))
