"""`torchtwr bench`."""

from typing import Annotated

from typer import Option

from torchtwr.cli.options import Device
from torchtwr.cli.output import aligned, make_console
from torchtwr.errors import require_choice, require_count
from torchtwr.progress import slow_step


def bench(
    only: Annotated[
        list[str] | None, Option(metavar="SUITE", help="Such as ldpc or bcjr. Repeatable.")
    ] = None,
    device: Device = "cpu",
    backend: Annotated[str, Option(metavar="all|native|torch", help="The back ends to time.")] = "all",
    batch: Annotated[int, Option(metavar="N", help="Frames per call.")] = 512,
    rounds: Annotated[int, Option(metavar="N", help="Interleaved rounds.")] = 5,
    threads: Annotated[int, Option(metavar="N", help="For torch and the kernels.")] = 1,
    compile_peer: Annotated[bool, Option("--compile", help="Also time Sionna under torch.compile.")] = False,
) -> None:
    """Time the decoders, detectors and sweeps, beside Sionna if it is installed."""
    import torch

    from torchtwr.algorithms import cpu
    from torchtwr.benchmark.suites import SUITES, Bench
    from torchtwr.benchmark.timing import measure
    from torchtwr.simulation.trial import checked_device

    require_choice("--backend", backend, ("all", "native", "torch"))
    for name in only or []:
        require_choice("--only", name, list(SUITES))
    for name, count in {"--batch": batch, "--rounds": rounds, "--threads": threads}.items():
        require_count(name, count)
    place, console = checked_device(device), make_console()
    kernels = cpu.select("auto" if backend == "all" else backend, torch.empty(0, device=place))
    backends = ["native"] * bool(kernels) + ["torch"] * (backend != "native")
    torch.set_num_threads(threads)
    instructions = kernels.__name__.rpartition("_")[2] if kernels else "none"
    console.print(
        f"torch {torch.__version__} on {place}, threads {threads}, batch {batch}, kernels {instructions}"
    )
    for name in only or SUITES:
        console.print(f"\n{name}: {SUITES[name].__doc__}", style="bold")
        rows = [("", "frames/s", "speed", "against")]
        with slow_step(f"Timing {name}"):
            timings = measure(list(SUITES[name](Bench(place, backends, batch, compile_peer))), rounds, place)
        for timing in timings:
            ratio = "" if timing.ratio is None else f"{timing.ratio:.3g}x"
            rows.append((timing.name, f"{timing.frames_per_second:,.0f}", ratio, timing.versus or ""))
        console.print("\n".join(aligned(rows)))
