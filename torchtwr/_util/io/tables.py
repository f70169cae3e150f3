"""Writing CSV files."""

import re
from collections.abc import Iterable, Sequence

# The csv module would leave out the control characters, at some of which readers end a row.
_NEEDS_QUOTES = re.compile(r'[,"\x00-\x1f\x7f-\x9f\u2028\u2029]')


def csv_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    """The cells that are text may hold names."""
    lines = ([as_text(cell) if isinstance(cell, str) else cell for cell in cells] for cells in rows)
    return "".join(",".join(map(_cell, cells)) + "\n" for cells in [columns, *lines]).encode()


def _cell(value: object) -> str:
    text = "" if value is None else str(value)
    if _NEEDS_QUOTES.search(text):
        return '"' + text.replace('"', '""') + '"'
    return text


def as_text(name: str) -> str:
    """A spreadsheet would evaluate a cell that starts like a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name
