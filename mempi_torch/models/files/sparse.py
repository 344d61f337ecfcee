"""Transitions as a list of their nonzero cells. Row s * A + a holds p(·|s,a)."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from mempi_torch.models.files.limits import BLOCK_CELLS
from mempi_torch.models.rows import RowName, RowSums


def sparse_transitions(
    cells: np.ndarray, values: np.ndarray, shape: tuple[int, int, int], sums: RowSums, name: RowName
) -> Tensor:
    """Coalesced COO [S, A, S'] from increasing flat indices, with each row scaled to sum to 1."""
    rows = cells // shape[2]
    values /= sums.divisors(np.bincount(rows, values, shape[0] * shape[1]), name)[rows]
    indices = torch.from_numpy(np.stack(np.unravel_index(cells, shape)))
    return torch.sparse_coo_tensor(
        indices, torch.from_numpy(values), shape, is_coalesced=True, check_invariants=False
    )


def nonzero_cells(
    transitions: Tensor, block: int = BLOCK_CELLS
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """(rows, next states, probabilities) of [S, A, S'], dense or coalesced, at most `block` at a time."""
    states, actions, _ = transitions.shape
    if transitions.is_sparse:
        indices, values = transitions.indices().numpy(), transitions.values().numpy()
        for first in range(0, len(values), block):
            state, action, after = indices[:, first : first + block]
            yield state * actions + action, after, values[first : first + block]
        return
    flat = transitions.numpy().ravel()
    for offset in range(0, len(flat), BLOCK_CELLS):
        nonzero = offset + np.flatnonzero(flat[offset : offset + BLOCK_CELLS])
        for first in range(0, len(nonzero), block):
            cells = nonzero[first : first + block]
            yield cells // states, cells % states, flat[cells]


def unroll(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every (i, k) with k < counts[i], as two arrays."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
