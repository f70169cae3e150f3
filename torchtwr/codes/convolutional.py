"""Convolutional codes of rate 1/n: feed-forward or recursive, terminated or not, punctured or not."""

import functools
import hashlib
import re
from collections.abc import Sequence

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchtwr.codes.messages import encode_batch
from torchtwr.codes.trellis import Trellis, explore, require_few_states
from torchtwr.errors import InputError, require_count


class ConvolutionalCode(nn.Module):
    """Each step sends one bit per generator; a recursive code sends its input bit before them.

    Args:
        generators, feedback: octal strings. The leftmost bit of the longest is the current input.
        terminate: add `memory` steps that bring the encoder back to state 0.
        puncture: zeros and ones, repeated along the coded bits. A zero marks a bit that is not sent.
        memory: pads the register, so that the tail is as long as another code's.

    >>> from torchtwr import ConvolutionalCode
    >>> ConvolutionalCode(["15", "17"], message_bits=1).encode([1]).tolist()
    [1, 1, 1, 1, 0, 1, 1, 1]
    """

    sent_positions: Tensor | None

    def __init__(
        self,
        generators: Sequence[str],
        message_bits: int,
        terminate: bool = True,
        *,
        feedback: str | None = None,
        puncture: Sequence[int] | None = None,
        memory: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(generators, list | tuple) or not generators:
            raise InputError(
                f'generators must be a list of octal strings like ["5", "7"], but got {generators!r}.'
            )
        require_count("message_bits", message_bits)
        if terminate not in (True, False):
            raise InputError(f"terminate must be True or False, but got {terminate!r}.")
        self.generators, self.feedback, self.terminate = list(generators), feedback, bool(terminate)
        masks = [_parse_octal(text) for text in ([] if feedback is None else [feedback]) + self.generators]
        needed = max(masks).bit_length() - 1
        if feedback is not None and masks[0].bit_length() - 1 < needed:
            raise InputError(
                f"The feedback {feedback!r} is shorter than a generator, so it lacks the current input."
            )
        self.memory = needed if memory is None else memory
        require_count("memory", self.memory, needed)
        require_few_states(1 << self.memory, f"A code of memory {self.memory}")
        # Bit `memory` of a mask is the register's newest bit. The input of a recursive code is the
        # register filtered by the feedback, so that is its first output.
        self._masks = [mask << self.memory - needed for mask in masks]

        self.k, self.outputs = int(message_bits), len(masks)
        self.steps = self.k + (self.memory if terminate else 0)
        self.unpunctured = self.steps * self.outputs
        self.register_buffer("sent_positions", kept_positions(puncture, self.unpunctured), persistent=False)
        self.n = self.unpunctured if self.sent_positions is None else len(self.sent_positions)
        self.rate = self.k / self.n
        self.fingerprint = digest(
            "convolutional", self._masks, feedback is None, self.k, self.steps, self.sent_positions
        )

    @functools.cached_property
    def trellis(self) -> Trellis:
        """Before puncturing. It ends in state 0 if the code is terminated."""

        def step(state: int, bit: int) -> tuple[int, list[int]]:
            newest = bit if self.feedback is None else bit ^ (state & self._masks[0]).bit_count() & 1
            register = newest << self.memory | state
            return register >> 1, [(register & mask).bit_count() & 1 for mask in self._masks]

        return explore(0, 2, 2, step, lambda state: state == 0 or not self.terminate)

    def states_with_memory(self, memory: int) -> int:
        """The states of `with_memory(self.trellis, memory)`, as a rank over GF(2), without building it."""
        ages = -(-memory // self.outputs)
        # Each row says which of the register's past bits a part of the state is the sum of.
        rows = [1 << ages + bit for bit in range(self.memory)]
        rows += [mask << ages - 1 - age for age in range(ages) for mask in self._masks[::-1]][:memory]
        basis: list[int] = []
        for row in rows:
            if row := functools.reduce(lambda rest, known: min(rest, rest ^ known), basis, row):
                basis.append(row)
        return 1 << len(basis)

    def encode(self, bits: Tensor | ArrayLike) -> Tensor:
        """Zeros and ones [..., k] to [..., n], of the same dtype and on the same device."""
        return encode_batch(
            bits, self.k, self.n, lambda rows: self.encode_steps(rows).flatten(1), self.sent_positions
        )

    def encode_steps(self, bits: Tensor) -> Tensor:
        """uint8 [frames, k] to [frames, steps, outputs], before puncturing."""
        register, spacing = bits, 1
        while self.feedback is not None and spacing < self.k:
            # Over GF(2), 1 / f(D) = f(D) f(D²) f(D⁴) ..., which takes log k rounds and not k.
            register, spacing = self._filtered(register, self._masks[0], spacing), 2 * spacing
        register = nn.functional.pad(register, (0, self.steps - self.k))
        return torch.stack([self._filtered(register, mask) for mask in self._masks], -1)

    def _filtered(self, bits: Tensor, mask: int, spacing: int = 1) -> Tensor:
        result = torch.zeros_like(bits)
        for age in range(self.memory + 1):
            if mask >> self.memory - age & 1 and (delay := age * spacing) < bits.shape[1]:
                result[:, delay:] ^= bits[:, : bits.shape[1] - delay]
        return result

    def __repr__(self) -> str:
        feedback = "" if self.feedback is None else f", feedback={self.feedback!r}"
        return f"ConvolutionalCode({self.generators}{feedback}, n={self.n}, k={self.k})"


def _parse_octal(text: object) -> int:
    if not isinstance(text, str):
        raise InputError(
            f'A generator is an octal string like "171", since 171 and 0o171 differ, but got {text!r}.'
        )
    if not re.fullmatch("0*[1-7][0-7]*", text):
        raise InputError(f"A generator has the digits 0 to 7 and is not zero, but got {text!r}.")
    return int(text, 8)


def kept_positions(puncture: Sequence[int] | None, length: int) -> Tensor | None:
    """The positions that a repeated pattern keeps, or None if it keeps all."""
    if puncture is None:
        return None
    if (
        not isinstance(puncture, list | tuple)
        or any(bit not in (0, 1) for bit in puncture)
        or 1 not in puncture[:length]
    ):
        raise InputError(
            f"puncture must be a list of zeros and ones that sends some bit, but got {puncture!r}."
        )
    kept = torch.tensor(puncture)[torch.arange(length) % len(puncture)].nonzero()[:, 0]
    return None if len(kept) == length else kept


def digest(*parts: object) -> str:
    plain = [part.tolist() if isinstance(part, Tensor) else part for part in parts]
    return hashlib.sha256(repr(plain).encode()).hexdigest()
