"""`torchtwr transmit`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from torchtwr.cli.options import Overrides, Source, whole_number
from torchtwr.cli.output import make_console, print_properties


def transmit(
    source: Source,
    frames: Annotated[int, Option(metavar="N", parser=whole_number, help="How many frames to send.")],
    out: Annotated[Path, Option(metavar="DIR", help="For a.sigmf-*, b.sigmf-* and messages.npz.")],
    curve: Annotated[str | None, Option(metavar="NAME", help="Default: the one that decode takes.")] = None,
    overrides: Overrides = None,
    samples_per_symbol: Annotated[int, Option(metavar="N")] = 4,
    rolloff: Annotated[float, Option(metavar="X", help="Of the root-raised-cosine pulse.")] = 0.35,
    gap: Annotated[int, Option(metavar="N", help="Silent symbols after each frame.")] = 0,
) -> None:
    """Write both users' waveforms for a testbed, and the true XOR beside them."""
    from torchtwr.experiments.loading import load_experiment

    experiment = load_experiment(source, overrides or [])

    from torchtwr.recordings.transmitting import write_waveforms

    bits = write_waveforms(
        experiment, frames, out, curve=curve, samples_per_symbol=samples_per_symbol, rolloff=rolloff, gap=gap
    )
    lines = {
        "frames": f"{len(bits):,}, each with {bits.shape[1]:,} bits of the XOR",
        "pulse": f"{samples_per_symbol} samples per symbol, roll-off {rolloff:g}",
    }
    print_properties(make_console(), str(out), lines)
