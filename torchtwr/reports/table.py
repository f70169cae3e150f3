"""CSV files: results.csv, gains.csv and the tables of `torchtwr analyse`."""

import csv
import io
from collections.abc import Iterable, Sequence
from dataclasses import fields

from torchtwr.simulation.gains import Gain
from torchtwr.simulation.results import Row

_COLUMNS = [field.name for field in fields(Row) if field.name != "events"]


def csv_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    """The first cell of a row is a curve's name."""
    text = io.StringIO()
    lines = ([_as_text(str(name)), *cells] for name, *cells in rows)
    csv.writer(text, lineterminator="\n").writerows([columns, *lines])
    return text.getvalue().encode()


def results_csv(rows: Sequence[Row]) -> bytes:
    events = dict.fromkeys(name for row in rows for name in row.events)
    columns = [*_COLUMNS, *events]
    records = (row.events | vars(row) | {"finished": int(row.finished)} for row in rows)
    return csv_table(columns, ([record.get(column) for column in columns] for record in records))


def gains_csv(gains: Sequence[Gain]) -> bytes:
    return csv_table(Gain._fields, gains)


def _as_text(name: str) -> str:
    """A spreadsheet would evaluate a cell that starts like a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name
