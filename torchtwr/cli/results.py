"""The tables of rates and gains that `run` and `plot` print."""

from collections.abc import Sequence

from rich.console import Console

from torchtwr.cli.output import aligned
from torchtwr.reports.contents import Gain, Report, Row, Target
from torchtwr.reports.required import not_crossed, shown_level
from torchtwr.runs.gains import LEVELS
from torchtwr.runs.results import Results


def print_results(console: Console, results: Results, metric: str | None = None) -> None:
    _print_table(console, results.rows)
    if results.gains:
        _print_gains(console, results.gains)
    if (report := results.report).is_swept or report.target:
        _print_required(console, report, metric)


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


def _print_required(console: Console, report: Report, metric: str | None) -> None:
    level = shown_level(report, metric)
    if rows := [row for row in report.required if (row.metric, row.level) == level]:
        lines = [(row.curve, f"{row.db:.2f}", f"{row.db_low:.2f} .. {row.db_high:.2f}") for row in rows]
        console.print("\n" + "\n".join(aligned([("curve", f"dB for {level}", "95% interval"), *lines])))
    console.print("\nA level has no row unless two points with errors enclose it. Not crossed:")
    for each, names in (listed := not_crossed(report)).items():
        console.print(f"  {each}: {', '.join(names)}")
    for name in ("ber", "fer"):
        named = {row.level for row in report.required if row.metric == name}
        named |= {each.level for each in listed if each.metric == name}
        if uncrossed := [str(Target(name, each)).split()[1] for each in LEVELS if each not in named]:
            console.print(f"  {name.upper()} {', '.join(uncrossed)}: all curves")


def _cells(row: Row) -> tuple[str, ...]:
    if row.frame_errors:
        rates = f"{row.fer:.2e}", f"{row.ber:.2e}", f"{row.ber_low:.1e} .. {row.ber_high:.1e}"
    else:
        rates = f"<{row.fer_high:.1e}", f"<{row.ber_high:.1e}", "no errors"
    name = row.curve if row.finished else f"{row.curve} *"
    return name, f"{row.db:g}", f"{row.frames:,}", f"{row.frame_errors:,}", *rates, f"{row.seconds:.1f}"
