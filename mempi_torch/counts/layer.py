"""One stage of the estimated model, built from the moves counted there."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mempi_torch.counts.counts import ENDED, Layout
from mempi_torch.counts.tally import Tally
from mempi_torch.declarations.interface import Interface
from mempi_torch.kernels.matrices import Matrix, Product, matrix_from_entries
from mempi_torch.runtime.devices import widest_float
from mempi_torch.sweeps.stages import NEGLIGIBLE_MASS, CellStage


class Layer:
    """The cells that were seen at one stage, or at any stage if pooled. They are the sweep's nodes.

    cells, visits: [N], sorted cells and how often each was reached.
    node_states: [N], each cell's row of Q̂. With window memory a row is a state and what the window keeps.
    true_states: [S], the state bin behind each row.
    """

    def __init__(self, reached: Tally, layout: Layout, interface: Interface) -> None:
        self.cells, self.visits = reached.keys, reached.counts
        self.observations, rows = self.cells // layout.states, self.cells % layout.states
        if interface.memory.kind == "window":
            rows = rows + interface.window_kept(self.observations) * layout.states
        rows, self.node_states = rows.unique(return_inverse=True)
        self.true_states = rows % layout.states

    def observation_shares(self) -> Tensor:
        """q̂(o|s) = N(s, o) / N(s), for each cell."""
        totals = torch.zeros_like(self.true_states).index_add_(0, self.node_states, self.visits)
        return self.visits.to(widest_float(self.cells.device)) / totals[self.node_states]


@dataclass(frozen=True, eq=False)
class EstimatedStage:
    """
    tries: [S, A], N(s, a).
    route_samples: [routes], the samples behind each column of `stage.forward`.
    """

    stage: CellStage
    tries: Tensor
    route_samples: Tensor


def estimate_stage(
    moves: Tally,
    layer: Layer,
    following: Layer,
    seen_observations: Tensor,
    actions: int,
    by_state: bool,
    by_cell: bool = True,
) -> EstimatedStage:
    """moves: keyed by cell·A + a. by_state: back values up through q̂(o'|s'), as the paper does.

    Mass moves on by the importance-sampled recursion, with each sample divided by the number of
    on-policy samples in its own cell:

        Ñₜ₊₁(s', o') = Σ Ñₜ(s, o) · N(s, o, πₜ(o), s', o') / N(s, o, πₜ(o))

    A cell without such samples borrows those of (s, πₜ(o)), and failing that those of s. Without
    `by_cell`, every cell does.
    """
    assert moves.targets is not None
    device, states = moves.keys.device, len(layer.true_states)
    samples = moves.counts.to(widest_float(device))
    tried, own = moves.keys.unique_consecutive(return_inverse=True)
    tried_nodes, tried_actions = torch.searchsorted(layer.cells, tried // actions), tried % actions
    state = layer.node_states[tried_nodes].index_select(0, own)
    pair = tried_actions.index_select(0, own).add_(state, alpha=actions)

    # Routes are numbered over the three levels: a cell's own samples, then (s, a), then s.
    first_pair, first_state = len(tried), len(tried) + states * actions
    levels = torch.cat([own, pair + first_pair, state + first_state])
    totals = samples.new_zeros(first_state + states).index_add_(0, levels, samples.repeat(3))
    tries = totals[first_pair:first_state]
    routes = layer.node_states[:, None] * actions + torch.arange(
        first_pair, first_pair + actions, device=device
    )
    routes = torch.where(totals[routes] > 0, routes, layer.node_states[:, None] + first_state)
    if by_cell:
        routes[tried_nodes, tried_actions] = torch.arange(len(tried), device=device)
    used = torch.zeros_like(totals, dtype=torch.bool).index_fill_(0, routes.view(-1), True)
    number, route_samples = used.cumsum(0) - 1, totals[used]

    goes_on = moves.targets != ENDED
    arrival = torch.searchsorted(following.cells, moves.targets - 1)
    kept = (used.index_select(0, levels) & goes_on.repeat(3)).nonzero().view(-1)
    move, route = kept % max(len(own), 1), levels.index_select(0, kept)
    shape = (len(following.cells), len(route_samples))
    forward = matrix_from_entries(arrival[move], number[route], samples[move] / totals[route], shape)

    move = goes_on.nonzero().view(-1)
    pair, arrival = pair[move], arrival[move]
    backward = _backward(pair, arrival, samples[move] / tries[pair], len(tries), following, by_state)
    floor = layer.visits.to(samples.dtype)
    stage = CellStage(
        states,
        actions,
        len(seen_observations),
        backward=backward,
        forward=forward,
        node_states=layer.node_states,
        floor=(floor * (NEGLIGIBLE_MASS / floor.sum())).view(-1, 1, 1),
        node_observations=torch.searchsorted(seen_observations, layer.observations),
        routes=number[routes],
        route_count=len(route_samples),
    )
    return EstimatedStage(stage, tries.view(states, actions), route_samples)


def _backward(
    pairs: Tensor, arrivals: Tensor, shares: Tensor, height: int, following: Layer, by_state: bool
) -> Matrix:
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
