"""Ctrl-C and SIGTERM as exceptions that wait while files are written, and a watchdog behind those."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

_DEFAULTS = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
# After a signal, ordinary work ends by itself within this.
GRACE_SECONDS = 1.0

_holding = threading.Event()


class Interrupts:
    """Inside the `with`, SIGINT raises KeyboardInterrupt and SIGTERM raises SystemExit(143).

    A signal that the program ignores or handles itself is left alone.
    """

    def __init__(self) -> None:
        self._taken: list[signal.Signals] = []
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
        _holding.set()
        try:
            yield
        finally:
            _holding.clear()
        if self._pending is not None:
            number, self._pending = self._pending, None
            self._receive(number, None)

    def _receive(self, number: int, _frame: object) -> None:
        if _holding.is_set():
            self._pending = number
        elif number == signal.SIGINT:
            raise KeyboardInterrupt
        else:
            raise SystemExit(128 + number)


def arm_watchdog() -> None:
    """Ends the program soon after a signal, also while a kernel runs that cannot be interrupted.

    Python runs a handler only between two calls, but it writes to the wake-up socket at once.
    """
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.fileno(), warn_on_full_buffer=False)

    def watch() -> None:
        with heard, told:
            while (number := heard.recv(1)[0]) not in (signal.SIGINT, signal.SIGTERM):
                pass
            time.sleep(GRACE_SECONDS)
            while _holding.is_set():
                time.sleep(0.05)
            time.sleep(0.2)
            try:
                sys.stdout.flush()
            finally:
                os._exit(128 + number)

    threading.Thread(target=watch, daemon=True).start()
