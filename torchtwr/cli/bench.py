"""`torchtwr bench`."""

from typing import Annotated

from typer import Option

from torchtwr._util.errors import require_choice, require_count
from torchtwr._util.progress import slow_step
from torchtwr.cli.options import Device
from torchtwr.cli.output import aligned, make_console

COUNTS = "launches"  # the suite that counts, and times nothing


def bench(
    only: Annotated[
        list[str] | None, Option(metavar="SUITE", help="Such as ldpc, bcjr or launches. Repeatable.")
    ] = None,
    device: Device = "cpu",
    backend: Annotated[str, Option(metavar="all|native|triton|torch", help="The back ends to time.")] = "all",
    batch: Annotated[int, Option(metavar="N", help="Frames per call.")] = 512,
    rounds: Annotated[int, Option(metavar="N", help="Interleaved rounds.")] = 5,
    threads: Annotated[int, Option(metavar="N", help="For torch and the kernels.")] = 1,
    compile_peer: Annotated[bool, Option("--compile", help="Also time Sionna under torch.compile.")] = False,
) -> None:
    """Time the decoders, detectors and sweeps, beside Sionna if it is installed, and count a GPU's work."""
    import torch

    from torchtwr.benchmark import gpu
    from torchtwr.benchmark.suites import SUITES, Bench
    from torchtwr.benchmark.timing import measure
    from torchtwr.measure.curve_runner import checked_device
    from torchtwr.ops import native, triton

    require_choice("--backend", backend, ("all", "native", "triton", "torch"))
    for name in only or []:
        require_choice("--only", name, [*SUITES, COUNTS])
    for name, count in {"--batch": batch, "--rounds": rounds, "--threads": threads}.items():
        require_count(name, count)
    place, console = checked_device(device), make_console()
    timed = [name for name in only or SUITES if name != COUNTS]
    wanted = "auto" if backend == "all" else backend
    like = torch.empty(0, device=place)
    kernels = native.select(wanted, like)
    has_triton = bool(timed) and triton.is_wanted(wanted, like)
    usable = {"native": kernels is not None, "triton": has_triton, "torch": backend in ("all", "torch")}
    backends = [name for name in usable if usable[name]]
    torch.set_num_threads(threads)
    instructions = kernels.__name__.rpartition("_")[2] if kernels else "none"
    console.print(
        f"torch {torch.__version__} on {place}, threads {threads}, batch {batch}, kernels {instructions}"
    )
    if triton.is_on_gpu(like):
        console.print(gpu.described(place))
        if has_triton:
            with slow_step("Compiling and checking the Triton kernels"):
                gpu.use_every_kernel(place)
    for name in timed:
        console.print(f"\n{name}: {SUITES[name].__doc__}", style="bold")
        rows = [("", "frames/s", "speed", "against")]
        with slow_step(f"Timing {name}"):
            timings = measure(list(SUITES[name](Bench(place, backends, batch, compile_peer))), rounds, place)
        for timing in timings:
            ratio = "" if timing.ratio is None else f"{timing.ratio:.3g}x"
            rows.append((timing.name, f"{timing.frames_per_second:,.0f}", ratio, timing.versus or ""))
        console.print("\n".join(aligned(rows)))
    if has_triton and triton.checks:
        console.print(
            "\ncheck: Triton against torch. Where it failed, torch was timed in its place.", style="bold"
        )
        console.print("\n".join(gpu.check_lines()), soft_wrap=True)
    if COUNTS in (only or [COUNTS]):
        counted = "torch" if backend == "torch" else "triton"
        console.print(
            f"\n{COUNTS}: Ceilings of {counted} for an A100, counted and not measured", style="bold"
        )
        with slow_step("Counting"):
            ceilings = gpu.ceiling_rows(counted)
        console.print("\n".join(aligned(ceilings)))
