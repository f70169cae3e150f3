"""What the tab shows of a report: one JSON document in a summary. docs/tensorboard.md has the format."""

import json
import math

from tensorboard.compat.proto.summary_pb2 import DATA_CLASS_TENSOR, Summary, SummaryMetadata
from tensorboard.compat.proto.tensor_pb2 import TensorProto
from tensorboard.compat.proto.types_pb2 import DT_STRING

from torchtwr.reports.contents import Report
from torchtwr.reports.tab import FORMAT, PLUGIN, VERSION

_COLUMNS = (
    *("db", "frames", "frame_errors", "bits", "bit_errors", "finished"),
    *("ber", "ber_low", "ber_high", "fer", "fer_low", "fer_high"),
)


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
