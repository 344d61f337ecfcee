"""What a state and action are worth when no sample says."""

import torch
from torch import Tensor

from mempi_torch.policy_iteration.speedups.matrices import (
    as_sparse,
    matrix_from_entries,
    sparse_from_entries,
    sparse_product,
)


class UntriedPairs:
    """The pairs (s, a) of one stage that have no samples. known: [S, A] bool."""

    def __init__(self, known: Tensor, dtype: torch.dtype) -> None:
        actions, siblings = known.shape[1], known.sum(1)
        self.rows = (~known).view(-1).nonzero().view(-1)
        self._any_known = len(self.rows) < known.numel()
        self._orphans = self.rows[siblings[self.rows // actions] == 0]
        partial, self._owners = (self.rows // actions).unique_consecutive(return_inverse=True)
        owner, action = known[partial].nonzero().unbind(1)
        shares, shape = 1 / siblings[partial][owner].to(dtype), (len(partial), known.numel())
        self._means = matrix_from_entries(owner, partial[owner] * actions + action, shares, shape)

    def fill_cautiously(self, values: Tensor) -> None:
        """In values [S·A, k]: the mean of the state's tried actions, or with none the worst value seen."""
        if not len(self.rows) or not self._any_known:
            return
        means = (self._means @ values).squeeze(
            1
        )  # with k = 1 a vector, which is several times faster to index
        values.squeeze(1).index_copy_(0, self.rows, means.index_select(0, self._owners))
        if len(self._orphans):
            values[self._orphans] = values.index_fill_(0, self._orphans, torch.inf).amin(0)

    def filled(self, moves: Tensor, rewards: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What `fill_cautiously` does to Q, done to the results of `Dynamics.linear_back_up`."""
        unknown = torch.zeros_like(rewards)
        if not len(self.rows) or not self._any_known:
            return moves, rewards, unknown
        shape = (len(rewards), int(self._owners[-1]) + 1)
        borrowing = sparse_from_entries(self.rows, self._owners, rewards.new_ones(len(self.rows)), shape)
        borrowed = sparse_product(borrowing, sparse_product(as_sparse(self._means), moves))
        rewards = rewards.index_copy(0, self.rows, (self._means @ rewards[:, None])[self._owners, 0])
        return (moves + borrowed).coalesce(), rewards, unknown.index_fill_(0, self._orphans, 1)

    def fill_optimistically(self, values: Tensor, bonus: float) -> None:
        """Better than anything known, an ended episode included."""
        if len(self.rows):
            values[self.rows] = values.amax(0).clamp_(min=0) + bonus
