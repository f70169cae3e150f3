"""The lines of a text file that hold numbers."""

import re
import warnings
from collections import deque

from torchtwr._util.errors import InputError

# A spreadsheet's error cell, such as #N/A, must not hide its row as a comment.
COMMENT = re.compile(r"#(?!N/A|NAME\?|DIV/0!|[A-Z]{3,6}!)|%|//")
_WHOLE = re.compile(r"([+-]?[0-9]{1,18})(\.0*)?")
_DECIMAL = re.compile(r"[+-]?([0-9]+([.,][0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_KEEP_TALL = "rows are checks"


def cells(line: str) -> list[str]:
    """The words of a line, or its cells as a spreadsheet saves them. Only inner cells can be empty."""
    if '"' in line:
        line = re.sub(r'"([0-9]+),([0-9]+)"', r"\1.\2", line).replace('"', "")
    # A comma between digits is a decimal mark where something else separates the cells.
    if "," in line and not re.search(r"[;|]|,[0-9]+(e[+-]?[0-9]+)?\s+[0-9]", line.strip("; \t"), re.I):
        return [cell.strip() for cell in line.strip(",; \t").split(",")] if line.strip(",; \t") else []
    line = line.strip(";| \t")
    if ";" in line or "|" in line:
        return [cell.strip() for cell in re.split("[;|]", line)]
    return line.split()


def number_in(word: str) -> float | None:
    if _DECIMAL.fullmatch(word):
        return float(word.replace(",", "."))
    return {"true": 1.0, "false": 0.0}.get(word.lower())


def is_title(line: str) -> bool:
    """Words above the numbers, or column labels. A row with a mistake in it must not pass for one."""
    if re.search(r"[=(]\s*[\[{]|^[\s\[]*\(\d[][\d\s(),]*$", line):  # the start of a literal, or tuples
        return False
    if re.fullmatch(r'[\s"]*[GHgh](\s*\(?\d+\s*[x×,]\s*\d+\)?|\w*)\s*[=:]?[\s",;]*', line):  # a matrix's name
        return True
    words = re.findall(r'[^][{}\s,;|="]+', line)
    numbers = sum(number_in(word) is not None or word.lower() in ("nan", "inf") for word in words)
    has_words = bool(re.search(r"[^\W\d]{3}", line)) or (len(words) > 1 and not numbers)
    return has_words and 2 * numbers <= len(words) and not re.search(r"[01]{7}", line)


class Lines:
    """Read one by one, without comments, blank lines and titles; errors name the last one read."""

    def __init__(self, text: str, source: str) -> None:
        self.source = source
        self.number = 1
        self.comments: list[tuple[int, str]] = []
        self.titles: list[tuple[int, str]] = []
        self.ahead: deque[tuple[int, str]] = deque()
        for number, line in enumerate(text.split("\n"), 1):
            content, *comment = COMMENT.split(line, maxsplit=1)
            self.comments += [(number, remark.strip()) for remark in comment]
            if not content.strip().strip(',;" \t'):
                continue
            is_above = not self.ahead and is_title(content)
            (self.titles if is_above else self.ahead).append((number, content.strip()))

    @property
    def where(self) -> str:
        return f"{self.source}, line {self.number}"

    @property
    def remedy_if_tall(self) -> str | None:
        return None if self.says(_KEEP_TALL) else f"add the line '% {_KEEP_TALL}'"

    def says(self, remark: str) -> bool:
        return any(comment.lower() == remark for _, comment in self.comments)

    def error(self, cause: str, number: int | None = None) -> InputError:
        return InputError(f"{self.source}, line {number or self.number}: {cause}")

    def warn(self, doubt: str) -> None:
        warnings.warn(f"{self.source}: {doubt}", stacklevel=2)

    def peek(self, offset: int = 0) -> list[str]:
        return cells(self.ahead[offset][1]) if offset < len(self.ahead) else []

    def words(self, what: str) -> list[str]:
        if not self.ahead:
            raise self.error(f"the file is truncated: it ends before {what}")
        self.number, line = self.ahead.popleft()
        return cells(line)

    def read(self, what: str) -> list[int]:
        return [self.whole(word, what) for word in self.words(what)]

    def whole(self, word: str, what: str) -> int:
        if match := _WHOLE.fullmatch(word):
            return int(match[1])
        # As numpy.savetxt and MATLAB's save -ascii write whole numbers.
        if re.search("[eE]|,0+$", word) and (value := number_in(word)) is not None and value.is_integer():
            return int(value)
        raise self.error(f"expected whole numbers for {what}, got {word[:20]!r}")

    def require_end(self, last: str) -> None:
        if self.ahead:
            raise self.error(f"unexpected text after {last}", self.ahead[0][0])
