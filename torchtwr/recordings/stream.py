"""Raw samples of a SigMF datatype, read from their file only when they are asked for."""

import re
import warnings
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from torchtwr._util.errors import InputError
from torchtwr._util.io.variables import require_bytes

_DATATYPE = re.compile(r"([cr])(f(?:32|64)|[iu](?:8|16|32|64))(_le|_be)?")


class SampleStream:
    """data: a file, or its content. spans: the ranges of bytes that hold samples. limit: of one read."""

    def __init__(
        self,
        source: str,
        data: Path | bytes,
        spans: Sequence[range],
        datatype: str,
        channels: int,
        limit: int,
    ) -> None:
        self.source, self.data, self.spans, self.channels, self.limit = source, data, spans, channels, limit
        self.component, self.parts = component_of(source, datatype)
        self.sample_bytes = self.component.itemsize * self.parts * channels
        self._starts = [0, *accumulate(map(len, spans))]
        self._count, rest = divmod(self._starts[-1], self.sample_bytes)
        if not self._count:
            raise InputError(f"{source}: it holds no whole sample.")
        if rest:
            warnings.warn(
                f"{source}: the last {rest} bytes are no whole sample of {datatype}, and are dropped. "
                "Is the file cut short, or of another type?",
                stacklevel=2,
            )

    def __len__(self) -> int:
        return self._count

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, samples: slice) -> np.ndarray:
        """[samples] or [channels, samples]. Integers are scaled to a full scale of 1."""
        start, stop, _ = samples.indices(self._count)
        values, kind = self._bytes(start * self.sample_bytes, stop * self.sample_bytes), self.component.kind
        values = values.view(self.component)
        if kind == "f":
            values = values.astype(self.component.newbyteorder("="), copy=False)
        else:
            full_scale = 2.0 ** (8 * self.component.itemsize - 1)
            values = values.astype(np.result_type(self.component, np.float32)) / full_scale - (kind == "u")
        if self.parts == 2:
            values = values.view(np.result_type(values, np.complex64))
        return values.reshape(-1, self.channels).T if self.channels > 1 else values

    def _bytes(self, start: int, stop: int) -> np.ndarray:
        require_bytes(self.source, stop - start, self.limit)
        pieces, index = [np.empty(0, np.uint8)], bisect_right(self._starts, start) - 1
        while start < stop:
            span = self.spans[index][start - self._starts[index] : stop - self._starts[index]]
            read: Any = np.fromfile if isinstance(self.data, Path) else np.frombuffer
            pieces.append(read(self.data, np.uint8, count=len(span), offset=span.start))
            if len(pieces[-1]) < len(span):
                raise InputError(f"{self.source}: the file became shorter while it was read.")
            start, index = start + len(span), index + 1
        return pieces[1] if len(pieces) == 2 else np.concatenate(pieces)


def from_i_and_q(pairs: np.ndarray) -> np.ndarray:
    """Real [..., 2] to complex [...]."""
    pairs = np.ascontiguousarray(pairs, np.result_type(pairs, np.float32))
    return pairs.view(np.result_type(pairs, np.complex64))[..., 0]


def require_finite(samples: np.ndarray, first: int) -> None:
    """first: the number of the first sample in its stream."""
    if not (is_finite := np.isfinite(samples)).all():
        place = is_finite.argmin()
        raise InputError(f"sample {first + place:,} is {samples[place]}. All must be finite.")


def size_of(data: Path | bytes) -> int:
    return data.stat().st_size if isinstance(data, Path) else len(data)


def component_of(source: str, datatype: object) -> tuple[np.dtype, int]:
    """The type of I or Q, and how many of those make a sample."""
    if not (match := _DATATYPE.fullmatch(str(datatype).lower())):
        raise InputError(f"{source}: core:datatype: found {datatype!r:.40}. Needed: one such as cf32_le.")
    order = ">" if match[3] == "_be" else "<"
    return np.dtype(f"{order}{match[2][0]}{int(match[2][1:]) // 8}"), 2 if match[1] == "c" else 1
