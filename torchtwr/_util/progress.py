"""Says on standard error what a slow step is doing. TORCHTWR_PROGRESS=0 keeps it quiet."""

import os
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

Item = TypeVar("Item")

QUIET_SECONDS = 2.0
_LONGEST_PAUSE = 30.0


@dataclass(eq=False)
class Step:
    name: str
    share: float | None = None  # of the work that is done, where that is known


_steps: list[Step] = []


@contextmanager
def slow_step(name: str) -> Iterator[Step]:
    """Steps nest, and the innermost is shown. A thread does that, so the work need not report to it."""
    step, ended = Step(name), threading.Event()
    is_shown = (
        not _steps and os.environ.get("TORCHTWR_PROGRESS") != "0" and os.environ.get("RANK", "0") == "0"
    )
    ticker = threading.Thread(target=_tick, args=(ended,), daemon=True) if is_shown else None
    _steps.append(step)
    try:
        if ticker:
            ticker.start()
        yield step
    finally:
        _steps.remove(step)
        ended.set()
        if ticker and ticker.is_alive():
            ticker.join()


def with_progress(items: Sequence[Item], step: Step) -> Iterator[Item]:
    for done, item in enumerate(items):
        step.share = done / len(items)
        yield item


def _tick(ended: threading.Event) -> None:
    """A terminal gets one line that changes. A log gets lines ever more rarely."""
    stream, began, pause, width = sys.stderr, time.monotonic(), QUIET_SECONDS, 0
    while not ended.wait(pause) and stream is not None:
        elapsed = time.monotonic() - began
        for step in _steps[-1:]:
            text = f"{step.name}: {'' if step.share is None else f'{step.share:.0%}, '}{elapsed:.0f} s"
            if stream.isatty():
                width = max(width, len(text))
                print(text.ljust(width), end="\r", file=stream, flush=True)
            else:
                print(text, file=stream, flush=True)
        pause = 1 if width else min(elapsed, _LONGEST_PAUSE)
    if width:
        print(" " * width, end="\r", file=stream, flush=True)
