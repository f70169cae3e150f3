"""Plain text for the terminal."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path

from rich.cells import cell_len
from rich.console import Console


def make_console() -> Console:
    """A console that prints names as they are, and leaves long lines whole."""
    return Console(markup=False, emoji=False, highlight=False, soft_wrap=True)


def aligned(rows: Sequence[Sequence[str]], left_columns: int = 1) -> list[str]:
    """Lines of a table. No cell is ever cut to fit the terminal."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = []
        for column, (cell, width) in enumerate(zip(row, widths, strict=True)):
            padding = " " * (width - cell_len(cell))
            cells.append(cell + padding if column < left_columns else padding + cell)
        lines.append("  ".join(cells).rstrip())
    return lines


def print_properties(console: Console, title: str, properties: Mapping[str, str]) -> None:
    console.print(title, style="bold")
    for line in aligned(list(properties.items()), left_columns=2):
        console.print(f"  {line}")


def board_command(folder: Path) -> str:
    return f"tensorboard --logdir {shlex.quote(str(folder / 'tensorboard'))}"
