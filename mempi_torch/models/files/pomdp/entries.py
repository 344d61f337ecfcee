"""The T, O or R entries of a .pomdp file, kept as written: a wildcard is never expanded.

An entry fixes some indices and leaves the others free. Its value at [..., row, column] is

    numbers[offset + row * row_stride + column * column_stride]

which covers one number (strides 0, 0), a row (0, 1), a matrix (width, 1) and the identity (-1, 1).
"""

from array import array
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mempi_torch.models.files.pomdp.preamble import ANY, Axis
from mempi_torch.models.files.pomdp.tokens import Tokens

NO_ENTRY = 0


class EntryList:
    """Entries in file order, as the parser finds them. Entry `NO_ENTRY` is zero everywhere."""

    def __init__(self, letter: str, axes: Sequence[Axis]) -> None:
        self.letter, self.axes = letter, tuple(axes)
        self.numbers = array("d", [0.0])
        self.fields = array("q", [ANY] * len(axes) + [0, 0, 0, 0])

    def store(self, numbers: Iterable[float]) -> int:
        """Returns the offset."""
        offset = len(self.numbers)
        self.numbers.extend(numbers)
        return offset

    def add(
        self, indices: list[int], offset: int, row_stride: int, column_stride: int, position: int
    ) -> None:
        """position: where the entry's values start among the file's words."""
        free = [ANY] * (len(self.axes) - len(indices))
        self.fields.fromlist([*indices, *free, offset, row_stride, column_stride, position])


class Pattern(NamedTuple):
    """The entries that fix the same axes. Of those that also fix the same indices, only the last is kept.

    keys: their indices as increasing mixed-radix numbers.
    """

    axes: tuple[int, ...]
    keys: np.ndarray
    entries: np.ndarray


class EntryTable:
    """Finds the entry that holds at any cell, with one binary search for each of at most 16 patterns."""

    def __init__(self, written: EntryList, tokens: Tokens) -> None:
        self.letter, self.axes, self.tokens = written.letter, written.axes, tokens
        rank = len(self.axes)
        fields = np.frombuffer(written.fields, np.int64).reshape(-1, rank + 4).T
        self.numbers = np.frombuffer(written.numbers, np.float64)
        self.indices = fields[:rank]
        self.offsets, self.row_strides, self.column_strides, self.positions = fields[rank:]
        self.is_empty = len(self.offsets) == 1
        self.patterns = []
        fixed_bits = (1 << np.arange(rank)) @ (self.indices != ANY)
        for bits in np.unique(fixed_bits):
            axes = tuple(axis for axis in range(rank) if bits >> axis & 1)
            latest_first = np.flatnonzero(fixed_bits == bits)[::-1]
            keys = np.broadcast_to(self._key(axes, list(self.indices[:, latest_first])), latest_first.shape)
            keys, kept = np.unique(keys, return_index=True)
            self.patterns.append(Pattern(axes, keys, latest_first[kept]))

    def _key(self, axes: Sequence[int], cells: Sequence[np.ndarray]) -> np.ndarray:
        key = np.zeros(1, np.int64)
        for axis in axes:
            key = key * self.axes[axis].count + cells[axis]
        return key

    def depends_on(self, axis: int) -> bool:
        rank = len(self.axes)
        strides = {rank - 1: self.column_strides, rank - 2: self.row_strides}
        return any(axis in pattern.axes for pattern in self.patterns) or (
            axis in strides and bool(strides[axis].any())
        )

    def latest(self, *cells: np.ndarray) -> np.ndarray:
        """The last entry that covers all of each cell. With the last axes left out, a cell is a whole row."""
        latest = np.full(1, NO_ENTRY)
        for pattern in self.patterns:
            if all(axis < len(cells) for axis in pattern.axes):
                key = self._key(pattern.axes, cells)
                slot = np.searchsorted(pattern.keys, key).clip(max=len(pattern.keys) - 1)
                latest = np.maximum(
                    latest, np.where(pattern.keys[slot] == key, pattern.entries[slot], NO_ENTRY)
                )
        return latest

    def values(self, *cells: np.ndarray) -> np.ndarray:
        """cells: an index array for each axis, broadcast together. Unused last axes may be left out."""
        entry = self.latest(*cells)
        rank = len(self.axes)
        row, column = (cells[axis] if axis < len(cells) else 0 for axis in (rank - 2, rank - 1))
        return self.numbers[
            self.offsets[entry] + self.row_strides[entry] * row + self.column_strides[entry] * column
        ]

    def require_every_row(self) -> None:
        """Each row of T or O must be touched by some entry."""
        action, state = self.indices[:2, NO_ENTRY + 1 :]
        # ANY is -1, so a wildcard lands in the spare last row or column.
        marked = np.zeros((self.axes[0].count + 1, self.axes[1].count + 1), bool)
        marked[action, state] = True
        given = marked[:-1, :-1] | marked[-1:, :-1] | marked[:-1, -1:] | marked[-1, -1]
        if not given.all():
            raise self.tokens.error(
                self.tokens.count,
                f"{self._row_name(*divmod(int(given.argmin()), given.shape[1]))} has no entry, so it sums "
                "to 0; the file is cut short, or this row must be added",
            )

    def row_place(self, action: int, state: int) -> str:
        """The line on which a row of T or O was last written to, and the row's name."""
        touches = np.isin(self.indices[0], (action, ANY)) & np.isin(self.indices[1], (state, ANY))
        entry = np.flatnonzero(touches)[-1]
        position = int(self.positions[entry] + max(self.row_strides[entry], 0) * state)
        return f"{self.tokens.where(position)}: {self._row_name(action, state)}"

    def _row_name(self, action: int, state: int) -> str:
        return f"{self.letter}: {self.axes[0].name(action)}: {self.axes[1].name(state)}"
