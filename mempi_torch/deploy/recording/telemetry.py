"""The lines that telemetry.h.template sends, as docs/reference/sketch.md specifies them."""

from __future__ import annotations

import json
import re
import struct
from binascii import crc_hqx
from dataclasses import asdict, dataclass
from functools import cached_property
from math import inf, nan
from typing import NamedTuple

from mempi_torch.runtime.errors import MempiError, require

FORMAT_VERSION, FIRST_VERSION = 3, 1  # the first has only the first four modes, and the second no `stuck`
_STUCK_VERSION = 3
BAUD = 115_200
MODES = ("control", "explore", "stop", "failed")
# The modes that follow are all `stop`, for these reasons; then one for each reading's envelope; then one for
# each reading and command that can be stuck.
_REASONS = ("reset", "faults", "no requests", "limits")
_UNSET = -(2**31)  # an integer reading that read_sensors did not set
STATUSES = ("ok", "fault", "finished", "unread")
CRC_START = 0xFFFF

_DESCRIPTION = re.compile(rb"#mempi (\{.*\})\*([0-9A-F]{4})")
_ROW = re.compile(rb">([0-9A-F]{28,})")


class Row(NamedTuple):
    """One control step. tick: the periods since the board started. late: microseconds after it was due."""

    tick: int
    late: int
    overruns: int
    mode: str
    status: str
    values: list[float]  # the readings and then the commands, in their units
    stopped_by: str = ""  # why the mode is `stop`


@dataclass(frozen=True)
class Description:
    """What a sketch says of itself. scales: the counts per unit of each value, or None for float32."""

    period_us: int
    readings: list[str]
    commands: list[str]
    scales: list[float] | None
    format_version: int = FORMAT_VERSION

    @property
    def starts_stopped(self) -> bool:
        return self.format_version > FIRST_VERSION

    @cached_property
    def _modes(self) -> list[tuple[str, str]]:
        """By number, each mode and its reason."""
        reasons = [*_REASONS, *(f"envelope: {name}" for name in self.readings)] if self.starts_stopped else []
        if self.format_version >= _STUCK_VERSION:
            reasons += [f"stuck: {name}" for name in self.readings + self.commands]
        return [
            *((mode, "request" * (mode == "stop")) for mode in MODES),
            *(("stop", why) for why in reasons),
        ]

    @cached_property
    def _json(self) -> bytes:
        return json.dumps({"format_version": None, **asdict(self)}, separators=(",", ":")).encode()

    @cached_property
    def checksum(self) -> int:
        """Each row's own starts from this, so that a row of another sketch is never misread."""
        return crc_hqx(self._json, CRC_START)

    @cached_property
    def _layout(self) -> struct.Struct:
        return struct.Struct(f"<IIHBB{len(self.readings) + len(self.commands)}{'i' if self.scales else 'f'}")

    @property
    def row_length(self) -> int:
        """In characters, with the mark, the checksum and the line end."""
        return 2 * self._layout.size + 6

    def line(self) -> str:
        return f"#mempi {self._json.decode()}*{self.checksum:04X}\n"

    def row(self, digits: bytes) -> Row | None:
        """None if it is damaged. What follows the row, after a lost line end, is ignored."""
        if len(digits) < self.row_length - 2:
            return None
        data = bytes.fromhex(digits[: self.row_length - 2].decode())
        tick, late, overruns, mode, status, *values = self._layout.unpack_from(data)
        if crc_hqx(data, self.checksum) or mode >= len(self._modes) or status >= len(STATUSES):
            return None
        if self.scales:
            values = [nan if count == _UNSET and self.starts_stopped else count for count in values]
            values = [count / scale for count, scale in zip(values, self.scales, strict=True)]
        if STATUSES[status] == "unread":
            values[: len(self.readings)] = [nan] * len(self.readings)
        name, reason = self._modes[mode]
        return Row(tick, late, overruns, name, STATUSES[status], values, reason)


def rows_in(line: bytes) -> list[bytes]:
    """The digits of all that looks like a row, wherever it stands among noise and the user's own prints."""
    return _ROW.findall(line)


def description_in(line: bytes) -> Description | None:
    found = _DESCRIPTION.search(line, max(line.rfind(b'#mempi {"'), 0))
    if found is None or crc_hqx(found[1], CRC_START) != int(found[2], 16):
        return None
    try:
        fields = json.loads(found[1])
        version = fields["format_version"]
        require(
            version <= FORMAT_VERSION,
            f"the sketch's format {version} is newer than this release reads; upgrade mempi-torch",
        )
        description = Description(**fields)
        names, scales = description.readings + description.commands, description.scales
        is_sound = (
            0 < description.period_us < 2**31
            and all(isinstance(name, str) for name in names)
            and (scales is None or (len(scales) == len(names) and all(0 < scale < inf for scale in scales)))
        )
    except MempiError:
        raise
    except (ValueError, TypeError, KeyError, RecursionError):
        is_sound = False
    require(is_sound, "the sketch describes itself wrongly; export it again")
    return description
