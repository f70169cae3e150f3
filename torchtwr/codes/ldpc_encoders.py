"""Systematic encoders for a parity-check matrix: uint8 [batch, k] to uint8 [batch, columns].

Which columns carry the message is part of a code's fingerprint, so a change to any choice made
here, `_DENSE_COLUMNS` included, orphans stored counts.
"""

from dataclasses import dataclass
from itertools import chain

import scipy.sparse
import torch
from scipy.sparse.csgraph import structural_rank

from torchtwr._util.errors import InputError
from torchtwr._util.progress import slow_step
from torchtwr.codes.gf2 import BitMatrix, row_lists, row_reduce, transpose

_DENSE_COLUMNS = 8192
_BLOCK_ROWS = 256
# These two bound the memory of the dense part of a long code.
_MAX_GAP = 12_000
_MAX_GAP_BITS = 1 << 31


class DenseEncoder(torch.nn.Module):
    """One product with the generator matrix. The parity takes the rightmost independent columns."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        super().__init__()
        columns = matrix.shape[1]
        reduced = row_reduce(sum(1 << column for column in row) for row in row_lists(matrix))
        self.message_columns = [column for column in range(columns) if column not in reduced]
        self.copied = min(reduced, default=columns)  # the columns before the first pivot need no product
        sources = [reduced.get(column, 1 << column) for column in range(self.copied, columns)]
        generator = transpose(sources, columns)
        self.generator = BitMatrix([generator[column] for column in self.message_columns], len(sources))

    def forward(self, message: torch.Tensor) -> torch.Tensor:
        # Two copies take a fraction of the time that torch.cat needs for strided bytes.
        words = message.new_empty(len(message), self.copied + self.generator.width)
        words[:, : self.copied] = message[:, : self.copied]
        words[:, self.copied :] = self.generator(message)
        return words


@dataclass(frozen=True)
class _Triangulation:
    """Rows that give one new bit each, and a dense system for the rows left over (the gap)."""

    pivots: list[tuple[int, int]]  # (row, column), in the order of solving
    gap_rows: list[int]
    gap_solution: dict[int, int]  # column: the gap rows whose syndromes add up to its bit

    @property
    def rank(self) -> int:
        return len(self.pivots) + len(self.gap_solution)


def _peel(rows: list[list[int]], columns: list[list[int]]) -> list[tuple[int, int]]:
    """Solve the row with the fewest unknowns for its last one, taking the others as given; repeat."""
    unknowns = [len(row) for row in rows]
    waiting: list[list[int]] = [[] for _ in range(max(unknowns, default=0) + 1)]
    for row, count in enumerate(unknowns):
        waiting[count].append(row)
    known = [False] * len(columns)
    pivots = []
    fewest = 1
    while fewest < len(waiting):
        if not waiting[fewest]:
            fewest += 1
            continue
        row = waiting[fewest].pop()
        if unknowns[row] != fewest:
            continue
        fresh = [column for column in rows[row] if not known[column]]
        pivots.append((row, fresh[-1]))
        for column in fresh:
            known[column] = True
            for other in columns[column]:
                unknowns[other] -= 1
                waiting[unknowns[other]].append(other)
        fewest = 1
    return pivots


def _triangulate(matrix: scipy.sparse.csr_array, first_column: int = 0) -> _Triangulation | None:
    """Triangulate with parity in the columns from `first_column` on. None if the gap is too large."""
    matrix = matrix[:, first_column:]
    rows, width = row_lists(matrix), matrix.shape[1]
    pivots = _peel(rows, row_lists(matrix.T))
    solved = {row for row, _ in pivots}
    gap_rows = [row for row, columns in enumerate(rows) if columns and row not in solved]
    gap = len(gap_rows)
    if gap > _MAX_GAP or gap * width > _MAX_GAP_BITS:
        return None

    # Which gap rows each column flips, once the triangular rows have passed its bit on.
    flips = [0] * width
    for index, row in enumerate(gap_rows):
        for column in rows[row]:
            flips[column] ^= 1 << index
    for row, pivot in reversed(pivots):
        passed_on = flips[pivot]
        for column in rows[row]:
            flips[column] ^= passed_on
    # An identity matrix in the low bits records the row operations.
    system = (row << gap | 1 << index for index, row in enumerate(transpose(flips, gap)))
    reduced = row_reduce(system, first_pivot=gap)
    return _Triangulation(
        [(row, column + first_column) for row, column in pivots],
        gap_rows,
        {pivot - gap + first_column: row & ((1 << gap) - 1) for pivot, row in reduced.items()},
    )


class _Step(torch.nn.Module):
    """Adds a linear function of some rows' syndromes to some bits of words [columns, batch], in place."""

    edge_columns: torch.Tensor
    targets: torch.Tensor

    def __init__(self, rows: list[list[int]], solution: dict[int, int]) -> None:
        super().__init__()
        # Layer i has the i-th edge of every row that long. With long rows first it XORs into a
        # slice of the syndromes, which is much quicker than a scatter.
        order = sorted(range(len(rows)), key=lambda index: -len(rows[index]))
        layers: list[list[int]] = [[] for _ in rows[order[0]]]
        for index in order:
            for layer, column in zip(layers, rows[index], strict=False):
                layer.append(column)
        self.layer_sizes = [len(layer) for layer in layers]
        effects = transpose(list(solution.values()), len(rows))
        self.solve = BitMatrix([effects[index] for index in order], len(solution))
        self.register_buffer("edge_columns", torch.tensor(list(chain(*layers))), persistent=False)
        self.register_buffer("targets", torch.tensor(list(solution)), persistent=False)

    def forward(self, words: torch.Tensor) -> None:
        device = words.device
        syndromes, *layers = words.index_select(0, self.edge_columns.to(device)).split(self.layer_sizes)
        for layer in layers:
            syndromes[: len(layer)].bitwise_xor_(layer)
        targets = self.targets.to(device)
        changes = self.solve(syndromes.T).T.contiguous()
        words.index_copy_(0, targets, words.index_select(0, targets) ^ changes)


def _triangular_step(rows: list[list[int]], pivots: list[tuple[int, int]]) -> _Step:
    """Invert a block of the triangle, so that even a staircase takes few sequential steps."""
    solution: dict[int, int] = {}
    for index, (row, pivot) in enumerate(pivots):
        syndromes = 1 << index
        for column in rows[row]:
            syndromes ^= solution.get(column, 0)
        solution[pivot] = syndromes
    return _Step([rows[row] for row, _ in pivots], solution)


class SparseEncoder(torch.nn.Module):
    """After Richardson and Urbanke, "Efficient encoding of low-density parity-check codes"."""

    message_positions: torch.Tensor

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        super().__init__()
        self.columns = matrix.shape[1]
        plan = self._plan(matrix)
        parity = {column for _, column in plan.pivots} | set(plan.gap_solution)
        self.message_columns = [column for column in range(self.columns) if column not in parity]
        positions = torch.tensor(self.message_columns, dtype=torch.int64)
        self.register_buffer("message_positions", positions, persistent=False)

        rows = row_lists(matrix)
        steps = [
            _triangular_step(rows, plan.pivots[start : start + _BLOCK_ROWS])
            for start in range(0, len(plan.pivots), _BLOCK_ROWS)
        ]
        if plan.gap_solution:  # the first pass finds the gap's syndromes, the second uses its bits
            steps = [*steps, _Step([rows[row] for row in plan.gap_rows], plan.gap_solution), *steps]
        self.steps = torch.nn.ModuleList(steps)

    @staticmethod
    def _plan(matrix: scipy.sparse.csr_array) -> _Triangulation:
        """Put the parity in the last columns if they can carry it, else wherever the gap is small."""
        checks, columns = matrix.shape

        def in_last(count: int) -> _Triangulation | None:
            if not 0 < count < columns or structural_rank(matrix[:, -count:]) < count:
                return None
            plan = _triangulate(matrix, columns - count)
            return plan if plan and plan.rank == count else None

        if plan := in_last(checks):
            return plan
        if plan := _triangulate(matrix):
            return (in_last(plan.rank) if plan.rank < checks else None) or plan
        raise InputError(
            f"the {checks} x {columns} parity-check matrix is too dense to encode: triangulation leaves "
            f"more than {min(_MAX_GAP, _MAX_GAP_BITS // columns)} checks unsolved"
        )

    def forward(self, message: torch.Tensor) -> torch.Tensor:
        words = message.new_zeros(self.columns, len(message))
        words.index_copy_(0, self.message_positions.to(message.device), message.T.contiguous())
        for step in self.steps:
            step(words)
        return words.T.contiguous()


@slow_step("Finding the encoder")
def systematic_encoder(matrix: scipy.sparse.csr_array) -> DenseEncoder | SparseEncoder:
    """The encoder that suits the size of a canonical parity-check matrix."""
    return DenseEncoder(matrix) if matrix.shape[1] <= _DENSE_COLUMNS else SparseEncoder(matrix)
