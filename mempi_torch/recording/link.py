"""A serial port that may be unplugged and plugged in again."""

import errno
import os
import time
from contextlib import suppress
from typing import Any

from mempi_torch.runtime.errors import MempiError, import_extra

_PATIENCE = 0.05  # seconds that one read or write may take
_BUSY = "another program is using it; close the serial monitor"
_CAUSES = {
    errno.EBUSY: _BUSY,
    errno.EAGAIN: _BUSY,
    errno.EACCES: "permission denied; on Linux, join the dialout group",
}


class Link:
    def __init__(self, name: str, baud: int) -> None:
        self.name, self._baud, self._serial = name, baud, import_extra("serial", "serial")
        try:
            self._port: Any = self._opened()
        except (OSError, ValueError, OverflowError) as error:
            raise MempiError(f"{name}: {_cause(error)}") from error

    def _opened(self) -> Any:
        return self._serial.Serial(
            self.name, self._baud, timeout=_PATIENCE, write_timeout=_PATIENCE, exclusive=True
        )

    @property
    def is_plugged(self) -> bool:
        return self._port is not None

    def read(self) -> bytes:
        """Asks for no more than has come, since a read that fails loses what it had gathered."""
        try:
            if self._port is None:
                time.sleep(_PATIENCE)
                self._port = self._opened()
            return bytes(self._port.read(self._port.in_waiting or 1))
        except Exception:  # a port that vanishes while it is being opened raises termios.error, no OSError
            self.close()
            return b""

    def send(self, request: str) -> None:
        """The first line end discards any noise before it. A failure shows in the next read."""
        if self._port is not None:
            with suppress(OSError):
                self._port.write(f"\n{request}\n".encode())

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with suppress(OSError):
                port.close()


def _cause(error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number == errno.ENOENT:
        return "no such port; `python -m serial.tools.list_ports` lists them"
    if number:
        return _CAUSES.get(number, os.strerror(number))
    return f"cannot be opened as a serial port: {error}"
