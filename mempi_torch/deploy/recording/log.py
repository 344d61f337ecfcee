"""A sketch's rows as a robot log, each on disk soon after it came."""

import csv
import os
from collections import Counter
from pathlib import Path
from typing import TextIO

import numpy as np

from mempi_torch.deploy.recording.telemetry import Description, Row, description_in, rows_in
from mempi_torch.policy.captions import command_name
from mempi_torch.runtime.errors import require
from mempi_torch.sysid.logs.header import loose

_LONGEST_LINE = 2**16


class Log:
    """Takes the port's bytes as they come. Each reset and each gap starts a new episode.

    counts: of `rows`, `lost` rows, `gaps`, `resets`, `garbled` lines, `overruns`, `faults` and `stopped`.
    first: the first row.
    reasons: for each reason for a stop, the number of its last row.
    early: the rows that wait for the sketch's description, without which they cannot be read.
    """

    def __init__(self, path: Path, stream: TextIO) -> None:
        self.path, self._stream, self._writer = path, stream, csv.writer(stream, lineterminator="\n")
        self.description: Description | None = None
        self.counts: Counter[str] = Counter()
        self.early: list[bytes] = []
        self.first: Row | None = None
        self.reasons: dict[str, int] = {}
        self._last: Row | None = None
        self._unfinished = b""

    @property
    def period(self) -> float:
        return 0.0 if self.description is None else self.description.period_us / 1e6

    @property
    def seconds(self) -> float:
        return self.counts["rows"] * self.period

    def take(self, data: bytes) -> None:
        *lines, rest = (self._unfinished + data).split(b"\n")
        self._unfinished = rest[-_LONGEST_LINE:]
        for line in lines:
            self._take_line(line)
        self._stream.flush()

    def end_line(self) -> None:
        """A row may lack only its line end. One that is cut shorter is dropped, and is not garbled."""
        rest, self._unfinished = self._unfinished, b""
        if self.description is None or any(map(self.description.row, rows_in(rest))):
            self.take(rest + b"\n")

    def sync(self) -> None:
        os.fsync(self._stream.fileno())

    def _take_line(self, line: bytes) -> None:
        found, description = rows_in(line), description_in(line)
        if self.description is None and description is not None:
            self.description, found, self.early = description, self.early + found, []
            self._writer.writerow(_titles(description))
        if self.description is None:
            self.early += found
            return
        rows = [row for row in map(self.description.row, found) if row is not None]
        self.counts["garbled"] += len(found) - len(rows) if found else bool(line.strip() and not description)
        for row in rows:
            self._write(row, self.description)
        require(description in (None, self.description), "the board now runs another sketch")

    def _write(self, row: Row, description: Description) -> None:
        require(
            row.mode != "failed",
            "the sketch failed its self-test, and gives only the safe commands; export and flash it again",
        )
        last, counts = self._last or row._replace(tick=row.tick - 1), self.counts
        is_reset = row.tick <= last.tick
        lost = row.tick if is_reset else row.tick - last.tick - 1
        counts.update(
            rows=1,
            lost=lost,
            resets=int(is_reset),
            gaps=int(lost > 0 and not is_reset),
            overruns=row.overruns if is_reset else max(row.overruns - last.overruns, 0),
            faults=int(row.status in ("fault", "unread")),
            stopped=int(row.mode == "stop"),
        )
        seconds = (row.tick * description.period_us + row.late) / 1e6
        episode = counts["resets"] + counts["gaps"]
        values = [f"{value:.10g}" if description.scales else str(np.float32(value)) for value in row.values]
        own = [row.mode, row.status, lost, row.overruns, *[row.stopped_by] * description.starts_stopped]
        self._writer.writerow([f"{seconds:.6f}", episode, *values, *own])
        self.first, self._last = self.first or row, row
        if row.stopped_by:
            self.reasons[row.stopped_by] = counts["rows"]


def _titles(description: Description) -> list[str]:
    """The sensors and actuators keep their names, unless a spreadsheet would take one for a formula."""
    commands = [command_name(name, description.readings) for name in description.commands]
    names = [
        f"'{name}" if name.lstrip()[:1] in "=+-@" else name for name in (*description.readings, *commands)
    ]
    own = [
        "time",
        "episode",
        "mode",
        "status",
        "lost",
        "overruns",
        *["stopped_by"] * description.starts_stopped,
    ]
    for k in range(len(own)):
        while loose(own[k]) in map(loose, names):
            own[k] = f"board_{own[k]}"
    return [*own[:2], *names, *own[2:]]
