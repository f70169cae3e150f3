"""`torchtwr decode`."""

import cmath
import math
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from torchtwr._util.errors import InputError
from torchtwr.cli.options import Backend, Device, Overrides, Source
from torchtwr.cli.output import aligned, make_console, print_properties

if TYPE_CHECKING:
    from torchtwr.measure.decisions import Decisions

_SHOWN_FRAMES = 10


def decode(
    source: Source,
    samples: Annotated[
        Path,
        Argument(
            metavar="SAMPLES", help="A .npz, .npy, .mat, SigMF or raw file, or a folder of saved frames."
        ),
    ],
    curve: Annotated[
        str | None,
        Option(metavar="NAME", help="Default: the curve that saved the frames, or the first that fits."),
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="A .npz, .mat or .csv file. Default: NAME-decoded.npz.")
    ] = None,
    overrides: Overrides = None,
    noise_variance: Annotated[
        float | None, Option(metavar="X", help="N0 = E|n|², in place of the file's.")
    ] = None,
    gains: Annotated[
        str | None, Option(metavar="A,B", help="In place of the file's. Multipath: A's taps, then B's.")
    ] = None,
    axes: Annotated[
        str | None, Option(metavar="frames-first|frames-last", help="For shapes that fit both.")
    ] = None,
    samples_per_symbol: Annotated[
        float | None, Option(metavar="X", help="Of a capture; it may have a fraction. Default: 4.")
    ] = None,
    rolloff: Annotated[
        float | None, Option(metavar="X", help="Of a capture's pulses. Default: 0.35.")
    ] = None,
    conjugate: Annotated[
        bool | None,
        Option(
            "--conjugate/--no-conjugate",
            help="Whether the radio inverts the spectrum. Default: as a capture's frames show.",
            show_default=False,
        ),
    ] = None,
    device: Device = "cpu",
    backend: Backend = "auto",
) -> None:
    """Run a curve's receiver on recorded relay samples, or on a radio's capture."""
    from torchtwr.experiments.loading import load_experiment

    parsed = None if gains is None else _parse_gains(gains)
    experiment = load_experiment(source, overrides or [])

    from torchtwr.recordings.decoding import decode_samples

    out = out or Path(f"{samples.resolve().name if samples.is_dir() else samples.stem}-decoded.npz")
    result = decode_samples(
        experiment,
        samples,
        out,
        curve=curve,
        gains=parsed,
        noise_variance=noise_variance,
        axes=axes,
        samples_per_symbol=samples_per_symbol,
        rolloff=rolloff,
        conjugate=conjugate,
        device=device,
        backend=backend,
    )
    console = make_console()
    print_properties(console, str(samples), _summary(result) | {"written to": str(out)})
    if result.gains is not None and len(result.frame):
        console.print("", *aligned(_channel_table(result), left_columns=0), sep="\n")
        if len(result.frame) > _SHOWN_FRAMES:
            console.print(f"The other {len(result.frame) - _SHOWN_FRAMES:,} frames are in {out}.")


def _parse_gains(text: str) -> list[complex]:
    try:
        return [complex(part.replace(" ", "").replace("i", "j")) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"--gains takes numbers between commas, as in --gains 1,0.6+0.8j; got {text!r}."
        ) from None


def _summary(result: "Decisions") -> dict[str, str]:
    frames, bits = result.bits.shape
    statuses = Counter(result.status.tolist()).most_common()
    lines = {
        "curve": result.curve,
        "frames": f"{frames:,}, each with {bits:,} bits of the XOR {result.content}",
        "status": ", ".join(f"{count:,} {status}" for status, count in statuses) or "no frame was found",
    }
    if result.bit_errors is not None:
        wrong_bits, wrong_frames = int(result.bit_errors.sum()), int((result.bit_errors > 0).sum())
        lines["bit errors"] = f"{wrong_bits:,} (BER {wrong_bits / (frames * bits):.3g})"
        lines["frame errors"] = f"{wrong_frames:,} (FER {wrong_frames / frames:.3g})"
    if result.changed is not None:
        lines["against the run"] = f"{int(result.changed.sum()):,} frames decided otherwise"
    return lines


def _channel_table(result: "Decisions") -> list[list[str]]:
    shown = result.select(slice(_SHOWN_FRAMES)).arrays

    def cells(name: str, spell: Callable[[Any], str]) -> list[str]:
        return ["  ".join(map(spell, users)) for users in shown[name]]

    columns = {
        "frame": list(map(str, shown["frame"])),
        **({"start": [f"{each:,.1f}" for each in shown["start"]]} if "start" in shown else {}),
        "gains": cells("gains", lambda gain: f"{abs(gain):#.3g} at {math.degrees(cmath.phase(gain)):4.0f}°"),
        "frequency offsets": cells("frequency_offset", "{:+.1e}".format),
        "Es/N0 (dB)": cells("snr_db", "{:4.1f}".format),
        "status": shown["status"].tolist(),
    }
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]
