"""One stage of the estimated model, built from the moves counted there."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mempi_torch.policy_iteration.declared_bins.action_values import transition_matrix
from mempi_torch.policy_iteration.declared_bins.posterior import mass_recursion
from mempi_torch.policy_iteration.declared_bins.tally import Tally
from mempi_torch.policy_iteration.declared_bins.visited import Moves, Visited
from mempi_torch.policy_iteration.stages import NEGLIGIBLE_MASS, PairStage


@dataclass(frozen=True, eq=False)
class EstimatedStage:
    """
    tries: [S, A], N(s, a).
    route_samples: [routes], the samples behind each column of `stage.forward`.
    """

    stage: PairStage
    tries: Tensor
    route_samples: Tensor


def estimate_stage(
    counted: Tally,
    layer: Visited,
    following: Visited,
    seen_observations: Tensor,
    actions: int,
    by_state: bool,
    by_pair: bool = True,
) -> EstimatedStage:
    """counted: keyed by (s, o)·A + a. `transition_matrix` and `mass_recursion` explain the flags."""
    moves, states = Moves.of(counted, layer, following, actions), len(layer.true_states)
    tries = moves.samples.new_zeros(states * actions).index_add_(0, moves.pair, moves.samples)
    routes, route_samples, forward = mass_recursion(moves, layer, following, actions, by_pair)
    backward = transition_matrix(moves, tries, following, by_state)
    floor = layer.visits.to(tries.dtype)
    stage = PairStage(
        states,
        actions,
        len(seen_observations),
        backward=backward,
        forward=forward,
        node_states=layer.node_states,
        floor=(floor * (NEGLIGIBLE_MASS / floor.sum())).view(-1, 1, 1),
        node_observations=torch.searchsorted(seen_observations, layer.observations),
        routes=routes,
        route_count=len(route_samples),
    )
    return EstimatedStage(stage, tries.view(states, actions), route_samples)
