"""Rollouts as a CSV file that `read_log` reads."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from torch import Tensor

from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.sysid.logs.header import COLUMNS

_HEADER = f"{','.join(COLUMNS)}\n".encode()
_ROW = "%d,%d,%d,%d,%d,%r,%d\n"
_BLOCK_ROWS = 2**16


class LogWriter:
    """Appends rows to a new log.

    keep_bytes: reopen an existing log and cut it back to a size that `flush` returned. A resumed run
        drops in this way the rows that it is about to write again.
    """

    def __init__(self, path: str | Path, keep_bytes: int | None = None) -> None:
        self.path = Path(path)
        with self._writing():
            if keep_bytes:
                self._cut_back(keep_bytes)
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._stream: BinaryIO = self.path.open("ab") if keep_bytes else self.path.open("wb")
            if not keep_bytes:
                self._stream.write(_HEADER)

    def write(
        self,
        episode: Tensor,
        step: Tensor,
        state: Tensor,
        observation: Tensor,
        action: Tensor,
        reward: Tensor,
        terminated: Tensor,
    ) -> None:
        """Seven [N] tensors on any device: five of indices, the rewards and the flags."""
        columns = [
            column.detach().cpu()
            for column in (episode, step, state, observation, action, reward, terminated)
        ]
        require(
            episode.ndim == 1 and all(column.shape == episode.shape for column in columns),
            f"{self.path}: the columns must all be [N], not {[list(column.shape) for column in columns]}",
        )
        require(
            not any(column.is_floating_point() for column in columns[:5]),
            f"{self.path}: episode, step, state, observation and action must be integer tensors",
        )
        with self._writing():
            for first in range(0, len(episode), _BLOCK_ROWS):
                rows = zip(*(column[first : first + _BLOCK_ROWS].tolist() for column in columns), strict=True)
                self._stream.write("".join(map(_ROW.__mod__, rows)).encode())

    def flush(self) -> int:
        """Put every row so far on disk, and return the file's size."""
        with self._writing():
            self._stream.flush()
            os.fsync(self._stream.fileno())
            return self._stream.tell()

    def close(self) -> None:
        with self._writing():
            self._stream.close()

    def _cut_back(self, size: int) -> None:
        advice = "restore the file, or resume with save_rollouts=false"
        require(self.path.is_file(), f"{self.path}: the rollouts saved so far are gone; {advice}")
        with self.path.open("r+b") as stream:
            header = stream.read(len(_HEADER))
            stream.seek(size - 1)
            require(
                header == _HEADER and stream.read(1) == b"\n",
                f"{self.path}: the file has changed since its first {size:,} bytes were saved; {advice}",
            )
            stream.truncate(size)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise MempiError(
                f"{self.path}: cannot write: {error.strerror or error}; "
                "free some space, choose another folder, or set save_rollouts=false"
            ) from error
