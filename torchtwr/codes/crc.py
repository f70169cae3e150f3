"""CRC-16 with the CCITT polynomial."""

import torch
from torch import Tensor, nn

from torchtwr._util.errors import InputError
from torchtwr.codes.gf2 import BitMatrix

WIDTH = 16
POLYNOMIAL = 0x11021
# With a register of zeros the check would be a cyclic code itself, and pass a shifted word far too often.
INITIAL_REGISTER = 0xFFFF


class CRC16(nn.Module):
    """For messages of k bits, the last 16 of which check the payload before them."""

    of_zeros: Tensor

    def __init__(self, k: int) -> None:
        super().__init__()
        if k <= WIDTH:
            raise InputError(f"A CRC takes {WIDTH} message bits, and the code has only {k}.")
        self.payload_bits = k - WIDTH
        rows, remainder, register = [], 1 << WIDTH - 1, INITIAL_REGISTER
        for _ in range(self.payload_bits):
            remainder, register = _times_x(remainder), _times_x(register)
            rows.append(int(f"{remainder:016b}"[::-1], 2))
        self.linear_part = BitMatrix(rows[::-1], WIDTH)
        of_zeros = torch.tensor([int(bit) for bit in f"{register:016b}"], dtype=torch.uint8)
        self.register_buffer("of_zeros", of_zeros, persistent=False)

    def append(self, payload: Tensor) -> Tensor:
        """uint8 [..., k - 16] to [..., k]."""
        check = self.linear_part(payload.flatten(0, -2)) ^ self.of_zeros
        return torch.cat([payload, check.unflatten(0, payload.shape[:-1])], -1)

    def passes(self, message: Tensor) -> Tensor:
        """uint8 [..., k] to bool [...]."""
        return (self.append(message[..., :-WIDTH])[..., -WIDTH:] == message[..., -WIDTH:]).all(-1)


def _times_x(remainder: int) -> int:
    return min(remainder << 1, remainder << 1 ^ POLYNOMIAL)
