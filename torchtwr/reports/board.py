"""TensorBoard event files, written afresh from the results each time."""

import hashlib
import io
import math
import re
import textwrap
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from PIL import Image
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.text.summary_v2 import text_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from torchtwr._util.io.atomic import write_atomically
from torchtwr.reports.contents import Report, Series
from torchtwr.reports.tab.data import METRIC_COLUMNS, metric_columns, tab_summary

# Steps are integers. In thousandths of a dB, TensorBoard labels 2.5 dB as "2,500" or "2.5k".
STEPS_PER_DB = 1000
_AXIS_NAMES = {"ebn0_db": "EbN0", "esn0_db": "EsN0", "snr_db": "SNR"}
# Smoothing shifts a curve to the right, and an event file cannot turn it off. So the heading asks for it.
_CURVES = "curves (set Smoothing to 0)"
_METRICS = "metrics (set Smoothing to 0)"
_OUR_FILES = "events.out.tfevents.*.torchtwr"
_FILES_WITH_TAB = "events.out.tfevents.*.rates.torchtwr"
# TensorBoard's Python loader never leaves a file that vanishes under it. So a replaced file is only emptied,
# and goes with a later report, when any loader has had this long to move on.
_EMPTY_FILE_SECONDS = 300


def write_board(folder: Path, report: Report, images: Mapping[str, bytes], experiment: str) -> None:
    """A TensorBoard run per series, all with the same tags, and the rest of the report in `folder`."""
    old_files = list(folder.rglob(_OUR_FILES))
    overview = [_tab_event(report), forget_from(0), *_overview(report, images, experiment)]
    _write_events(folder, overview, _FILES_WITH_TAB)
    runs = {folder / _run_name(series): series for series in report.series}
    for run, series in runs.items():
        _write_events(run, [forget_from(-(2**62)), *_scalars(series)], _OUR_FILES)
    with ExitStack() as stack:  # a file that a viewer holds must not keep the others from going
        for path in old_files:
            stack.callback(_retire, path, is_replaced=path.parent == folder or path.parent in runs)


def _retire(path: Path, is_replaced: bool) -> None:
    status = path.stat()
    if is_replaced and status.st_size:
        path.write_bytes(b"")
    elif not is_replaced or time.time() - status.st_mtime > _EMPTY_FILE_SECONDS:
        path.unlink()
        with suppress(OSError):  # it stays unless it is empty
            path.parent.rmdir()


def lacks_tab(folder: Path) -> bool:
    """Whether the event files are from before the "Error rates" tab."""
    return not any(path.stat().st_size for path in folder.glob(_FILES_WITH_TAB))


def add_tab(folder: Path, report: Report) -> None:
    _write_events(folder, [_tab_event(report)], _FILES_WITH_TAB)


def _tab_event(report: Report) -> Event:
    """Before step 0, where it outlasts `forget_from`, so that the tab never finds the run empty."""
    return Event(step=-1, summary=tab_summary("sweep", report))


def forget_from(step: int) -> Event:
    """Without it the Python loader would show the events of the replaced file beside the new ones."""
    return Event(step=step, session_log=SessionLog(status=SessionLog.START))


def _run_name(series: Series) -> str:
    """Safe as a folder's name. A changed curve gets a new one, so an open TensorBoard drops its points."""
    name = re.sub(r"[^\w ()=+,.-]", "_", series.name).strip(". ").encode()[:120].decode(errors="ignore")
    if name != series.name:
        name += "~" + hashlib.sha256(series.name.encode()).hexdigest()[:6]
    return name if series.revision == 1 else f"{name} #{series.revision}"


def _scalars(series: Series) -> Iterator[Event]:
    by_step = {round(row.db * STEPS_PER_DB): row for row in series.rows}
    for step, row in by_step.items():
        scalars = {}
        for name, rate in (("BER", row.ber), ("FER", row.fer)) if row.frame_errors else ():
            # TensorBoard opens with a linear scale, on which only the logarithm is readable.
            scalars[f"{_CURVES}/log10 {name}"] = math.log10(rate)
            scalars[f"rates/{name}"] = rate
        for metric in metric_columns([row]):
            scalars |= {f"{_METRICS}/{metric['name']}: {key}": metric[key][0] for key in METRIC_COLUMNS}
        against = f"vs {_AXIS_NAMES.get(row.axis, row.axis)} (1,000 = 1 dB)"
        summary = Summary()
        for tag, value in scalars.items():
            if value is not None:
                summary.value.add(tag=f"{tag} {against}", simple_value=value)
        yield Event(step=step, summary=summary)


def _overview(report: Report, images: Mapping[str, bytes], experiment: str) -> Iterator[Event]:
    for name, png in images.items():
        yield Event(summary=Summary(value=[Summary.Value(tag=f"plots/{name}", image=_screen_sized(png))]))
    lines = []
    for curve, settings in report.settings.items():
        lines += [curve, *(f"  {key}: {value}" for key, value in settings.items())]
    for tag, text in (("settings/curves", "\n".join(lines)), ("settings/experiment", experiment)):
        if text:  # indented, Markdown shows it as it is
            yield Event(summary=text_pb(tag, textwrap.indent(text, "    ")))


def _screen_sized(png: bytes) -> Summary.Image:
    """TensorBoard shrinks an image by dropping pixels, which would shred the text of a large one."""
    image, content = Image.open(io.BytesIO(png)).reduce(3), io.BytesIO()
    image.save(content, "png")
    return Summary.Image(width=image.width, height=image.height, encoded_image_string=content.getvalue())


def _write_events(folder: Path, events: list[Event], pattern: str) -> None:
    content = io.BytesIO()
    records = RecordWriter(content)
    now = time.time_ns()
    for event in (Event(file_version="brain.Event:2"), *events):
        event.wall_time = now / 1e9
        records.write(event.SerializeToString())
    folder.mkdir(parents=True, exist_ok=True)
    # An open TensorBoard reads only files whose names come after those it has seen.
    write_atomically(folder / pattern.replace("*", str(now)), content.getvalue())
