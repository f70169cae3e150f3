"""The mapping of a frame's coded bits to the bit levels of its symbols."""

import torch
from torch import Tensor, nn

from torchtwr._util.labels import take


class BitLayout(nn.Module):
    """A frame is `words` codewords of n bits, and fills `symbols` symbols of `levels` bits.

    One codeword sends bit t on level t mod levels, and zeros pad the last symbol. With per_bit each
    level has a codeword of its own. With an interleaver's generator each level is shuffled by itself.
    """

    bit_of_slot: Tensor
    slot_of_bit: Tensor
    slot_of_either_bit: Tensor
    either_bit_of_slot: Tensor

    def __init__(
        self, n: int, levels: int, per_bit: bool = False, interleaver: torch.Generator | None = None
    ) -> None:
        super().__init__()
        self.n, self.levels = n, levels
        self.words = levels if per_bit else 1
        self.symbols = -(-self.words * n // levels)
        self.padding = self.symbols * levels - self.words * n
        self.interleaved = interleaver is not None
        bits = torch.arange(self.symbols * levels)
        table = bits.view(levels, n).T if per_bit else bits.view(-1, levels)
        if interleaver is not None:
            shuffles = [torch.randperm(self.symbols, generator=interleaver) for _ in range(levels)]
            table = table.gather(0, torch.stack(shuffles, 1))
        self._in_order = torch.equal(table.flatten(), bits)
        self.register_buffer("bit_of_slot", table.flatten(), persistent=False)
        self.register_buffer("slot_of_bit", table.flatten().argsort()[: self.words * n], persistent=False)
        of_a = self.slot_of_bit + self.slot_of_bit // levels * levels
        self.register_buffer("slot_of_either_bit", torch.cat([of_a, of_a + levels]), persistent=False)
        either_bit = torch.full((2 * len(bits),), 2 * len(of_a))  # beyond the last bit stands the padding
        either_bit[self.slot_of_either_bit] = torch.arange(2 * len(of_a))
        self.register_buffer("either_bit_of_slot", either_bit, persistent=False)

    def to_symbols(self, values: Tensor, pad: Tensor | None = None) -> Tensor:
        """[frames, words, n, ...] to [frames, symbols, levels, ...]. Padding gets pad [...], or zero."""
        if self.words > 1 and not self.interleaved:
            return values.transpose(1, 2)
        flat = values.flatten(1, 2)
        if self.padding:
            filler = flat.new_zeros(len(flat), self.padding, *flat.shape[2:])
            flat = torch.cat([flat, filler if pad is None else filler + pad], 1)
        if not self._in_order:
            flat = take(flat, self.bit_of_slot)
        return flat.unflatten(1, (self.symbols, self.levels))

    def to_symbols_of_both(self, values: Tensor, pad: float) -> Tensor:
        """The inverse of `to_words_of_both`."""
        flat = values.flatten(1)
        flat = nn.functional.pad(flat, (0, 1), value=pad) if self.padding else flat
        return take(flat, self.either_bit_of_slot).unflatten(1, (self.symbols, 2 * self.levels))

    def to_words_of_both(self, values: Tensor) -> Tensor:
        """[frames, symbols, 2 * levels], with A's levels first, to [frames, 2 * words, n]."""
        return take(values.flatten(1), self.slot_of_either_bit).unflatten(1, (2 * self.words, self.n))

    def to_words(self, values: Tensor) -> Tensor:
        """[frames, symbols, levels, ...] to [frames, words, n, ...]."""
        flat = values.flatten(1, 2)
        flat = flat[:, : self.words * self.n] if self._in_order else take(flat, self.slot_of_bit)
        return flat.unflatten(1, (self.words, self.n))
