"""The R entries of a .pomdp file as expected rewards."""

import numpy as np
from torch import Tensor

from mempi_torch.models.files import limits
from mempi_torch.models.files.pomdp.entries import EntryTable
from mempi_torch.models.files.sparse import nonzero_cells, unroll
from mempi_torch.runtime.capacity import require_memory
from mempi_torch.runtime.errors import require

_NEXT_STATE, _OBSERVATION = 2, 3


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
