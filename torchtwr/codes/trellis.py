"""A trellis as data, and the ways to make one from others."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from torchtwr._util.errors import InputError

MAX_STATES = 4096

State = TypeVar("State", bound=Hashable)


@dataclass(frozen=True, eq=False)
class Trellis:
    """One section, the same at every step. Edge number = state * inputs + input."""

    next_state: np.ndarray  # [states, inputs]
    outputs: np.ndarray  # [states, inputs, outputs per step], each a label below q
    q: int
    is_final: np.ndarray  # bool [states], where a path may end
    is_circular: bool = False  # whether a path starts in any final state, and not in state 0

    @property
    def states(self) -> int:
        return self.next_state.shape[0]

    @property
    def inputs(self) -> int:
        return self.next_state.shape[1]


def require_few_states(states: int, what: str, advice: str = "") -> None:
    if states > MAX_STATES:
        raise InputError(f"{what} has {states:,} states, and the limit is {MAX_STATES:,}. {advice}".strip())


def explore(
    start: State,
    inputs: int,
    q: int,
    step: Callable[[State, int], tuple[State, Sequence[int]]],
    is_final: Callable[[State], bool],
) -> Trellis:
    """The trellis of the states that a machine can reach. step(state, input) gives (state, outputs)."""
    states, numbers = [start], {start: 0}
    next_state, outputs = [], []
    for state in states:
        for value in range(inputs):
            following, labels = step(state, value)
            if following not in numbers:
                numbers[following] = len(states)
                states.append(following)
            next_state.append(numbers[following])
            outputs.append(labels)
    shape = (len(states), inputs)
    return Trellis(
        np.array(next_state, np.int64).reshape(shape),
        np.array(outputs, np.int64).reshape(*shape, -1),
        q,
        np.array([is_final(state) for state in states]),
    )


def product(a: Trellis, b: Trellis) -> Trellis:
    """Both machines side by side. In states, inputs and outputs, A has the low digit."""
    require_few_states(a.states * b.states, "The joint trellis of the two codes", 'Use receiver = "xor".')

    def joined(of_a: np.ndarray, of_b: np.ndarray, size_a: int) -> np.ndarray:
        both = of_a[None, :, None, :] + size_a * of_b[:, None, :, None]
        return both.reshape(a.states * b.states, a.inputs * b.inputs, *of_a.shape[2:])

    return Trellis(
        joined(a.next_state, b.next_state, a.states),
        joined(a.outputs, b.outputs, a.q),
        a.q * b.q,
        np.outer(b.is_final, a.is_final).ravel(),
        a.is_circular,
    )


def with_start_kept(trellis: Trellis) -> Trellis:
    """A copy of the machine for each start. Its paths are those of the machine that end where they began."""
    states = trellis.states
    start, current = np.divmod(np.arange(states * states), states)
    next_state = trellis.next_state[current] + states * start[:, None]
    return Trellis(next_state, trellis.outputs[current], trellis.q, start == current, is_circular=True)


def with_memory(trellis: Trellis, memory: int) -> Trellis:
    """The machine followed by a channel that remembers `memory` labels.

    Each output becomes a window: that label and those before it, the newest as the lowest digit.
    Before the first step the channel holds label 0.
    """
    q, histories = trellis.q, trellis.q**memory

    def step(state: tuple[int, int], value: int) -> tuple[tuple[int, int], list[int]]:
        inner, history = state
        windows = []
        for label in trellis.outputs[inner, value].tolist():
            windows.append(history * q + label)
            history = windows[-1] % histories
        return (int(trellis.next_state[inner, value]), history), windows

    return explore((0, 0), trellis.inputs, q * histories, step, lambda state: trellis.is_final[state[0]])


def shift_register(q: int, memory: int) -> Trellis:
    """A channel's own trellis. Its one output is the window, which is also the edge's number."""
    return with_memory(explore(0, q, q, lambda _, value: (0, [value]), lambda _: True), memory)
