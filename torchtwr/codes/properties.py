"""The kinds of code, and what `torchtwr code` says about one."""

import math
from collections import Counter

import numpy as np
import scipy.sparse

from torchtwr._util.errors import InputTypeError
from torchtwr._util.progress import slow_step
from torchtwr.codes.convolutional import ConvolutionalCode
from torchtwr.codes.gf2 import row_lists
from torchtwr.codes.ldpc import LDPCCode
from torchtwr.codes.turbo import TurboCode
from torchtwr.specs.decoders import FAMILIES

Code = LDPCCode | ConvolutionalCode | TurboCode


def require_code(code: object) -> None:
    if getattr(code, "family", None) not in FAMILIES:
        raise InputTypeError(
            f"The code must be an LDPCCode, ConvolutionalCode or TurboCode, but got {type(code).__name__}."
        )


def describe(code: Code) -> dict[str, str]:
    if isinstance(code, LDPCCode):
        return describe_ldpc(code)
    part = code.constituent if isinstance(code, TurboCode) else code
    return {
        "n": str(code.n),
        "k": str(code.k),
        "rate": f"{code.rate:.4g}",
        "generators": ", ".join(part.generators),
        "feedback": part.feedback or "none",
        "states": str(part.trellis.states),
        "tail steps": "none (tail-biting)" if part.is_tail_biting else str(part.steps - part.k),
    }


def describe_ldpc(code: LDPCCode) -> dict[str, str]:
    """The code's sizes, degrees and girth, as text to print in this order."""
    matrix = code.parity_checks
    punctured = code.variables - code.n
    return {
        "n": f"{code.n} ({punctured} more punctured)" if punctured else str(code.n),
        "k": str(code.k),
        "rank": str(code.rank),
        "rate": f"{code.rate:.4g}",
        "checks": str(code.checks),
        "variable degrees": _histogram(np.bincount(matrix.indices, minlength=code.variables)),
        "check degrees": _histogram(np.diff(matrix.indptr)),
        "girth": str(girth(matrix) or "none (cycle-free)"),
    }


def _histogram(degrees: np.ndarray) -> str:
    counts = sorted(Counter(degrees.tolist()).items())
    return ", ".join(f"{count} of degree {degree}" for degree, count in counts) or "none"


@slow_step("Finding the girth")
def girth(matrix: scipy.sparse.csr_array) -> int | None:
    """The length of the shortest cycle in the Tanner graph, or None if it has no cycle."""
    checks = matrix.shape[0]
    graph = [{checks + column for column in row} for row in row_lists(matrix)]
    graph += map(set, row_lists(matrix.T))
    # Dropping leaves, and each check once searched, keeps trees and long rings to linear time.
    for node, neighbours in enumerate(graph):
        if len(neighbours) == 1:
            _remove(graph, node)
    shortest = math.inf
    for check in range(checks):
        shortest = _shorter_cycle(graph, check, shortest)
        _remove(graph, check)
    return None if shortest == math.inf else int(shortest)


def _remove(graph: list[set[int]], node: int) -> None:
    """Remove a node, and every node that this turns into a leaf."""
    doomed = [node]
    while doomed:
        node = doomed.pop()
        for neighbour in graph[node]:
            graph[neighbour].remove(node)
            if len(graph[neighbour]) == 1:
                doomed.append(neighbour)
        graph[node].clear()


def _shorter_cycle(graph: list[set[int]], root: int, bound: float) -> float:
    """Twice the depth at which two paths from the root first meet, if that is less than the bound."""
    parents = {root: root}
    length = 2
    while parents and length < bound:
        children: dict[int, int] = {}
        for node, parent in parents.items():
            for child in graph[node]:
                if child != parent:
                    if child in children:
                        return length
                    children[child] = node
        parents = children
        length += 2
    return bound
