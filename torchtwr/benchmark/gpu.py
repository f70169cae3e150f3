"""What `torchtwr bench` says of a GPU: which it is, how the kernels' checks went, and its ceilings."""

from importlib import import_module

import torch

from torchtwr.benchmark.counting import CURVES, cost_of_block
from torchtwr.codes.convolutional import ConvolutionalCode
from torchtwr.codes.ldpc_constructions import regular_code
from torchtwr.decoders.convolutional import BCJRDecoder, ViterbiDecoder
from torchtwr.decoders.ldpc import JointLDPCDecoder, LDPCDecoder
from torchtwr.link.link import Link
from torchtwr.ops import triton
from torchtwr.receivers.receiver import Receiver


def described(device: torch.device) -> str:
    card = torch.cuda.get_device_properties(device)
    version = import_module("triton").__version__ if triton.is_installed() else "not installed"
    return (
        f"{card.name}, capability {card.major}.{card.minor}, {card.total_memory / 2**30:.0f} GiB, "
        f"CUDA {torch.version.cuda}, Triton {version}"
    )


@torch.no_grad()
def use_every_kernel(device: torch.device) -> None:
    """Each is checked at its first use, and the timed suites leave out some of the rules."""
    code, convolutional = regular_code(24), ConvolutionalCode(["23", "35"], 4)
    # Beliefs so large are decoded with the floor, and again without.
    beliefs = 1e3 * torch.randn(1, code.n, 16, generator=torch.Generator().manual_seed(0)).to(device)
    llr, link = beliefs[..., 0], Link(convolutional, "qpsk").to(device)
    for algorithm in ("exact", "max-log"):
        LDPCDecoder(code, algorithm=algorithm, backend="triton").to(device)(llr)
        JointLDPCDecoder(code, algorithm=algorithm, backend="triton").to(device)(beliefs)
        BCJRDecoder(convolutional, algorithm=algorithm, backend="triton").to(device)(llr[:, : link.n])
    ViterbiDecoder(convolutional, backend="triton").to(device)(llr[:, : link.n])
    Receiver(link, outer_iterations=2, early_stop=False, backend="triton")(link(1, 5.0).observation)


def check_lines() -> list[str]:
    return [
        f"{'FAILED' if check.problem else 'ok':6} {name} ({variant}) "
        + (check.problem or f"is within {check.difference:.0e}")
        for (name, variant, _), check in sorted(triton.checks.items(), key=lambda each: each[0][:2])
    ]


def ceiling_rows(backend: str) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("", "block", "launches", "per frame", "MB/frame", "frames/s", "bound by")]
    for name, curve in CURVES.items():
        cost = cost_of_block(backend, *curve)
        per_frame = f"{cost.launches / cost.frames:.3g}", f"{cost.moved / cost.frames / 1e6:.4g}"
        bound = "bytes" if cost.by_bytes < cost.by_launches else "launches"
        rows.append(
            (name, f"{cost.frames:,}", f"{cost.launches:,}", *per_frame, f"{cost.ceiling:,.0f}", bound)
        )
    return rows
