"""Q̂(s, a) on declared bins, equation (8): a Bellman backup through the transitions that were counted."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mempi_torch.policy_iteration.declared_bins.unvisited import UntriedPairs
from mempi_torch.policy_iteration.declared_bins.visited import Moves, Visited
from mempi_torch.policy_iteration.policy_evaluation import Dynamics
from mempi_torch.policy_iteration.speedups.matrices import Matrix, Product, matrix_from_entries


def transition_matrix(moves: Moves, tries: Tensor, following: Visited, by_state: bool) -> Matrix:
    """p̂(s', o' | s, a) = N(s, a, s', o') / N(s, a), or with `by_state` the paper's p̂(s'|s, a) q̂(o'|s').

    tries: [S·A], N(s, a).
    """
    kept, height = moves.goes_on.nonzero().view(-1), len(tries)
    pairs, arrivals = moves.pair[kept], moves.arrivals[kept]
    shares = moves.samples[kept] / tries[pairs]
    nodes, states = len(following.cells), len(following.true_states)
    if not by_state or nodes == states:
        return matrix_from_entries(pairs, arrivals, shares, (height, nodes))
    every_node = torch.arange(nodes, device=pairs.device)
    return Product(
        matrix_from_entries(pairs, following.node_states[arrivals], shares, (height, states)),
        matrix_from_entries(
            following.node_states, every_node, following.observation_shares(), (states, nodes)
        ),
    )


@dataclass(eq=False)
class EstimatedDynamics(Dynamics):
    """`back_up` gives Q̂, with a value for the pairs (s, a) that have no sample.

    unvisited: `cautious`, `optimistic`, or `zero` as in the paper.
    bonus: by how much optimism overrates a gap.
    bans: for each stage, [O·M, A·M, 1]: -inf where an action was tried in no state of an observation.
    """

    gaps: Sequence[UntriedPairs]
    bans: Sequence[Tensor | None]
    unvisited: str
    bonus: float
    # α̂ and Q̂ rest on different samples, so sweeps need not settle: they can cycle among near ties.
    max_sweeps = 5

    def back_up(self, stage: int, next_values: Tensor) -> Tensor:
        values = super().back_up(stage, next_values)
        by_pair = values.view(len(self.rewards[stage]), -1)
        if self.unvisited == "cautious":
            self.gaps[stage].fill_cautiously(by_pair)
        elif self.unvisited == "optimistic":
            self.gaps[stage].fill_optimistically(by_pair, self.bonus)
        return values

    def linear_back_up(self, stage: int) -> tuple[Tensor, Tensor, Tensor]:
        assert self.unvisited != "optimistic"
        plain = super().linear_back_up(stage)
        return self.gaps[stage].filled(*plain[:2]) if self.unvisited == "cautious" else plain

    def observation_values(self, stage: int, mass: Tensor, action_values: Tensor) -> Tensor:
        values, bans = super().observation_values(stage, mass, action_values), self.bans[stage]
        return values if bans is None or self.unvisited != "cautious" else values + bans
