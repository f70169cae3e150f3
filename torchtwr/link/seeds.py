"""The random generator of each block of frames."""

from typing import Any

import torch

from torchtwr._util.errors import InputError, require_type
from torchtwr._util.fingerprints import fingerprint
from torchtwr._util.transforms import tracer

PURPOSES = ("test", "training", "validation", "design")
_BLOCK_BITS = 30


def block_generator(
    key: Any, block: int, purpose: str, device: torch.device | str = "cpu"
) -> torch.Generator:
    """The generator of one block of frames.

    The CPU's generator reads only 32 bits of its seed, so hashed seeds would soon repeat a block. Here
    two of those bits hold the purpose and the others a bijection of the block number: the blocks under
    one key all differ, and no test block is ever a training or validation block.
    """
    digest = int(fingerprint(key), 16)
    offset, factor, high = (digest >> shift & 0x7FFFFFFF for shift in (0, 32, 64))
    low = (offset + (factor | 1) * block) % (1 << _BLOCK_BITS)
    generator = torch.Generator("cpu" if torch.device(device).type == "meta" else device)
    return generator.manual_seed(high << 32 | PURPOSES.index(purpose) << _BLOCK_BITS | low)


def checked_generator(generator: torch.Generator | None, device: torch.device) -> torch.Generator:
    """The given one, or a new one that is seeded from torch's global generator."""
    if name := tracer():
        raise InputError(
            f"A Link cannot draw frames under {name}, which would record its seed. Draw them first."
        )
    kind = "cpu" if device.type == "meta" else device.type
    if generator is None:
        return torch.Generator("cpu" if kind == "cpu" else device).manual_seed(int(torch.randint(2**62, ())))
    require_type("generator", generator, torch.Generator, "Use torch.Generator().manual_seed(seed).")
    if generator.device.type != kind:
        raise InputError(
            f"The link is on {device} and the generator on {generator.device}. Use torch.Generator({kind!r})."
        )
    return generator
