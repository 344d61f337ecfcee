"""The entries of a .pomdp file as arrays: T and O with rows that sum to 1, and R as expected rewards."""

from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mempi_torch.models.files import limits
from mempi_torch.models.files.pomdp.entries import EntryTable
from mempi_torch.models.files.sparse import nonzero_cells, sparse_transitions, unroll
from mempi_torch.models.rows import RowSums
from mempi_torch.runtime.capacity import require_memory
from mempi_torch.runtime.errors import require

SPARSE_FRACTION = 0.1  # transitions with no more nonzero cells than this are kept sparse
_BYTES_PER_SPARSE_CELL = 96  # three indices and a value, and their copies while they are put in order
_REMEDY = "free some memory, or make the model smaller"
_NEXT_STATE, _OBSERVATION = 2, 3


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

    def action_and_state(row: Any) -> tuple[Any, Any]:
        return (row % actions, row // actions) if table.letter == "T" else divmod(row, states)

    rows = np.empty((actions * states, width))
    height = max(limits.BLOCK_CELLS // width, 1)
    for first in range(0, len(rows), height):
        block = rows[first : first + height]
        block[:] = table.values(*action_and_state(first + np.arange(len(block))[:, None]), np.arange(width))
        sums.normalise(block, lambda row: table.row_place(*action_and_state(row)), first)
    return rows.reshape(states if table.letter == "T" else actions, -1, width)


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


def expected_rewards(table: EntryTable, transitions: Tensor, observations: np.ndarray) -> np.ndarray:
    """r(s,a) = Σ_s' p(s'|s,a) Σ_o q(o|a,s') R(a,s,s',o), as [S, A].

    A sum is skipped where R does not depend on its index, and otherwise runs only over what can happen.
    """
    states, actions, _ = transitions.shape
    rewards = np.zeros(states * actions)
    with np.errstate(over="ignore", invalid="ignore"):
        if table.depends_on(_OBSERVATION):
            _add_over_observations(rewards, table, transitions, observations)
        elif table.depends_on(_NEXT_STATE):
            for rows, after, chances in nonzero_cells(transitions):
                np.add.at(rewards, rows, chances * table.values(rows % actions, rows // actions, after))
        else:
            rewards.reshape(states, actions)[:] = table.values(np.arange(actions), np.arange(states)[:, None])
    require(
        bool(np.isfinite(rewards).all()),
        f"{table.tokens.path}: the expected rewards overflow; scale the R entries down",
    )
    return rewards.reshape(states, actions)


def _add_over_observations(
    rewards: np.ndarray, table: EntryTable, transitions: Tensor, observations: np.ndarray
) -> None:
    path, (actions, states, width) = table.tokens.path, observations.shape
    counts = np.count_nonzero(observations, axis=-1).ravel()
    terms = sum(
        int(counts[rows % actions * states + after].sum()) for rows, after, _ in nonzero_cells(transitions)
    )
    require(
        terms <= limits.MAX_REWARD_TERMS,
        f"{path}: rewards that depend on the observation need a sum of {terms:,} terms, more than the limit "
        f"of {limits.MAX_REWARD_TERMS:,}; give their expected values as 'R: a : s : * : * value'",
    )
    require_memory(8 * int(counts.sum()), f"{path}: R", "give expected rewards as 'R: a : s : * : * value'")
    flat = observations.ravel()
    possible, firsts = np.flatnonzero(flat), np.cumsum(counts) - counts
    for rows, after, chances in nonzero_cells(transitions, max(limits.BLOCK_CELLS // int(counts.max()), 1)):
        state, action = np.divmod(rows, actions)
        arrival = action * states + after
        move, nth = unroll(counts[arrival])
        cells = possible[firsts[arrival][move] + nth]
        values = table.values(action[move], state[move], after[move], cells % width)
        np.add.at(rewards, rows[move], chances[move] * flat[cells] * values)
