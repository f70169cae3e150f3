"""Our public decoders beside Sionna's eager one, on one thread. Run it with `make bench`."""

import statistics
import time

import scipy.sparse
import torch
from sionna.phy.fec.ldpc import LDPCBPDecoder

import torchtwr

BATCH, ROUNDS = 512, 5

torch.set_num_threads(1)
code = torchtwr.regular_code(1008, 3, 6)
generator = torch.Generator().manual_seed(0)
llr = 2 + 2 * torch.randn(BATCH, code.n, generator=generator)
labels = 2 * torch.randn(BATCH, code.n, 16, generator=generator)
sionna = LDPCBPDecoder(scipy.sparse.csr_matrix(code.parity_checks), num_iter=10, hard_out=False)
binary = torchtwr.LDPCDecoder(code, 10, early_stop=False, backend="native")
joint = torchtwr.JointLDPCDecoder(code, 10, early_stop=False, backend="native")
work = {
    "Sionna, binary": lambda: sionna(-llr),
    "binary": lambda: binary(llr),
    "G-SPA16": lambda: joint(labels),
}

seconds = {name: [] for name in work}
for _ in range(ROUNDS):
    for name, call in work.items():
        start = time.perf_counter()
        call()
        seconds[name].append(time.perf_counter() - start)
for name, times in seconds.items():
    ratio = statistics.median(
        peer / ours for peer, ours in zip(seconds["Sionna, binary"], times, strict=True)
    )
    print(f"{name:16}{BATCH / statistics.median(times):10,.0f} frames/s{ratio:8.1f}×")
