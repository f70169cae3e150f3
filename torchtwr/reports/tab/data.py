"""What the tab shows of a report: one JSON document in a summary. docs/tensorboard.md has the format."""

import json
import math
from collections.abc import Sequence
from typing import Any

from tensorboard.compat.proto.summary_pb2 import DATA_CLASS_TENSOR, Summary, SummaryMetadata
from tensorboard.compat.proto.tensor_pb2 import TensorProto
from tensorboard.compat.proto.types_pb2 import DT_STRING

from torchtwr.reports.contents import Report, Row, columns_of
from torchtwr.reports.tab import FORMAT, PLUGIN, VERSION

_COLUMNS = (
    *("db", "frames", "frame_errors", "bits", "bit_errors", "finished"),
    *("ber", "ber_low", "ber_high", "fer", "fer_low", "fer_high"),
)
METRIC_COLUMNS = columns_of("mean")


def tab_summary(tag: str, report: Report, step: int | None = None) -> Summary:
    """The tab shows the last document of each tag. step: of a training, for curves that change with it."""
    document = {
        "format": FORMAT,
        "version": VERSION,
        "title": report.title,
        "axis": report.axis,
        "count": report.count,
        "step": step,
        "series": [
            {"name": series.name, "label": series.legend}
            | {column: [getattr(row, column) for row in series.rows] for column in _COLUMNS}
            | {"metrics": metric_columns(series.rows)}
            for series in report.series
        ],
        "lines": [
            line._asdict() | {"values": [value if math.isfinite(value) else None for value in line.values]}
            for line in report.lines
        ],
        "marks": [mark._asdict() for mark in report.marks],
        "gains": [gain._asdict() for gain in report.gains],
    }
    text = json.dumps(document, separators=(",", ":")).encode()
    metadata = SummaryMetadata(plugin_data={"plugin_name": PLUGIN}, data_class=DATA_CLASS_TENSOR)
    tensor = TensorProto(dtype=DT_STRING, string_val=[text])
    return Summary(value=[Summary.Value(tag=f"error rates/{tag}", metadata=metadata, tensor=tensor)])


def metric_columns(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """Each metric's `name` and its METRIC_COLUMNS, with None where a row lacks a value.

    A name is a user's text, so it is never a key: it could be that of another field.
    """
    # A metric's first column has its name. The suffixes cannot tell, since a name may end in "_low".
    names = dict.fromkeys(name for row in rows for name in list(row.values)[:: len(METRIC_COLUMNS)])
    metrics = []
    for name in names:
        columns = ([row.values.get(column) for row in rows] for column in columns_of(name))
        metrics.append({"name": name, **dict(zip(METRIC_COLUMNS, columns, strict=True))})
    return metrics
