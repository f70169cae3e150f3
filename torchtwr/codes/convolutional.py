"""Convolutional codes of rate 1/n: feed-forward or recursive, with any ending and puncturing."""

import functools
import hashlib
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchtwr._util.errors import InputError, require_choice, require_count
from torchtwr._util.labels import unpack
from torchtwr.codes.messages import encode_batch, require_rate_of_at_most_one
from torchtwr.codes.tail_biting import is_catastrophic, is_one_to_one
from torchtwr.codes.trellis import Trellis, explore, require_few_states
from torchtwr.specs.fields import plain


class ConvolutionalCode(nn.Module):
    """Each step sends one bit per generator; a recursive code sends its input bit before them.

    Args:
        generators, feedback: octal strings. The leftmost bit of the longest is the current input.
        terminate: add `memory` steps that bring the encoder back to state 0. With "tail-biting" it starts
            in the state in which it will end, and is refused if two messages then share a word.
        puncture: zeros and ones, repeated along the coded bits, or a matrix with a row per output.
            A zero marks a bit that is not sent.
        memory: pads the register, so that the tail is as long as another code's.

    >>> from torchtwr import ConvolutionalCode
    >>> ConvolutionalCode(["15", "17"], message_bits=1).encode([1]).tolist()
    [1, 1, 1, 1, 0, 1, 1, 1]
    """

    sent_positions: Tensor | None
    lead_in: Tensor | None

    family = "convolutional"

    def __init__(
        self,
        generators: Sequence[str],
        message_bits: int,
        terminate: bool | str = True,
        *,
        feedback: str | None = None,
        puncture: ArrayLike | None = None,
        memory: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(generators, list | tuple) or not 0 < len(generators) <= 1000:
            raise InputError(
                f'generators must be a list of octal strings like ["5", "7"], 1,000 at most, '
                f"but got {generators!r}."
            )
        self.k = require_count("message_bits", message_bits)
        require_choice("terminate", terminate, (True, False, "tail-biting"))
        self.is_tail_biting = terminate == "tail-biting"
        self.generators, self.feedback = list(generators), feedback
        self.terminate = terminate if self.is_tail_biting else bool(terminate)
        masks = _parse_all([*([] if feedback is None else [feedback]), *generators])
        needed = max(masks).bit_length() - 1
        if feedback is not None and masks[0].bit_length() - 1 < needed:
            raise InputError(
                f"The feedback {feedback!r} is shorter than a generator, so it lacks the current input."
            )
        self.memory = require_count("memory", needed if memory is None else memory, min(needed, 64), 64)
        require_few_states(1 << self.memory, f"A code of memory {self.memory}")
        # Bit `memory` of a mask is the register's newest bit. The input of a recursive code is the
        # register filtered by the feedback, so that is its first output.
        self._masks = [mask << self.memory - needed for mask in masks]

        self.outputs = len(masks)
        self.steps = self.k + (self.memory if self.terminate is True else 0)
        self.unpunctured = self.steps * self.outputs
        sent = kept_positions(puncture, self.unpunctured, self.outputs, self.k)
        self.register_buffer("sent_positions", sent, persistent=False)
        self.register_buffer("lead_in", self._lead_ins() if self.is_tail_biting else None, persistent=False)
        if self.is_tail_biting:
            self._require_one_to_one()
        self.n = self.unpunctured if self.sent_positions is None else len(self.sent_positions)
        self.is_punctured = self.sent_positions is not None
        self.rate = self.k / self.n
        self.fingerprint = digest(
            "tail-biting" if self.is_tail_biting else "convolutional",
            self._masks,
            feedback is None,
            self.k,
            self.steps,
            self.sent_positions,
        )

    def _lead_ins(self) -> Tensor:
        """By the state in which a message ends from state 0: the inputs that lead to its circular state."""
        memory = self.memory
        if self.k < memory:
            raise InputError(
                f"A tail-biting code of memory {memory} needs as many message bits, but has {self.k}."
            )
        states, units = unpack(torch.arange(1 << memory), memory).byte(), torch.eye(memory, dtype=torch.uint8)
        # Without input a state s becomes A s, so the circular state of an end e has A s + s = e.
        after = self._register(nn.functional.pad(self._inputs_of(units), (0, self.k)))[:, self.k :]
        ends = _number((states.long() @ after.long() % 2).byte() ^ states)
        if len(ends.unique()) < len(ends):
            raise InputError(
                f"With the feedback {self.feedback!r} no tail-biting code has {self.k} message bits, "
                "since the register's period divides that. Take one bit more or fewer."
            )
        return self._inputs_of(states)[ends.argsort()]

    def _require_one_to_one(self) -> None:
        sent = self._is_sent()
        if is_one_to_one(self._masks, self.memory, sent):
            return
        cause = "the puncturing drops every bit that tells them apart. Take another pattern"
        if not is_one_to_one(self._masks, self.memory, np.ones_like(sent)):
            cause = f"the generators {self.generators} and 1 + D^{self.k} have a common factor. Take others"
        raise InputError(
            f"This tail-biting encoder is not one to one: with {self.k} message bits, two messages share "
            f"each codeword, since {cause}, or terminate the code."
        )

    def can_wrap(self, margin: int) -> bool:
        """Whether the frame, continued round by so many steps at either end, shows its states by itself."""
        sent = np.pad(self._is_sent(), ((margin, margin), (0, 0)), mode="wrap")
        return not is_catastrophic(self._masks, self.memory, sent)

    def _is_sent(self) -> np.ndarray:
        """bool [steps, outputs]."""
        sent = np.full((self.steps, self.outputs), self.sent_positions is None)
        if self.sent_positions is not None:
            sent.flat[self.sent_positions.tolist()] = True
        return sent

    def _inputs_of(self, register: Tensor) -> Tensor:
        return register if self.feedback is None else self._filtered(register, self._masks[0])

    @functools.cached_property
    def trellis(self) -> Trellis:
        """Before puncturing. It ends in state 0 if terminated, and is circular if tail-biting."""

        def step(state: int, bit: int) -> tuple[int, list[int]]:
            newest = bit if self.feedback is None else bit ^ (state & self._masks[0]).bit_count() & 1
            register = newest << self.memory | state
            return register >> 1, [(register & mask).bit_count() & 1 for mask in self._masks]

        section = explore(0, 2, 2, step, lambda state: state == 0 or self.terminate is not True)
        return replace(section, is_circular=self.is_tail_biting)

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
        lead = 0 if self.lead_in is None else self.memory
        if self.lead_in is not None:
            ends = _number(self._register(bits)[:, self.k - lead :])
            bits = torch.cat([self.lead_in.to(bits.device)[ends], bits], 1)
        register = nn.functional.pad(self._register(bits), (0, self.steps - self.k))
        return torch.stack([self._filtered(register, mask)[:, lead:] for mask in self._masks], -1)

    def _register(self, bits: Tensor) -> Tensor:
        """The bit that enters the register at each step."""
        register, spacing = bits, 1
        while self.feedback is not None and spacing < bits.shape[1]:
            # Over GF(2), 1 / f(D) = f(D) f(D²) f(D⁴) ..., which takes log k rounds and not k.
            register, spacing = self._filtered(register, self._masks[0], spacing), 2 * spacing
        return register

    def _filtered(self, bits: Tensor, mask: int, spacing: int = 1) -> Tensor:
        result = torch.zeros_like(bits)
        for age in range(self.memory + 1):
            if mask >> self.memory - age & 1 and (delay := age * spacing) < bits.shape[1]:
                result[:, delay:] ^= bits[:, : bits.shape[1] - delay]
        return result

    def __repr__(self) -> str:
        feedback = "" if self.feedback is None else f", feedback={self.feedback!r}"
        return f"ConvolutionalCode({self.generators}{feedback}, n={self.n}, k={self.k})"


def _number(bits: Tensor) -> Tensor:
    """[frames, m] to [frames], also for m = 0."""
    return (bits.long() << torch.arange(bits.shape[1], device=bits.device)).sum(1)


def _parse_all(texts: Sequence[str]) -> list[int]:
    masks = [_parse_octal(text) for text in texts]
    if set("".join(texts)) <= {"0", "1"} and max(masks) > 1:
        as_bits = [f"{int(text, 2):o}" for text in texts]
        warnings.warn(
            f"The generators {list(texts)} look like bits, but are read as octal, with memory "
            f"{max(masks).bit_length() - 1}. If they are bits, write {as_bits}.",
            stacklevel=3,
        )
    return masks


def _parse_octal(text: object) -> int:
    if not isinstance(text, str):
        raise InputError(
            f'A generator is an octal string like "171", since 171 and 0o171 differ, but got {text!r}.'
        )
    if not re.fullmatch("0*[1-7][0-7]*", text):
        raise InputError(f"A generator has the digits 0 to 7 and is not zero, but got {text!r}.")
    return int(text, 8)


def kept_positions(puncture: ArrayLike | None, length: int, outputs: int, k: int) -> Tensor | None:
    """The positions that a repeated pattern keeps, or None if it keeps all. outputs: of each step."""
    if puncture is None:
        return None
    pattern = plain(puncture)
    if isinstance(pattern, list) and pattern and all(isinstance(row, list) for row in pattern):
        is_vector = len(pattern) == 1 or all(len(row) == 1 for row in pattern)
        if len(set(map(len, pattern))) > 1 or not (is_vector or len(pattern) == outputs):
            raise InputError(
                f"A puncturing matrix needs {outputs} rows of one length, one for each output, "
                f"but got {pattern!r:.80}."
            )
        pattern = [bit for step in zip(*pattern, strict=True) for bit in step]
    if (
        not isinstance(pattern, list)
        or any(bit not in (0, 1) for bit in pattern)
        or 1 not in pattern[:length]
    ):
        raise InputError(
            f"puncture must be a list of zeros and ones that sends some bit, but got {puncture!r:.80}."
        )
    kept = torch.tensor(pattern)[torch.arange(length) % len(pattern)].nonzero()[:, 0]
    require_rate_of_at_most_one(len(kept), k)
    return None if len(kept) == length else kept


def digest(*parts: object) -> str:
    plain = [part.tolist() if isinstance(part, Tensor) else part for part in parts]
    return hashlib.sha256(repr(plain).encode()).hexdigest()
