"""The arrays of an .npz file. Headers are checked before any data is read, and nothing is unpickled."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import BinaryIO

import numpy as np

from mempi_torch.models.files import limits
from mempi_torch.runtime.capacity import require_memory
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.runtime.text import quoted

_HEADER_BYTES = 4096
_DEFLATE_RATIO = 1032  # the most that deflate can expand


class Archive:
    """members: the arrays by their names in lower case."""

    def __init__(self, stream: BinaryIO, path: Path) -> None:
        self.path = path
        self._size = stream.seek(0, io.SEEK_END)
        with self._reading("the file"):
            self._zip = zipfile.ZipFile(stream)
        self.members: dict[str, zipfile.ZipInfo] = {}
        for member in self._zip.infolist():
            name = member.filename.lower().removesuffix(".npy")
            require(name not in self.members, f"{path}: two arrays are called {quoted(name)}; keep one")
            self.members[name] = member

    def shape(self, name: str, kinds: str = "biuf") -> tuple[int, ...]:
        """kinds: the NumPy dtype kinds that the array may have."""
        member, where = self.members[name], f"{self.path}: {name}"
        # zipfile expands the other methods without a bound, however little is asked for.
        require(
            member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED),
            f"{where} uses an unusual compression; write the file with numpy.savez_compressed",
        )
        with self._reading(name), self._zip.open(member) as stream:
            head = io.BytesIO(stream.read(_HEADER_BYTES))
            read = {1: np.lib.format.read_array_header_1_0, 2: np.lib.format.read_array_header_2_0}
            shape, _, dtype = read[np.lib.format.read_magic(head)[0]](head)
        require(
            not dtype.hasobject, f"{where} holds pickled objects, which are never loaded; save a plain array"
        )
        wanted = {"U": "text", "iu": "whole numbers"}.get(kinds, "real numbers")
        require(
            dtype.kind in kinds and dtype.itemsize > 0, f"{where} has dtype {dtype}, but must hold {wanted}"
        )
        require(len(shape) <= 4 and min(shape, default=1) > 0, f"{where} has shape {shape}; check its axes")
        cells = prod(shape)
        limits.require_within(cells * -(-dtype.itemsize // 8), limits.MAX_DENSE_CELLS, "numbers", where)
        require(
            head.tell() + cells * dtype.itemsize == member.file_size
            and member.file_size <= _DEFLATE_RATIO * min(member.compress_size, self._size),
            f"{where} claims shape {shape}, but holds another amount of data; it is damaged or cut short",
        )
        return shape

    def read(self, name: str, kinds: str = "biuf") -> np.ndarray:
        # Room for the array, a float64 copy in row-major order, and the masks that check it.
        size = self.members[name].file_size + 10 * prod(self.shape(name, kinds))
        require_memory(size, f"{self.path}: {name}", "free some memory, or make the model smaller")
        with self._reading(name), self._zip.open(self.members[name]) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    @contextmanager
    def _reading(self, what: str) -> Iterator[None]:
        try:
            # NumPy parses a header as Python, which warns about what it finds in a damaged one.
            with warnings.catch_warnings(action="ignore"):
                yield
        except MemoryError:
            raise
        except Exception as error:  # zipfile and NumPy raise whatever the damage leads to
            raise MempiError(
                f"{self.path}: {what} is cut short, damaged or not in NumPy's format; "
                "write it again with numpy.savez"
            ) from error
