"""Where the time of a sweep goes: python benchmarks/profiles.py [PRESET]...

Each curve runs for a second on one thread, at its last point, where a deep run spends its time. Kernels are
named in brackets.
"""

import cProfile
import pstats
import sys
import time
from collections import Counter
from pathlib import Path

import torch

from torchtwr import load_experiment
from torchtwr.experiments.building import build_runner
from torchtwr.experiments.loading import preset_names
from torchtwr.measure.curve_runner import CurveRunner


def profile(runner: CurveRunner, db: float) -> tuple[float, Counter[str]]:
    """Frames per second, and the share of each native kernel and of each other function."""
    runner.run(db, 0)
    start, blocks = time.perf_counter(), 0
    with cProfile.Profile() as profiler:
        while time.perf_counter() - start < 1:
            blocks += 1
            runner.run(db, blocks)
    seconds, shares = time.perf_counter() - start, Counter[str]()
    for (file, _, name), (_, _, own, _, callers) in pstats.Stats(profiler).stats.items():
        if name == "call" and Path(file).parent.name == "cpu":
            for (source, _, caller), (_, _, spent, _) in callers.items():
                shares[f"[{Path(source).stem}.{caller}]"] += spent / seconds
        else:
            shares[name.split("'")[1] if "'" in name else name.rpartition(".")[2].strip("<>")] += (
                own / seconds
            )
    return blocks * runner.block_frames / seconds, shares


if __name__ == "__main__":
    torch.set_num_threads(1)
    for preset in sys.argv[1:] or preset_names():
        experiment = load_experiment(preset)
        for runner in (build_runner(experiment, name) for name in experiment.curves):
            db = max(experiment.points_of(runner.name))
            speed, shares = profile(runner, db)
            kernels = sum(share for name, share in shares.items() if name.startswith("["))
            largest = ", ".join(f"{name} {share:.0%}" for name, share in shares.most_common(7))
            print(
                f"{preset} {runner.name}, {db} dB: {speed:,.0f} frames/s, kernels {kernels:.0%}\n  {largest}"
            )
