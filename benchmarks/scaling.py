"""How time and memory grow with threads, processes, frames and the length of a frame. For Linux."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

SWEEP = ["-m", "torchtwr", "run", "wuebben-fig2", "--curve", "g-jcnc", "--db", "4"]
TORCHRUN = ["-m", "torch.distributed.run", "--master-addr", "127.0.0.1", "--nproc-per-node", "2"]
WAYS = {
    "one thread": [*SWEEP, "--threads", "1"],
    "two threads": [*SWEEP, "--threads", "2"],
    "two processes": [*TORCHRUN, *SWEEP, "--threads", "1"],
}
FRAMES, ROUNDS = 40_960, int(sys.argv[1]) if len(sys.argv) > 1 else 3

DECODE = """
import sys, time, torch, torchtwr
torch.set_num_threads(1)
code = torchtwr.ConvolutionalCode(["23", "35"], int(sys.argv[2]))
decoder, llr = getattr(torchtwr, sys.argv[1])(code), torch.randn(512, code.n, generator=torch.Generator())
start = time.perf_counter()
decoder(llr)
print(time.perf_counter() - start)
"""


def run(arguments: list[str]) -> tuple[list[tuple[float, str]], float]:
    """Each line of output with its time, and the peak memory in MB."""
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1", "PYTHONUNBUFFERED": "1"}
    with subprocess.Popen(
        [sys.executable, *arguments], env=environment, stdout=subprocess.PIPE, text=True
    ) as process:
        lines = [(time.perf_counter(), line) for line in process.stdout]
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed")
    return lines, usage.ru_maxrss / 1024


def sweep(arguments: list[str], frames: int) -> tuple[float, float]:
    """Seconds from the header to the finished point, so without imports and plots; and the peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        lines, peak = run([*arguments, "--frames", str(frames), "--out", folder])
    return next(when for when, line in lines if line.startswith("[1/1]")) - lines[0][0], peak


rounds = [{name: sweep(arguments, FRAMES) for name, arguments in WAYS.items()} for _ in range(ROUNDS)]
for name in WAYS:
    speedup = statistics.median(each["one thread"][0] / each[name][0] for each in rounds)
    print(f"{name}: {speedup:.2f} times one thread")
short_peak = sweep(WAYS["one thread"], FRAMES // 10)[1]
print(
    f"peak memory: {short_peak:.0f} MB for {FRAMES // 10} frames, "
    f"{rounds[0]['one thread'][1]:.0f} MB for {FRAMES}"
)

for decoder in ("BCJRDecoder", "ViterbiDecoder"):
    (_, base), (usual, usual_peak), (long, long_peak) = (
        run(["-c", DECODE, decoder, str(k)]) for k in (1, 1024, 10240)
    )
    slowdown, added = float(long[0][1]) / float(usual[0][1]), (usual_peak - base, long_peak - base)
    print(
        f"{decoder}, ten times the length: {slowdown:.1f} times the time, {added[1]:.0f} MB "
        f"against {added[0]:.0f} MB"
    )
