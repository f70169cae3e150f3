"""The stored counts: an append-only file of JSON lines. docs/running.md gives the format."""

import functools
import json
import os
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from pydantic import TypeAdapter

from torchtwr import __version__
from torchtwr._util.errors import InputError
from torchtwr._util.io.atomic import write_atomically
from torchtwr._util.wording import another_folder
from torchtwr.measure.agreement import Probe
from torchtwr.measure.counts import Counts
from torchtwr.runs.plan import Plan, PointKey

FORMAT = "torchtwr-counts"
VERSION = 1
# Of the probe's frames and numbers. A record of another version is passed over.
PROBE_VERSION = 1
_SYNC_SECONDS = 5.0

Record = dict[str, Any]
T = TypeVar("T")


class Block(NamedTuple):
    """The counts of the first `counts.frames` frames of block `number`."""

    key: PointKey
    number: int
    counts: Counts


@dataclass(frozen=True)
class ProbeRecord:
    """What the counts under a fingerprint were made by."""

    fingerprint: str
    key: str
    description: dict[str, str]
    probe: Probe


def check_format(path: Path) -> None:
    with path.open("rb") as file:
        first_line = file.readline(4096)
    try:
        header = json.loads(first_line)
        is_ours, version = header["format"] == FORMAT, int(header["version"])
    except (ValueError, KeyError, TypeError):
        is_ours = False
    if not is_ours:
        raise InputError(f"{path} is not a file of torchtwr counts. Choose {another_folder()}.")
    if version > VERSION:
        raise InputError(
            f"{path} has format version {version}, and this torchtwr reads up to version {VERSION}. "
            f"Upgrade torchtwr, or choose {another_folder()}."
        )


def read_plans(path: Path) -> Iterator[Plan]:
    return _read(path, "plan", decode_plan)


def read_blocks(path: Path) -> Iterator[Block]:
    return _read(path, "block", decode_block)


def read_probes(path: Path) -> list[ProbeRecord]:
    """One for each fingerprint. Later records of one add points to its probe."""
    records: dict[str, ProbeRecord] = {}
    for record in filter(None, _read(path, "probe", _decode_probe)):
        records.setdefault(record.fingerprint, record).probe.update(record.probe)
    return list(records.values())


def _decode_probe(record: Record) -> ProbeRecord | None:
    return _parsed(ProbeRecord, record) if record["version"] == PROBE_VERSION else None


class StoreWriter:
    """Appends records. The caller holds the folder's lock."""

    def __init__(self, path: Path) -> None:
        if not path.exists():
            write_atomically(path, _line({"format": FORMAT, "version": VERSION}))
        check_format(path)
        self._path = path
        # Unbuffered, so a record outlives the process as soon as it is written. Appending, so that
        # where there are no locks a second run overwrites nothing.
        self._file = path.open("a+b", buffering=0)
        self._synced = time.monotonic()
        self._drop_torn_record()

    def add_plan(self, plan: Plan) -> None:
        self._append(encode_plan(plan))

    def add_block(self, block: Block) -> None:
        self._append(encode_block(block))

    def add_probe(self, record: ProbeRecord) -> None:
        self._append({"type": "probe", "version": PROBE_VERSION, **vars(record)})

    def close(self) -> None:
        with self._file:
            os.fsync(self._file.fileno())

    def _append(self, record: Record) -> None:
        rest = _line(record)
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._path)) from error

    def _drop_torn_record(self) -> None:
        """A record counts once its newline is there. Cut off what follows the last one."""
        end = self._file.seek(0, os.SEEK_END)
        while end > 0:
            start = self._file.seek(max(0, end - 4096))
            newline = self._file.read(end - start).rfind(b"\n")
            if newline >= 0:
                self._file.truncate(self._file.seek(start + newline + 1))
                return
            end = start
        self._file.seek(0, os.SEEK_END)
        self._file.write(b"\n")  # a header alone, whose newline an editor removed


def _line(record: Record) -> bytes:
    return json.dumps(record, separators=(",", ":")).encode() + b"\n"


def _read(path: Path, kind: str, decode: Callable[[Record], T]) -> Iterator[T]:
    """The records of one kind. Other kinds and unknown fields are passed over, so the format can grow."""
    check_format(path)
    with path.open("rb") as file:
        for number, line in enumerate(file, start=1):
            # Most lines are blocks: don't parse them in a search for something else.
            is_unwanted_block = kind != "block" and line.startswith(b'{"type":"block"')
            if number == 1 or is_unwanted_block or not line.endswith(b"\n"):
                continue
            try:
                record = json.loads(line)
                if record["type"] == kind:
                    yield decode(record)
            except (ValueError, KeyError, TypeError):
                warnings.warn(f"{path}, line {number}: this record is damaged and is ignored.", stacklevel=1)


def encode_block(block: Block) -> Record:
    counts = block.counts
    timings = {name: (frames, round(seconds, 6)) for name, (frames, seconds) in counts.timings.items()}
    sums = vars(counts) | {"seconds": round(counts.seconds, 6), "timings": timings}
    sums = {name: value for name, value in sums.items() if value != {}}
    return {"type": "block", **block.key._asdict(), "block": block.number, **sums}


def decode_block(record: Record) -> Block:
    required = {name: record[name] for name in ("frames", "errors", "seconds")}
    counts = _parsed(Counts, {"kinds": _kinds_by_name(record)} | record | required)
    return Block(PointKey(record["fingerprint"], record["seed"], record["db"]), record["block"], counts)


def _kinds_by_name(record: Record) -> dict[str, str]:
    """Blocks up to release 0.2.0 do not say what their series are. Only baselines were timed."""
    names = record.get("stages", {}).keys() - record.get("timings", {}).keys()
    return {name: "iteration" for name in names if name.startswith("iteration ")}


def encode_plan(plan: Plan) -> Record:
    curves = []
    for curve in plan.curves:
        entry = {key: value for key, value in asdict(curve).items() if key not in ("lines", "marks")}
        entry["stops"] = [{"db": db, **stop._asdict()} for db, stop in curve.stops.items()]
        for key, bounds in (("lines", curve.lines), ("marks", curve.marks)):
            if bounds:
                entry[key] = [bound._asdict() for bound in bounds]
        curves.append(entry)
    target = plan.target and plan.target._asdict()
    return {"type": "plan", "torchtwr": __version__, **asdict(plan), "curves": curves, "target": target}


def decode_plan(record: Record) -> Plan:
    curves = []
    for entry in record["curves"]:
        stops = {stop["db"]: (stop["frame_errors"], stop["max_frames"]) for stop in entry["stops"]}
        curves.append(entry | {"stops": stops})
    return _parsed(Plan, record | {"curves": curves})


_adapter = functools.cache(TypeAdapter)


def _parsed(cls: Any, record: Record) -> Any:
    """Unknown fields are passed over, and those that an earlier version did not write keep their defaults."""
    return _adapter(cls).validate_python(record)
