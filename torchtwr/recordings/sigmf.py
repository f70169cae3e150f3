"""SigMF recordings.

Read here, since the sigmf package skips the header of a non-conforming dataset twice or not at all.
"""

import hashlib
import io
import json
import tarfile
import warnings
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from torchtwr._util.errors import InputError
from torchtwr._util.io.text import decode_text, is_file, read_text
from torchtwr._util.io.variables import reporting_damage, require_bytes
from torchtwr.recordings.stream import SampleStream, component_of, size_of

META, DATA = ".sigmf-meta", ".sigmf-data"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")


def metadata_of(path: Path) -> Path | None:
    """The metadata beside a file of samples that names it as its dataset."""
    for meta in (path.with_suffix(META), path.with_name(path.name + META)):
        with reporting_damage(str(meta), META):
            if is_file(meta) and _dataset_name(json.loads(read_text(meta)), meta.name) == path.name:
                return meta
    return None


def read_sigmf(path: Path, limit: int) -> dict[str, Any]:
    if path.name.lower().endswith(ARCHIVES):
        data: Path | bytes
        meta, data = _read_archive(path, limit)
    else:
        described = path.with_suffix(META) if path.suffix.lower() == DATA else path
        if not is_file(described):
            raise InputError(f"{path}: its metadata, {described.name}, must lie beside it.")
        meta = json.loads(read_text(described))
        dataset = path.parent / _dataset_name(meta, described.name)
        if not is_file(dataset):
            raise InputError(f"{path}: its samples, {dataset.name}, must lie beside it.")
        data = dataset
    fields = meta["global"]
    if "core:sha512" in fields and _sha512(data) != fields["core:sha512"].lower():
        raise InputError(
            f"{path}: the samples do not match core:sha512, so they are damaged or were changed."
        )
    datatype, channels = fields.get("core:datatype"), _count(path, fields, "core:num_channels", 1)
    component, parts = component_of(str(path), datatype)
    spans = _spans(path, meta, size_of(data), component.itemsize * parts * channels)
    ours = {key.removeprefix("torchtwr:"): fields[key] for key in fields if key.startswith("torchtwr:")}
    return ours | {"samples": SampleStream(str(path), data, spans, datatype, channels, limit)}


def _sha512(data: Path | bytes) -> str:
    with data.open("rb") if isinstance(data, Path) else io.BytesIO(data) as file:
        return hashlib.file_digest(file, "sha512").hexdigest()


def _count(path: Path, fields: Mapping[str, Any], key: str, least: int = 0) -> int:
    value = fields.get(key, least)
    if type(value) not in (int, float) or value % 1 or value < least:
        raise InputError(f"{path}: {key}: found {value!r:.40}. Needed: a whole number from {least}.")
    return int(value)


def _spans(path: Path, meta: Mapping[str, Any], size: int, sample_bytes: int) -> list[range]:
    """The bytes of the dataset that are samples."""
    captures = meta.get("captures") or [{}]
    starts = [_count(path, capture, "core:sample_start") for capture in captures]
    headers = [_count(path, capture, "core:header_bytes") for capture in captures]
    # The files of a split recording may count from the start of the first.
    if starts[0] >= (offset := _count(path, meta["global"], "core:offset")):
        starts = [start - offset for start in starts]
    end = size - _count(path, meta["global"], "core:trailing_bytes")
    if end < sum(headers) + (starts[-1] * sample_bytes if any(headers) else 0):
        raise InputError(f"{path}: the dataset's {size:,} bytes are too few for its captures and headers.")
    lags = {
        _count(path, capture, "core:global_index") - start
        for capture, start in zip(captures, starts, strict=True)
        if "core:global_index" in capture
    }
    if len(lags) > 1:
        warnings.warn(
            f"{path}: core:global_index shows a gap between captures. They are joined all the same, "
            "which is right only if each starts with a frame.",
            stacklevel=2,
        )
    if starts[0]:
        fate = "dropped" if any(headers) else "read as the start of the first frame"
        warnings.warn(f"{path}: the {starts[0]:,} samples before the first capture are {fate}.", stacklevel=2)
    if not any(headers):
        return [range(end)]
    if starts != sorted(starts):
        raise InputError(f"{path}: the captures must be in the order of their core:sample_start.")
    pieces, skipped = [], 0
    for start, stop, header in zip(starts, [*starts[1:], None], headers, strict=True):
        skipped += header
        last = end if stop is None else skipped + stop * sample_bytes
        pieces.append(range(skipped + start * sample_bytes, last))
    return pieces


def _dataset_name(meta: Mapping[str, Any], meta_name: str) -> str:
    if not isinstance(meta, dict) or not isinstance(meta.get("global"), dict):
        raise ValueError("its metadata has no 'global' object")
    return meta["global"].get("core:dataset") or meta_name[: -len(META)] + DATA


def _read_archive(path: Path, limit: int) -> tuple[dict[str, Any], bytes]:
    with path.open("rb") as file:
        is_zip = file.read(2) == b"PK" and zipfile.is_zipfile(file)
    if is_zip:
        with zipfile.ZipFile(path) as zipped:
            return _only_recording(
                path, {m.filename: m.file_size for m in zipped.infolist()}, zipped.read, limit
            )
    with tarfile.open(path) as tar:
        sizes = {member.name: member.size for member in tar if member.isfile() and not member.issparse()}
        while tar.fileobj.read(1 << 20):  # a compressed stream's checksum is at its end
            pass
        return _only_recording(path, sizes, lambda name: tar.extractfile(name).read(), limit)  # type: ignore[union-attr]


def _only_recording(
    path: Path, sizes: Mapping[str, int], read: Callable[[str], bytes], limit: int
) -> tuple[dict[str, Any], bytes]:
    require_bytes(str(path), max(sizes.values(), default=0), limit)
    # macOS adds a hidden companion of each file.
    metas = [name for name in sizes if name.endswith(META) and not PurePosixPath(name).name.startswith("._")]
    if len(metas) != 1:
        raise InputError(
            f"{path}: the archive holds {len(metas)} recordings. Unpack it, and give one {META}."
        )
    meta, place = json.loads(decode_text(read(metas[0]), str(path))), PurePosixPath(metas[0])
    wanted = place.parent / _dataset_name(meta, place.name)
    found = [name for name in sizes if PurePosixPath(name) == wanted]
    found = found or [name for name in sizes if name.endswith(DATA)]
    if len(found) != 1:
        raise InputError(f"{path}: the archive lacks its samples, {wanted.name}.")
    return meta, read(found[0])
