"""α̂(s|o) on declared bins, equations (9) and (10): it is proportional to the importance-sampled mass Ñ(s, o).

Each sample is divided by the number of on-policy samples of its own (s, o):

    Ñₜ₊₁(s', o') = Σ Ñₜ(s, o) · N(s, o, πₜ(o), s', o') / N(s, o, πₜ(o))

The sweep never divides Ñ by its sum over s, since that leaves the argmax unchanged.
"""

import torch
from torch import Tensor

from mempi_torch.policy_iteration.declared_bins.visited import Moves, Visited
from mempi_torch.policy_iteration.speedups.matrices import Matrix, matrix_from_entries


def mass_recursion(
    moves: Moves, layer: Visited, following: Visited, actions: int, by_pair: bool
) -> tuple[Tensor, Tensor, Matrix]:
    """The recursion as routes. A route is a set of samples that share out the mass of an (s, o) and action.

    An (s, o) without samples of a borrows those of (s, a), and failing that those of s. Without `by_pair`,
    every (s, o) borrows.

    Returns the route of each (s, o) and a, [N, A]; how many samples each route holds, [routes]; and the
    share of a route's samples that reach each (s', o'), [N', routes].
    """
    samples, states, tried = moves.samples, len(layer.true_states), len(moves.tried_nodes)

    # Routes are numbered over the three levels: the samples of (s, o, a), then (s, a), then s.
    first_pair, first_state = tried, tried + states * actions
    levels = torch.cat([moves.own, moves.pair + first_pair, moves.state + first_state])
    totals = samples.new_zeros(first_state + states).index_add_(0, levels, samples.repeat(3))
    routes = first_pair + layer.node_states[:, None] * actions + torch.arange(actions, device=samples.device)
    routes = torch.where(totals[routes] > 0, routes, layer.node_states[:, None] + first_state)
    if by_pair:
        routes[moves.tried_nodes, moves.tried_actions] = torch.arange(tried, device=samples.device)
    used = torch.zeros_like(totals, dtype=torch.bool).index_fill_(0, routes.view(-1), True)
    number, route_samples = used.cumsum(0) - 1, totals[used]

    kept = (used.index_select(0, levels) & moves.goes_on.repeat(3)).nonzero().view(-1)
    move, route = kept % max(len(samples), 1), levels.index_select(0, kept)
    shape = (len(following.cells), len(route_samples))
    forward = matrix_from_entries(moves.arrivals[move], number[route], samples[move] / totals[route], shape)
    return number[routes], route_samples, forward
