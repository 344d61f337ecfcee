"""The pairs (s, o) that episodes reached, the moves between them, and q̂(o|s)."""

import torch
from torch import Tensor

from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy_iteration.declared_bins.counts import ENDED, Layout
from mempi_torch.policy_iteration.declared_bins.tally import Tally
from mempi_torch.runtime.devices import widest_float


class Visited:
    """The pairs (s, o) that were seen at one stage, or at any stage if pooled. They are the sweep's nodes.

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


class Moves:
    """The counted moves of one stage, numbered as a sweep numbers things.

    tried_nodes, tried_actions: each (s, o) and a that has a sample. The rest have an entry for each move:
    own, state, pair: the index of its (s, o, a) among those, of its s, and of its (s, a).
    samples: how often it was made. goes_on: it did not end the episode. arrivals: its (s', o').
    """

    def __init__(self, counted: Tally, layer: Visited, following: Visited, actions: int) -> None:
        """counted: keyed by (s, o)·A + a."""
        assert counted.targets is not None
        tried, self.own = counted.keys.unique_consecutive(return_inverse=True)
        self.tried_nodes, self.tried_actions = (
            torch.searchsorted(layer.cells, tried // actions),
            tried % actions,
        )
        self.state = layer.node_states[self.tried_nodes].index_select(0, self.own)
        self.pair = self.tried_actions.index_select(0, self.own).add_(self.state, alpha=actions)
        self.samples = counted.counts.to(widest_float(tried.device))
        self.goes_on = counted.targets != ENDED
        self.arrivals = torch.searchsorted(following.cells, counted.targets - 1)
