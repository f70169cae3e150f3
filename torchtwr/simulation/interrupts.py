"""Ctrl-C and SIGTERM as exceptions that wait while files are written."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

_DEFAULTS = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


class Interrupts:
    """Inside the `with`, SIGINT raises KeyboardInterrupt and SIGTERM raises SystemExit(143).

    A signal that the program ignores or handles itself is left alone.
    """

    def __init__(self) -> None:
        self._taken: list[signal.Signals] = []
        self._holding = False
        self._pending: int | None = None

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._taken = [number for number, usual in _DEFAULTS.items() if signal.getsignal(number) == usual]
        for number in self._taken:
            signal.signal(number, self._receive)
        return self

    def __exit__(self, *_: object) -> None:
        for number in self._taken:
            signal.signal(number, _DEFAULTS[number])  # type: ignore[arg-type]

    @contextmanager
    def held(self) -> Iterator[None]:
        """Delay a signal until the end of this block."""
        self._holding = True
        try:
            yield
        finally:
            self._holding = False
        if self._pending is not None:
            number, self._pending = self._pending, None
            self._receive(number, None)

    def _receive(self, number: int, _frame: object) -> None:
        if self._holding:
            self._pending = number
        elif number == signal.SIGINT:
            raise KeyboardInterrupt
        else:
            raise SystemExit(128 + number)
