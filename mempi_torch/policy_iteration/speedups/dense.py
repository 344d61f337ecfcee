"""Products with a large dense P, [S, A, S']. They are bound by memory traffic, so each reads few bytes."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from mempi_torch.policy_iteration.speedups.matrices import product_cost
from mempi_torch.runtime.capacity import require_memory

BEYOND_CACHE = 2**23  # entries from which one pass for many stages beats a pass for each


class Float32Transitions:
    """P as [S·A, S'], read from a float32 copy. Its rows must sum to 1.

    Only the right-hand side's deviation from its mean passes through float32, so the error scales
    with the spread of the values and not with their size. The copy is stored as [A, S', S], which
    turns a product into weighted sums of contiguous rows.
    """

    def __init__(self, transitions: Tensor) -> None:
        states, actions, following = transitions.shape
        self.cost = product_cost(transitions)
        self.beyond_cache = transitions.numel() >= BEYOND_CACHE
        device, shape = transitions.device, (actions, following, states)
        require_memory(4 * transitions.numel(), "a float32 copy of the model", "use fewer states", device)
        if device.type == "cpu":  # NumPy asks for huge pages, which makes the copy three times as fast
            self._blocks = torch.from_numpy(np.empty(shape, np.float32))
        else:
            self._blocks = transitions.new_empty(shape, dtype=torch.float32)
        self._blocks.copy_(transitions.permute(1, 2, 0))
        self._bags = torch.arange(actions * following, device=device).view(actions, following)

    def __matmul__(self, right: Tensor) -> Tensor:
        if right.shape[1] == 1:
            return self._weighted_rows(self._bags, right).T.reshape(-1, 1)
        return self.times_each(right.T).T.contiguous()

    def times_each(self, vectors: Tensor) -> Tensor:
        """P v for each row v of [k, S'], as [k, S·A], in one pass over P."""
        means = vectors.mean(1, keepdim=True)
        deviations = (vectors - means).float().contiguous().expand(len(self._blocks), -1, -1)
        by_action = torch.bmm(deviations, self._blocks).permute(1, 2, 0)
        return by_action.to(vectors.dtype, memory_format=torch.contiguous_format).flatten(1) + means

    def for_actions(self, actions: Tensor, vector: Tensor) -> Tensor:
        """P v, [S·A, 1], reading only these actions. The other rows are 0."""
        result = vector.new_zeros(self._blocks.shape[2], len(self._blocks))
        return result.index_copy_(1, actions, self._weighted_rows(self._bags[actions], vector).T).view(-1, 1)

    def _weighted_rows(self, bags: Tensor, vector: Tensor) -> Tensor:
        mean = vector.mean()
        weights = (vector - mean).float().T.expand_as(bags).contiguous()
        sums = embedding_bag(bags, self._blocks.flatten(0, 1), mode="sum", per_sample_weights=weights)
        return sums.to(vector.dtype).add_(mean)


class ActionsInUse:
    """The transpose of P, [S', S·A], in full precision, reading only the actions that carry mass."""

    def __init__(self, transitions: Tensor) -> None:
        self.cost = product_cost(transitions)
        self._transitions = transitions

    def __matmul__(self, right: Tensor) -> Tensor:
        states, actions, following = self._transitions.shape
        flow = right.reshape(states, actions, -1)
        used = flow.sum(0).any(1).nonzero().view(-1).tolist()
        if 2 * len(used) > actions:
            return (right.T @ self._transitions.flatten(0, 1)).T.contiguous()
        result = right.new_zeros(right.shape[1], following)
        for action, weights in zip(used, flow[:, used].permute(1, 2, 0).contiguous(), strict=True):
            if len(result) == 1:
                result[0].addmv_(self._transitions[:, action].T, weights[0])
            else:
                result.addmm_(weights, self._transitions[:, action])
        return result.T.contiguous()
