"""Writing CSV files."""

import csv
import io
from collections.abc import Iterable, Sequence


def csv_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    """The cells that are text may hold names."""
    text = io.StringIO()
    lines = ([as_text(cell) if isinstance(cell, str) else cell for cell in cells] for cells in rows)
    csv.writer(text, lineterminator="\n").writerows([columns, *lines])
    return text.getvalue().encode()


def as_text(name: str) -> str:
    """A spreadsheet would evaluate a cell that starts like a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name
