"""The tables of rates and gains that `run` and `plot` print."""

from collections.abc import Sequence

from rich.console import Console

from torchtwr.cli.output import aligned
from torchtwr.reports.contents import Gain, Row
from torchtwr.simulation.results import Results


def print_results(console: Console, results: Results) -> None:
    _print_table(console, results.rows)
    if results.gains:
        _print_gains(console, results.gains)


def _print_table(console: Console, rows: Sequence[Row]) -> None:
    heading = ("curve", "dB", "frames", "wrong", "FER", "BER", "BER, 95% interval", "seconds")
    first, *lines = aligned([heading, *map(_cells, rows)])
    console.print(f"\n{first}", style="bold")
    console.print("\n".join(lines))
    if not all(row.finished for row in rows):
        console.print("* not finished")
    for row in rows:
        for name, tally in row.events.items():
            console.print(f"{row.curve} at {row.db:g} dB: {name} in {tally:,} of {row.frames:,} frames")


def _print_gains(console: Console, gains: Sequence[Gain]) -> None:
    lines: list[tuple[str, ...]] = [
        ("curve", "over", "at", "gain (dB)", "95% interval", "ms a frame", "theirs")
    ]
    for curve, over, metric, level, gain, low, high, *times in gains:
        at = f"{metric.upper()} {level:.0e}"
        spent = ["" if each is None else f"{each:.3g}" for each in times]
        lines.append((curve, over, at, f"{gain:.2f}", f"{low:.2f} .. {high:.2f}", *spent))
    console.print("\n" + "\n".join(aligned(lines)))


def _cells(row: Row) -> tuple[str, ...]:
    if row.frame_errors:
        rates = f"{row.fer:.2e}", f"{row.ber:.2e}", f"{row.ber_low:.1e} .. {row.ber_high:.1e}"
    else:
        rates = f"<{row.fer_high:.1e}", f"<{row.ber_high:.1e}", "no errors"
    name = row.curve if row.finished else f"{row.curve} *"
    return name, f"{row.db:g}", f"{row.frames:,}", f"{row.frame_errors:,}", *rates, f"{row.seconds:.1f}"
