"""Ctrl-C and SIGTERM, acted on only where stopping loses nothing."""

import _thread
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Interrupted(BaseException):
    """Not an Exception, so that no simulator can swallow it. advice: on how to go on."""

    def __init__(self, number: int) -> None:
        self.number, self.advice = number, ""


class Interrupts:
    """Within `with`, a signal waits until the code is inside `allowed()`."""

    def __init__(self) -> None:
        self._pending: int | None = None
        self._open = False
        self._previous: dict[int, Any] = {}
        self._timer: threading.Timer | None = None

    def __enter__(self) -> "Interrupts":
        if threading.current_thread() is threading.main_thread():
            self._previous = {
                number: signal.signal(number, self._receive) for number in (signal.SIGINT, signal.SIGTERM)
            }
        return self

    def __exit__(self, *_: object) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer.join()
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    @contextmanager
    def allowed(self) -> Iterator[None]:
        self._open = True
        try:
            if self._pending is not None:
                self._receive(self._pending)
            yield
        finally:
            self._open = False

    def forget(self) -> None:
        """Drop a signal that only repeats the one being handled, as a launcher's forwarded copy does."""
        self._pending = None

    def repeat(self, number: int, seconds: float) -> None:
        """Act as if the signal came again after so long, which puts a deadline on tidying up."""
        self._timer = threading.Timer(seconds, _thread.interrupt_main, [number])
        self._timer.start()

    def _receive(self, number: int, _frame: object = None) -> None:
        self._pending = None if self._open else number
        if self._open:
            self._open = False
            raise Interrupted(number)
