"""results.csv and gains.csv."""

import csv
import io
from collections.abc import Sequence
from dataclasses import fields

from torchtwr.simulation.gains import Gain
from torchtwr.simulation.results import Row

_COLUMNS = [field.name for field in fields(Row) if field.name != "events"]


def csv_text(rows: Sequence[Row]) -> str:
    events = dict.fromkeys(name for row in rows for name in row.events)
    text = io.StringIO()
    writer = csv.DictWriter(text, [*_COLUMNS, *events], lineterminator="\n")
    writer.writeheader()
    for row in rows:
        cells = {column: getattr(row, column) for column in _COLUMNS}
        writer.writerow(row.events | cells | {"curve": _as_text(row.curve), "finished": int(row.finished)})
    return text.getvalue()


def gains_text(gains: Sequence[Gain]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [Gain._fields, *((_as_text(gain.curve), *gain[1:]) for gain in gains)]
    )
    return text.getvalue()


def _as_text(name: str) -> str:
    """A spreadsheet would evaluate a cell that starts like a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name
