"""α̂(s|o) on declared bins, equations (9) and (10): it is proportional to the importance-sampled mass Ñ(s, o).

Each sample is divided by the number of on-policy samples of its own (s, o):

    Ñₜ₊₁(s', o') = Σ Ñₜ(s, o) · N(s, o, πₜ(o), s', o') / N(s, o, πₜ(o))

The sweep never divides Ñ by its sum over s, since that leaves the argmax unchanged.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.policy_iteration.declared_bins.visited import Moves, Visited
from mempi_torch.policy_iteration.speedups.matrices import Matrix, matrix_from_entries


class MassRecursion(NamedTuple):
    """A route is a set of samples that share out the mass of some (s, o) under some action.

    routes: [N, A], the route of each (s, o) and a. samples: [routes], how many each holds.
    forward: [N', routes], the share of a route's samples that reach each (s', o').
    """

    routes: Tensor
    samples: Tensor
    forward: Matrix


def mass_recursion(
    moves: Moves, layer: Visited, following: Visited, actions: int, by_pair: bool
) -> MassRecursion:
    """An (s, o) without samples of a borrows those of (s, a), and failing that those of s.

    by_pair: if false, every (s, o) borrows.
    """
    tried_nodes, tried_actions, own, state, pair, samples, *_ = moves
    device, states, tried = samples.device, len(layer.true_states), len(tried_nodes)

    # Routes are numbered over the three levels: the samples of (s, o, a), then (s, a), then s.
    first_pair, first_state = tried, tried + states * actions
    levels = torch.cat([own, pair + first_pair, state + first_state])
    totals = samples.new_zeros(first_state + states).index_add_(0, levels, samples.repeat(3))
    routes = layer.node_states[:, None] * actions + torch.arange(
        first_pair, first_pair + actions, device=device
    )
    routes = torch.where(totals[routes] > 0, routes, layer.node_states[:, None] + first_state)
    if by_pair:
        routes[tried_nodes, tried_actions] = torch.arange(tried, device=device)
    used = torch.zeros_like(totals, dtype=torch.bool).index_fill_(0, routes.view(-1), True)
    number, route_samples = used.cumsum(0) - 1, totals[used]

    kept = (used.index_select(0, levels) & moves.goes_on.repeat(3)).nonzero().view(-1)
    move, route = kept % max(len(own), 1), levels.index_select(0, kept)
    shape = (len(following.cells), len(route_samples))
    forward = matrix_from_entries(moves.arrivals[move], number[route], samples[move] / totals[route], shape)
    return MassRecursion(number[routes], route_samples, forward)
