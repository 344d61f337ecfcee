"""The T and O entries of a .pomdp file as tensors whose rows sum to 1."""

from math import prod

import numpy as np
import torch
from torch import Tensor

from mempi_torch.models.files import limits
from mempi_torch.models.files.pomdp.entries import EntryTable
from mempi_torch.models.files.sparse import sparse_transitions, unroll
from mempi_torch.models.rows import RowSums
from mempi_torch.runtime.capacity import require_memory

SPARSE_FRACTION = 0.1  # transitions with no more nonzero cells than this are kept sparse
_BYTES_PER_SPARSE_CELL = 96  # three indices and a value, and their copies while they are put in order
_REMEDY = "free some memory, or make the model smaller"


def transition_probabilities(table: EntryTable, sums: RowSums) -> Tensor:
    """p(s'|s,a) as [S, A, S'], sparse where most of it is zero."""
    actions, states, _ = (axis.count for axis in table.axes)
    shape, path, support = (states, actions, states), table.tokens.path, _Support(table)
    if prod(shape) <= limits.MAX_DENSE_CELLS and support.bound > SPARSE_FRACTION * prod(shape):
        dense = torch.from_numpy(dense_probabilities(table, sums))
        return dense if int(dense.count_nonzero()) > SPARSE_FRACTION * prod(shape) else dense.to_sparse()

    limits.require_within(support.bound, limits.MAX_SPARSE_CELLS, "nonzero transition probabilities", path)
    require_memory(_BYTES_PER_SPARSE_CELL * support.bound, f"{path}: T", _REMEDY)
    cells = support.cells()
    values = np.empty(len(cells))
    for first in range(0, len(cells), limits.BLOCK_CELLS):
        block = slice(first, first + limits.BLOCK_CELLS)
        state, action, after = np.unravel_index(cells[block], shape)
        values[block] = table.values(action, state, after)
    cells, values = cells[values > 0], values[values > 0]
    return sparse_transitions(
        cells, values, shape, sums, lambda row: table.row_place(row % actions, row // actions)
    )


def dense_probabilities(table: EntryTable, sums: RowSums) -> np.ndarray:
    """T as [S, A, S'], or O as [A, S', O]."""
    actions, states, width = (axis.count for axis in table.axes)
    require_memory(8 * actions * states * width, f"{table.tokens.path}: {table.letter}", _REMEDY)
    order = slice(None, None, -1 if table.letter == "T" else 1)  # of a row's action and state
    outer, inner = (actions, states)[order]
    rows = np.empty((actions * states, width))
    height = max(limits.BLOCK_CELLS // width, 1)
    for first in range(0, len(rows), height):
        block = rows[first : first + height]
        action, state = np.divmod(first + np.arange(len(block))[:, None], inner)[order]
        block[:] = table.values(action, state, np.arange(width))
        sums.normalise(block, lambda row: table.row_place(*divmod(row, inner)[order]), first)
    return rows.reshape(outer, inner, width)


class _Support:
    """The cells of T that may be nonzero, counted (`bound`) before they are listed.

    They are the nonzero cells of the last entry to write each whole row, and those of the entries
    that name a next state.
    """

    def __init__(self, table: EntryTable) -> None:
        self._table = table
        self._actions, self._states, _ = (axis.count for axis in table.axes)
        state = np.arange(self._states)[:, None]
        entry = np.broadcast_to(table.latest(np.arange(self._actions), state), (self._states, self._actions))
        self._row_starts = (table.offsets[entry] + table.row_strides[entry] * state).ravel()
        self._constant = (table.column_strides[entry] == 0).ravel()
        self._nonzero = np.flatnonzero(table.numbers)
        nonzero_before = np.concatenate([[0], np.cumsum(table.numbers != 0)])
        self._first_nonzero = nonzero_before[self._row_starts]
        row_ends = self._row_starts + np.where(self._constant, 1, self._states)
        self._counts = (nonzero_before[row_ends] - self._first_nonzero) * np.where(
            self._constant, self._states, 1
        )
        self._named = [
            (pattern.axes, pattern.entries[table.numbers[table.offsets[pattern.entries]] != 0])
            for pattern in table.patterns
            if 2 in pattern.axes
        ]
        self.bound = int(self._counts.sum()) + sum(
            len(entries) * prod(table.axes[axis].count for axis in (0, 1) if axis not in axes)
            for axes, entries in self._named
        )

    def cells(self) -> np.ndarray:
        """Increasing flat indices into [S, A, S']."""
        rows, after = unroll(self._counts)
        listed = ~self._constant[rows]
        owners = rows[listed]
        after[listed] = self._nonzero[self._first_nonzero[owners] + after[listed]] - self._row_starts[owners]
        parts = [rows * self._states + after]
        for axes, entries in self._named:
            action, state, after = self._table.indices[:, entries, None, None]
            action = action if 0 in axes else np.arange(self._actions)
            state = state if 1 in axes else np.arange(self._states)[:, None]
            parts.append(((state * self._actions + action) * self._states + after).ravel())
        cells = np.sort(np.concatenate(parts))
        return cells[np.diff(cells, prepend=-1) > 0]
