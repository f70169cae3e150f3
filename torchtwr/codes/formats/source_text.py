"""The block comments and continued lines of MATLAB, Octave and C. Every line keeps its number."""

import re

from torchtwr._util.errors import InputError
from torchtwr.codes.formats.lines import COMMENT

# Line comments are matched too, so that nothing inside one opens a block.
_BLOCK = re.compile(
    r"(?ms)^[ \t]*[%#]\{[ \t]*$(?P<matlab>.*?)^[ \t]*[%#]\}[ \t]*$"
    r"|(?:[%#]|//)[^\n]*"
    r"|(?<![\w.])/\*(?P<c>.*?)\*/(?P<rest>(?:(?!/\*)[^\n])*)"
)
_STATEMENT = re.compile(r"=|^\s*([\w.]+\()?[\[{]")
_CONTINUATION = re.compile(r"\.\.\.|\\\s*$")


def plain_lines(text: str, source: str) -> str:
    """With line comments in place of blocks, and continued lines joined."""
    if "/*" in text or "%{" in text or "#{" in text:
        text = _BLOCK.sub(_as_line_comments, text)
    return _joined(text, source) if "..." in text or "\\" in text else text


def _as_line_comments(found: re.Match[str]) -> str:
    block = found["matlab"] if found["c"] is None else found["c"]
    if block is None:
        return found[0]
    if found["rest"] and found["rest"].strip():  # a line comment would hide what follows
        return "\n" * block.count("\n") + " " + found["rest"]
    # Code that is commented out, such as an older matrix, is no heading.
    return "\n".join("" if "[" in line else f"% {line}" for line in block.split("\n"))


def _joined(text: str, source: str) -> str:
    """Only within a statement, since a title may end in dots too."""
    lines = text.split("\n")
    depth = 0
    is_program = False
    start: int | None = None  # the line that the next one continues
    statement = last = ""
    for index, line in enumerate(lines):
        code = COMMENT.split(line, maxsplit=1)[0]
        if not code.strip():
            continue
        head, *rest = _CONTINUATION.split(code, maxsplit=1)
        depth += sum(map(head.count, "[{")) - sum(map(head.count, "]}"))
        is_program = is_program or bool(_STATEMENT.search(head))
        is_open = depth > 0 or head.rstrip().endswith(("=", "(", ";", "]"))
        continues = bool(rest) and is_program and is_open
        if continues and _is_abbreviation(last, head, rest[0]):
            raise InputError(
                f"{source}, line {index + 1}: the dots stand for entries that were left out in printing; "
                "save the whole matrix"
            )
        last = head
        if not continues and start is None:
            continue
        if start is None:
            start = index
            statement = ""
        statement += " " + (head if continues else code)
        lines[index] = line[len(code) :]
        # After a row's end the next line can stand by itself, and errors then name it.
        if not continues or head.rstrip().endswith(";"):
            lines[start] = statement + lines[start]
            start = None
    if start is not None:
        lines[start] = statement + lines[start]
    return "\n".join(lines)


def _is_abbreviation(previous: str, head: str, rest: str) -> bool:
    """As numpy and torch print a large array."""
    if rest.strip():
        return re.fullmatch(r"[\d\s,.]*(\].*)?|[\s,]*(True|False).*\].*", rest) is not None and (
            "," in rest or "]" in rest
        )
    return not head.strip() and previous.rstrip().endswith("]")
