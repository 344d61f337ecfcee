"""One stage of the estimated model, built from the moves counted there."""

import torch
from torch import Tensor

from mempi_torch.policy_iteration.declared_bins.action_values import transition_matrix
from mempi_torch.policy_iteration.declared_bins.posterior import mass_recursion
from mempi_torch.policy_iteration.declared_bins.tally import Tally
from mempi_torch.policy_iteration.declared_bins.visited import Moves, Visited
from mempi_torch.policy_iteration.stages import NEGLIGIBLE_MASS, PairStage


class EstimatedStage(PairStage):
    """counted: keyed by (s, o)·A + a. `transition_matrix` and `mass_recursion` explain the flags.

    visited: the stage's nodes. tries: [S, A], N(s, a).
    route_samples: [routes], the samples behind each column of `forward`.
    """

    def __init__(
        self,
        counted: Tally,
        visited: Visited,
        following: Visited,
        seen_observations: Tensor,
        actions: int,
        by_state: bool,
        by_pair: bool,
    ) -> None:
        moves, states = Moves(counted, visited, following, actions), len(visited.true_states)
        tries = moves.samples.new_zeros(states * actions).index_add_(0, moves.pair, moves.samples)
        routes, self.route_samples, forward = mass_recursion(moves, visited, following, actions, by_pair)
        self.visited, self.tries, floor = visited, tries.view(states, actions), visited.visits.to(tries.dtype)
        super().__init__(
            states,
            actions,
            len(seen_observations),
            backward=transition_matrix(moves, tries, following, by_state),
            forward=forward,
            node_states=visited.node_states,
            floor=(floor * (NEGLIGIBLE_MASS / floor.sum())).view(-1, 1, 1),
            node_observations=torch.searchsorted(seen_observations, visited.observations),
            routes=routes,
            route_count=len(self.route_samples),
        )
