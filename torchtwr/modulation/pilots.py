"""Where the known symbols of a frame lie, and what they are."""

import torch
from torch import Tensor, nn

from torchtwr._util.labels import unpack


class Pilots(nn.Module):
    """A frame is the preamble, then the data, with a pair of pilots every `spacing` symbols and at both ends.

    A's preamble is the start of the Rudin-Shapiro sequence, whose autocorrelation is low, and A's pilots are
    +1. B negates every second known symbol, so the users are orthogonal over each pair.
    """

    known_positions: Tensor  # [known]
    data_positions: Tensor  # [data symbols]
    values: Tensor  # +1 or -1, [users, known]
    order: Tensor  # the place of each symbol of the frame among the data and then the known symbols

    def __init__(self, data_symbols: int, users: int, spacing: int | None = None, preamble: int = 0) -> None:
        super().__init__()
        pairs = 0 if spacing is None else -(-data_symbols // (spacing - 2)) + 1
        self.spacing, self.preamble, self.known = spacing, preamble, preamble + 2 * pairs
        self.symbols = data_symbols + self.known
        starts = (preamble + (spacing or 0) * torch.arange(pairs)).clamp(max=self.symbols - 2)
        first = torch.arange(preamble)
        known = torch.cat([first, torch.stack([starts, starts + 1], 1).flatten()])
        data = torch.ones(self.symbols).index_fill(0, known, 0).nonzero()[:, 0]
        of_a = torch.cat(
            [(-1) ** unpack(first & first >> 1, 20).sum(1), torch.ones(2 * pairs, dtype=torch.float32)]
        )
        values = torch.stack([of_a, of_a * (-1) ** torch.arange(self.known)])[:users]
        tables = {"known_positions": known, "data_positions": data, "values": values}
        for name, table in (tables | {"order": torch.cat([data, known]).argsort()}).items():
            self.register_buffer(name, table, persistent=False)

    def insert(self, data: Tensor) -> Tensor:
        """[frames, senders, data symbols] to [frames, senders, symbols]."""
        if not self.known:
            return data
        known = self.values[: data.shape[1]].to(data.dtype).expand(len(data), -1, -1)
        return _pick(torch.cat([data, known], 2), self.order)

    def data_of(self, values: Tensor) -> Tensor:
        """[..., symbols] to [..., data symbols]. A last axis of 1, which all symbols share, stays."""
        return _pick(values, self.data_positions) if self.known and values.shape[-1] > 1 else values

    def known_of(self, values: Tensor) -> Tensor:
        """[..., symbols] to [..., known]."""
        return _pick(values, self.known_positions)


def _pick(values: Tensor, positions: Tensor) -> Tensor:
    return values.gather(-1, positions.expand(*values.shape[:-1], -1))
