"""The T and O entries of a .pomdp file as tensors whose rows sum to 1."""

from math import prod

import numpy as np
import torch
from torch import Tensor

from mempi_torch.models.files import limits
from mempi_torch.models.files.pomdp.entries import EntryTable
from mempi_torch.models.files.pomdp.tokens import Tokens
from mempi_torch.models.files.probabilities import RowSums
from mempi_torch.models.files.sparse import sparse_transitions, unroll
from mempi_torch.runtime.capacity import require_memory

SPARSE_FRACTION = 0.1  # transitions with no more nonzero cells than this are kept sparse
_BYTES_PER_SPARSE_CELL = 96  # three indices and a value, and their copies while they are put in order
_REMEDY = "free some memory, or make the model smaller"


def require_every_row(table: EntryTable, tokens: Tokens) -> None:
    given = table.rows_given()
    if not given.all():
        action, state = divmod(int(given.argmin()), given.shape[1])
        raise tokens.error(
            tokens.count,
            f"{_row_name(table, action, state)} has no entry, so it sums to 0; "
            "the file is cut short, or this row must be added",
        )


def observation_probabilities(table: EntryTable, tokens: Tokens, sums: RowSums) -> np.ndarray:
    """q(o|a,s') as [A, S', O]."""
    return _dense(table, tokens, sums, state_first=False)


def transition_probabilities(table: EntryTable, tokens: Tokens, sums: RowSums) -> Tensor:
    """p(s'|s,a) as [S, A, S'], sparse where most of it is zero."""
    actions, states, _ = (axis.count for axis in table.axes)
    size = states * actions * states
    support = _Support(table)
    if size <= limits.MAX_DENSE_CELLS and support.bound > SPARSE_FRACTION * size:
        dense = _dense(table, tokens, sums, state_first=True)
        if np.count_nonzero(dense) > SPARSE_FRACTION * size:
            return torch.from_numpy(dense)
        cells = np.flatnonzero(dense)
        return sparse_transitions(cells, dense.ravel()[cells], states, actions)

    limits.require_within(
        support.bound, limits.MAX_SPARSE_CELLS, "nonzero transition probabilities", tokens.path
    )
    require_memory(_BYTES_PER_SPARSE_CELL * support.bound, f"{tokens.path}: T", _REMEDY)
    cells = support.cells()
    values = np.empty(len(cells))
    for first in range(0, len(cells), limits.BLOCK_CELLS):
        block = slice(first, first + limits.BLOCK_CELLS)
        state, action, after = np.unravel_index(cells[block], (states, actions, states))
        values[block] = table.values(action, state, after)
    cells, values = cells[values > 0], values[values > 0]
    rows = cells // states
    values /= sums.divisors(
        np.bincount(rows, values, states * actions),
        lambda row: _row_place(table, tokens, row % actions, row // actions),
    )[rows]
    return sparse_transitions(cells, values, states, actions)


def _dense(table: EntryTable, tokens: Tokens, sums: RowSums, state_first: bool) -> np.ndarray:
    actions, states, width = (axis.count for axis in table.axes)
    require_memory(8 * actions * states * width, f"{tokens.path}: {table.letter}", _REMEDY)

    def action_and_state(row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (row % actions, row // actions) if state_first else (row // states, row % states)

    def place(row: int) -> str:
        action, state = action_and_state(np.array(row))
        return _row_place(table, tokens, int(action), int(state))

    rows = np.empty((actions * states, width))
    height = max(limits.BLOCK_CELLS // width, 1)
    for first in range(0, len(rows), height):
        block = rows[first : first + height]
        block[:] = table.values(*action_and_state(first + np.arange(len(block))[:, None]), np.arange(width))
        sums.normalise(block, place, first)
    return rows.reshape((states, actions, width) if state_first else (actions, states, width))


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


def _row_name(table: EntryTable, action: int, state: int) -> str:
    return f"{table.letter}: {table.axes[0].name(action)}: {table.axes[1].name(state)}"


def _row_place(table: EntryTable, tokens: Tokens, action: int, state: int) -> str:
    return f"{tokens.where(table.row_position(action, state))}: {_row_name(table, action, state)}"
