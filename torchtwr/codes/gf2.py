"""Linear algebra over GF(2). For elimination a row is a Python integer whose bit j is column j."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np
import scipy.sparse
import torch

_LOOKUP_BYTES = 1 << 20  # table entries gathered at once: few calls, yet within the cache
_GPU_LOOKUP_BYTES = 1 << 29  # there only the calls count


def row_lists(matrix: scipy.sparse.csr_array | scipy.sparse.csc_array) -> list[list[int]]:
    """The columns of the entries in each row."""
    matrix = matrix.tocsr()
    columns = matrix.indices.tolist()
    return [columns[start:stop] for start, stop in pairwise(matrix.indptr.tolist())]


def to_bytes(rows: Sequence[int], width: int) -> np.ndarray:
    """Rows of `width` bits as uint8 [rows, ceil(width / 8)], low bit first."""
    size = -(-width // 8)
    data = bytearray().join(row.to_bytes(size, "little") for row in rows)
    return np.frombuffer(data, np.uint8).reshape(len(rows), size)


def transpose(rows: Sequence[int], width: int) -> list[int]:
    """The `width` columns of a matrix, each as an integer whose bit i is row i."""
    packed = to_bytes(rows, width)
    columns: list[int] = []
    for start in range(0, packed.shape[1], 32):  # in strips, as unpacked bits take 8 times the memory
        strip = np.unpackbits(packed[:, start : start + 32], axis=1, bitorder="little")
        strip = np.packbits(np.ascontiguousarray(strip.T), axis=1, bitorder="little")
        columns += (int.from_bytes(column.tobytes(), "little") for column in strip)
    return columns[:width]


def row_reduce(rows: Iterable[int], *, first_pivot: int = 0) -> dict[int, int]:
    """The reduced echelon form with pivots as far right as possible, as {pivot column: row}.

    Columns left of `first_pivot` are carried along but hold no pivot.
    """
    echelon: dict[int, int] = {}
    for row in rows:
        while (pivot := row.bit_length() - 1) in echelon:
            row ^= echelon[pivot]
        if pivot >= first_pivot:
            echelon[pivot] = row
    reduced: dict[int, int] = {}
    earlier_pivots = 0
    for pivot in sorted(echelon):
        row = echelon.pop(pivot)
        to_clear = row & earlier_pivots
        while to_clear:
            column = to_clear.bit_length() - 1
            row ^= reduced[column]
            to_clear ^= 1 << column
        reduced[pivot] = row
        earlier_pivots |= 1 << pivot
    return reduced


class BitMatrix(torch.nn.Module):
    """Multiplies bits uint8 [batch, rows] by a fixed matrix, giving uint8 [batch, width].

    Each byte of the input looks up the XOR of its eight rows (the method of the Four Russians).
    That is quicker than a float product, and autocast and TF32 cannot round it.
    """

    table: torch.Tensor
    byte_bits: torch.Tensor

    def __init__(self, rows: Sequence[int], width: int) -> None:
        super().__init__()
        self.width = width
        self.groups = max(1, -(-len(rows) // 8))
        self.words = max(1, -(-width // 64))
        padded = [*rows, *[0] * (8 * self.groups - len(rows))]
        packed = to_bytes(padded, 64 * self.words).view(np.int64).reshape(self.groups, 8, self.words)
        table = np.zeros((self.groups, 256, self.words), np.int64)
        for bit in range(8):
            table[:, 1 << bit : 2 << bit] = table[:, : 1 << bit] ^ packed[:, bit, None]
        byte_bits = np.unpackbits(np.arange(256, dtype=np.uint8), bitorder="little").view(np.int64)
        self.register_buffer("table", torch.from_numpy(table).flatten(0, 1), persistent=False)
        self.register_buffer("byte_bits", torch.from_numpy(byte_bits), persistent=False)

    def forward(self, bits: torch.Tensor) -> torch.Tensor:
        batch, device = len(bits), bits.device
        padded = bits.new_zeros(batch, 8 * self.groups)
        padded[:, : bits.shape[1]] = bits
        # The product gathers the low bits of eight bytes into the top byte.
        entries = (padded.view(torch.int64) * 0x0102040810204080 >> 56) & 255
        entries = (entries + 256 * torch.arange(self.groups, device=device)).T.contiguous()

        table = self.table.to(device)
        budget = _LOOKUP_BYTES if device.type == "cpu" else _GPU_LOOKUP_BYTES
        step = min(self.groups, max(1, budget // (8 * self.words * batch)))
        sums = table.index_select(0, entries[:step].flatten()).view(step, batch, self.words)
        for start in range(step, self.groups, step):
            part = entries[start : start + step]
            sums[: len(part)].bitwise_xor_(table.index_select(0, part.flatten()).view(-1, batch, self.words))
        while step > 1:
            half = step // 2
            sums[:half].bitwise_xor_(sums[step - half : step])
            step -= half

        product = self.byte_bits.to(device).index_select(0, sums[0].view(torch.uint8).flatten().int())
        return product.view(torch.uint8).view(batch, -1)[:, : self.width]
