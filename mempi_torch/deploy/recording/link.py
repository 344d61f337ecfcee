"""A serial port that may be unplugged and plugged in again."""

import errno
import os
import re
import sys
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
# On Windows, pyserial gives the cause only as text, as in PermissionError(13, 'Access is denied.', None, 5).
_WINDOWS_ERROR = re.compile(r": \w+Error\((\d+), ")


class Link:
    """opened_at: when the port was last opened, by `time.monotonic`."""

    def __init__(self, name: str, baud: int) -> None:
        self.name, self._baud, self._serial = name, baud, import_extra("serial", "serial")
        try:
            self._port: Any = self._opened()
        except (OSError, ValueError, OverflowError) as error:
            raise MempiError(f"{name}: {_cause(error)}") from error

    def _opened(self) -> Any:
        port = self._serial.Serial(
            self.name, self._baud, timeout=_PATIENCE, write_timeout=_PATIENCE, exclusive=True
        )
        self.opened_at = time.monotonic()
        return port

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
            with suppress(Exception):  # as in `read`
                _keep_running(port)
            with suppress(OSError):
                port.close()


def _keep_running(port: Any) -> None:
    """Leave the control lines so that the board is not reset, by closing the port or by opening it again."""
    if sys.platform == "win32":
        port.rts = False  # Windows drops DTR first, and RTS without DTR resets an ESP32
        return
    import termios

    settings = termios.tcgetattr(port.fileno())
    settings[2] &= ~termios.HUPCL  # DTR then stays on, and it is turning it on that resets an Uno
    termios.tcsetattr(port.fileno(), termios.TCSANOW, settings)


def _cause(error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number is None and (inner := _WINDOWS_ERROR.search(str(error))):
        number = int(inner[1])
        if number == errno.EACCES:  # Windows gives a port to one program at a time
            return _BUSY
    if number == errno.ENOENT:
        return "no such port; `python -m serial.tools.list_ports` lists them"
    if number:
        return _CAUSES.get(number, os.strerror(number))
    return f"cannot be opened as a serial port: {error}"
