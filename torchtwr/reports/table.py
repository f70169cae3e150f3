"""CSV files: results.csv, gains.csv and required.csv."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

from torchtwr._util.io.tables import as_text, csv_table
from torchtwr.reports.contents import Gain, Report, RequiredRow, Row
from torchtwr.reports.required import swept_keys

_COLUMNS = [field.name for field in fields(Row) if field.name not in ("events", "values")]


def result_records(rows: Sequence[Row]) -> tuple[list[str], list[list[object]]]:
    """The names of the columns, with those of the events and metrics, and the cells of each row."""
    columns = [*_COLUMNS, *dict.fromkeys(name for row in rows for name in row.events)]
    columns += dict.fromkeys(name for row in rows for name in row.values)
    return columns, [
        [(vars(row) | row.events | row.values).get(column) for column in columns] for row in rows
    ]


def results_csv(rows: Sequence[Row]) -> bytes:
    columns, records = result_records(rows)
    return csv_table(
        list(map(as_text, columns)),
        ([int(cell) if isinstance(cell, bool) else cell for cell in cells] for cells in records),
    )


def gains_csv(gains: Sequence[Gain]) -> bytes:
    return csv_table(Gain._fields, gains)


def required_csv(report: Report) -> bytes:
    keys = swept_keys(report)
    columns = ["curve", *map(as_text, keys), *RequiredRow._fields[2:]]
    return csv_table(
        columns, ([curve, *map(values.get, keys), *rest] for curve, values, *rest in report.required)
    )


def is_required_csv(path: Path) -> bool:
    return path.is_file() and path.read_bytes().partition(b"\n")[0].endswith(
        ",".join(RequiredRow._fields[2:]).encode()
    )
