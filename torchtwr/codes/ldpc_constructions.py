"""Seeded LDPC constructions.

A seed must name the same code for good. So all randomness is `random.Random.random`, the one
stream that Python promises to keep, and no choice depends on the order of a set or an unstable sort.
"""

import math
import random
from collections import Counter, defaultdict
from collections.abc import Mapping
from itertools import combinations
from numbers import Integral, Real

import numpy as np
import scipy.sparse

from torchtwr._util.errors import InputError, whole
from torchtwr._util.progress import Step, slow_step, with_progress
from torchtwr.codes.ldpc import LDPCCode

_MAX_LENGTH = 1_000_000
_MAX_PAIRS = 20_000_000  # of edges at one variable, over all variables: a construction lists them
_SWAP_ATTEMPTS = 100_000  # to remove 4-cycles, beyond two per edge
_SEARCH_CHECKS = 1024  # edge growth looks no deeper once it has reached this many checks
_RANK_ATTEMPTS = 20


@slow_step("Constructing the code")
def regular_code(n: int, variable_degree: int = 3, check_degree: int = 6, *, seed: int = 0) -> LDPCCode:
    """A random code of length n in which every column and every row has exactly the given weight.

    Swaps of edges remove the 4-cycles; some remain in a code too short for its degrees.
    Rows may be redundant (one always is if `variable_degree` is even), which raises k.

    >>> from torchtwr import regular_code
    >>> regular_code(96)
    LDPCCode(n=96, k=48, checks=48)
    """
    n = _integer("n", n, 2, _MAX_LENGTH)
    variable_degree = _integer("variable_degree", variable_degree, 1)
    check_degree = _integer("check_degree", check_degree, 2)
    stream = random.Random(_integer("seed", seed, 0))
    if check_degree <= variable_degree:
        raise InputError(
            f"check_degree ({check_degree}) must exceed variable_degree ({variable_degree}) "
            "for the rate to be positive"
        )
    if check_degree > n:
        raise InputError(f"check_degree ({check_degree}) cannot exceed n ({n})")
    checks, spare = divmod(n * variable_degree, check_degree)
    if spare:
        step = check_degree // math.gcd(variable_degree, check_degree)
        raise InputError(
            f"a ({variable_degree}, {check_degree}) code needs n to be a multiple of {step}, "
            f"such as {n - n % step} or {n - n % step + step}; got {n}"
        )
    _require_sparse([variable_degree] * n)
    columns = [[(v * variable_degree + i) % checks for i in range(variable_degree)] for v in range(n)]
    _shuffle_edges(columns, stream)
    # Without 4-cycles, the checks that share a variable with a given check are all different.
    if check_degree * (variable_degree - 1) < checks:
        _remove_four_cycles(columns, stream)
    return _code(columns, checks)


def irregular_code(n: int, rate: float, degrees: Mapping[int, float], *, seed: int = 0) -> LDPCCode:
    """A code with k = round(n * rate) and nearly equal check degrees, by progressive edge growth.

    `degrees` maps a variable degree to its share of the variable nodes (not of the edges).
    Columns run from the highest degree to the lowest. The method is from Hu, Eleftheriou and
    Arnold, "Regular and irregular progressive edge-growth Tanner graphs".

    >>> from torchtwr import irregular_code
    >>> irregular_code(100, 0.4, {2: 0.48, 3: 0.34, 6: 0.18})
    LDPCCode(n=100, k=40, checks=60)
    """
    n = _integer("n", n, 2, _MAX_LENGTH)
    stream = random.Random(_integer("seed", seed, 0))
    if not isinstance(rate, Real) or not 0 < rate < 1:
        raise InputError(f"rate must be a number between 0 and 1, got {rate!r}")
    checks = n - round(n * rate)
    if not 0 < checks < n:
        raise InputError(f"n = {n} at rate {rate} leaves no {'message bits' if checks else 'checks'}")
    node_degrees = _node_degrees(n, degrees)
    if node_degrees[-1] > checks:
        raise InputError(f"variable degree {node_degrees[-1]} exceeds the number of checks, {checks}")
    if all(degree % 2 == 0 for degree in node_degrees):
        raise InputError(
            f"with only even variable degrees the checks add up to zero, so the rate would exceed {rate}; "
            "give an odd degree a share"
        )
    _require_sparse(node_degrees)
    for _ in range(_RANK_ATTEMPTS):
        with slow_step("Constructing the code") as step:
            code = _code(_grow_edges(node_degrees, checks, stream, step)[::-1], checks)
        if code.rank == checks:
            return code
    raise InputError(
        f"found no {checks} independent checks for n = {n} and degrees {dict(degrees)} "
        f"in {_RANK_ATTEMPTS} attempts; use a longer code or a larger share of low odd degrees"
    )


def _integer(name: str, value: object, lowest: int, highest: float = math.inf) -> int:
    value = whole(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        bounds = f"of at least {lowest}" if highest == math.inf else f"from {lowest} to {highest}"
        raise InputError(f"{name} must be an integer {bounds}, got {value!r}")
    return int(value)


def _require_sparse(node_degrees: list[int]) -> None:
    if (pairs := sum(degree * (degree - 1) // 2 for degree in node_degrees)) > _MAX_PAIRS:
        raise InputError(
            f"the variables have {pairs:,} pairs of edges, and the limit is {_MAX_PAIRS:,}; "
            "use lower degrees or a shorter code"
        )


def _below(bound: int, stream: random.Random) -> int:
    return int(stream.random() * bound)


def _code(columns: list[list[int]], checks: int) -> LDPCCode:
    edges = np.array([(check, v) for v, column in enumerate(columns) for check in column])
    return LDPCCode(scipy.sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), (checks, len(columns))))


def _shuffle_edges(columns: list[list[int]], stream: random.Random) -> None:
    """Swap the checks of random pairs of edges, never making a double edge."""
    for column in columns * 3:
        for i in range(len(column)):
            other, j = columns[_below(len(columns), stream)], _below(len(column), stream)
            if column[i] not in other and other[j] not in column:
                column[i], other[j] = other[j], column[i]


def _remove_four_cycles(columns: list[list[int]], stream: random.Random) -> None:
    """Swap edges on 4-cycles with random others, as long as that adds no 4-cycle."""
    # How many variables each pair of checks shares: two make a 4-cycle.
    shared = Counter(pair for column in columns for pair in combinations(sorted(column), 2))

    def pairs(column: list[int], i: int) -> list[tuple[int, int]]:
        own = column[i]
        return [(own, check) if own < check else (check, own) for check in column if check != own]

    def swap(column: list[int], i: int, other: list[int], j: int) -> int:
        added_cycles = 0
        for pair in pairs(column, i) + pairs(other, j):
            shared[pair] -= 1
            added_cycles -= shared[pair]
        column[i], other[j] = other[j], column[i]
        for pair in pairs(column, i) + pairs(other, j):
            added_cycles += shared[pair]
            shared[pair] += 1
        return added_cycles

    degree = len(columns[0])
    suspects = [(v, i) for v in range(len(columns)) for i in range(degree)]
    for _ in range(2 * len(suspects) + _SWAP_ATTEMPTS):
        if not suspects:
            return
        pick = _below(len(suspects), stream)
        v, i = suspects[pick]
        if all(shared[pair] == 1 for pair in pairs(columns[v], i)):
            suspects[pick] = suspects[-1]
            suspects.pop()
            continue
        w, j = divmod(_below(len(columns) * degree, stream), degree)
        if columns[v][i] in columns[w] or columns[w][j] in columns[v]:
            continue
        if swap(columns[v], i, columns[w], j) > 0:
            swap(columns[v], i, columns[w], j)
        else:
            suspects.append((w, j))


def _node_degrees(n: int, shares: Mapping[int, float]) -> list[int]:
    """The degree of each of n nodes, ascending; the largest remainders round up."""
    if not isinstance(shares, Mapping) or not shares:
        raise InputError(
            f"degrees must map variable degrees to shares, as {{2: 0.5, 3: 0.5}}; got {shares!r}"
        )
    for degree, share in shares.items():
        _integer("a variable degree", degree, 1)
        if not isinstance(share, Real) or not 0 <= share <= 1:
            raise InputError(f"the share of degree {degree} must be from 0 to 1, got {share!r}")
    total = math.fsum(shares.values())
    if abs(total - 1) > 0.002:  # published shares are rounded
        raise InputError(f"the shares in degrees must add up to 1, got {total:g}")
    exact = {int(degree): n * float(share) / total for degree, share in sorted(shares.items())}
    nodes = [degree for degree, count in exact.items() for _ in range(int(count))]
    by_remainder = sorted(exact, key=lambda degree: -(exact[degree] % 1))
    return sorted(nodes + by_remainder[: n - len(nodes)])


class _Loads:
    """The checks by their number of edges. The masks are kept up, since making one costs a search's time."""

    def __init__(self, checks: int, full: int) -> None:
        self.full = full
        self.of_check = [0] * checks
        self.with_load: defaultdict[int, np.ndarray] = defaultdict(lambda: np.zeros(checks, bool))
        self.with_load[0][:] = True
        self.lowest = 0
        self.below_full = np.ones(checks, bool)
        self.up_to_full = np.ones(checks, bool)

    def add_edge(self, check: int) -> None:
        self.of_check[check] += 1
        load = self.of_check[check]
        self.with_load[load - 1][check] = False
        self.with_load[load][check] = True
        self.below_full[check] = load < self.full
        self.up_to_full[check] = load <= self.full
        if load - 1 == self.lowest and not self.with_load[self.lowest].any():
            self.lowest = load

    def draw_least_used(self, candidates: np.ndarray, stream: random.Random) -> int:
        """candidates: a mask that is not empty."""
        load = self.lowest
        while not (count := np.count_nonzero(least_used := candidates & self.with_load[load])):
            load += 1
        return _nth_true(least_used, _below(int(count), stream))


def _nth_true(mask: np.ndarray, rank: int) -> int:
    """By halving, since counting is far quicker than listing."""
    if len(mask) <= 2048:
        return int(mask.nonzero()[0][rank])
    half = len(mask) // 2
    before = int(np.count_nonzero(mask[:half]))
    if rank < before:
        return _nth_true(mask[:half], rank)
    return half + _nth_true(mask[half:], rank - before)


def _grow_edges(node_degrees: list[int], checks: int, stream: random.Random, step: Step) -> list[list[int]]:
    """Join each variable in turn to the least used of the checks farthest from it."""
    loads = _Loads(checks, full=-(-sum(node_degrees) // checks))
    # Row c lists the checks that share a variable with c, padded with c itself.
    own = np.arange(checks)[:, None]
    neighbours, filled = own.copy(), [0] * checks
    scratch = np.empty(checks, np.int64)
    columns = []
    for degree in with_progress(node_degrees, step):
        column: list[int] = []
        for _ in range(degree):
            candidates, depth = _farthest(neighbours, column, loads.below_full, scratch)
            if depth < 2:  # an overfull check is better than a 4-cycle
                others, other_depth = _farthest(neighbours, column, loads.up_to_full, scratch)
                if other_depth > depth:
                    candidates, depth = others, other_depth
            if depth == 0:
                candidates = np.isin(own[:, 0], column, invert=True)
            column.append(loads.draw_least_used(candidates, stream))
        for check in column:
            loads.add_edge(check)
            start, filled[check] = filled[check], filled[check] + degree - 1
            if (missing := filled[check] - neighbours.shape[1]) > 0:
                neighbours = np.hstack([neighbours, own.repeat(missing, axis=1)])
            neighbours[check, start : filled[check]] = [other for other in column if other != check]
        columns.append(column)
    return columns


def _farthest(
    neighbours: np.ndarray, sources: list[int], allowed: np.ndarray, scratch: np.ndarray
) -> tuple[np.ndarray, float]:
    """A mask of the allowed checks farthest from the sources, and their distance in variables (0 if none)."""
    frontier = np.array(sources, np.int64)
    unreached = np.ones(len(allowed), bool)
    unreached[frontier] = False
    remaining = np.count_nonzero(allowed) - np.count_nonzero(allowed[frontier])
    if not remaining:
        return allowed & unreached, 0
    depth = reached = 0
    while len(frontier) and reached < _SEARCH_CHECKS:
        depth += 1
        found = neighbours.take(frontier, axis=0).ravel()
        frontier = _distinct(found.compress(unreached.take(found)), scratch)
        remaining -= np.count_nonzero(allowed.take(frontier))
        if not remaining:
            return allowed & unreached, depth
        unreached[frontier] = False
        reached += len(frontier)
    return allowed & unreached, math.inf


def _distinct(checks: np.ndarray, scratch: np.ndarray) -> np.ndarray:
    """Without sorting: of the places that write to one check's entry, one reads its own number back."""
    places = np.arange(len(checks))
    scratch[checks] = places
    return checks.compress(scratch.take(checks) == places)
