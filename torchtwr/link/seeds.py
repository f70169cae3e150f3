"""Fingerprints, and the random generators that follow from them."""

import hashlib
import json
from typing import Any

import torch

PURPOSES = ("test", "training", "validation", "design")
_BLOCK_BITS = 30


def fingerprint(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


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
