"""How much work fits a GPU at once."""

import torch

# The meta device stands for such a card when costs are counted without one.
META_BYTES = 40 << 30


def values_that_fit(device: torch.device, bytes_per_value: int) -> int:
    """In the memory that is free now. Rounded down to three bits, so that small changes keep the batches."""
    free = META_BYTES
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free = torch.cuda.mem_get_info(device)[0] + cached
    values = max(1, free // bytes_per_value)
    return values - values % (1 << max(0, values.bit_length() - 3))
