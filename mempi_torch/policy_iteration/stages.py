"""One stage of a POMDP, in the form that a sweep works on.

A *node* is a state together with whatever else decides the observation. In the paper's model it is just
the state; where observations depend on the previous action it is (that action, state); in estimates it
is a cell (state, observation). Carrying mass over nodes is what makes state augmentation unnecessary.

Shapes, for B tables swept at once and M learned memory values (M = 1 without):

    mass           [N, M, B]        Pr(node, memory)
    action values  [S, A·M, B]      Q(s, (a, m'))
    rule           [O·M, B]         πₜ as indices, or [O·M, A·M, B] as probabilities
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from mempi_torch.models.rows import row_starts
from mempi_torch.policy_iteration.speedups.matrices import Matrix, product_cost

NEGLIGIBLE_MASS = 1e-15  # as a floor: enough to define α where Pr(o) = 0, too little to matter elsewhere


@dataclass(eq=False)
class Stage(ABC):
    """
    backward: [S·A, N'], the probability of each next node. A row may sum to less than 1: the rest ends.
    forward: [N', routes], which moves mass on. The transpose of `backward`, unless `routes` is given.
    node_states: [N], the state of each node, or None where nodes are states.
    floor: [N, 1, 1], mass added when improving, so that observations of probability 0 get a choice too.
    """

    states: int
    actions: int
    observations: int
    backward: Matrix
    forward: Matrix
    node_states: Tensor | None
    floor: Tensor

    @abstractmethod
    def sum_by_observation(self, by_node: Tensor) -> Tensor:
        """Σₙ q(o|n) x(n): [N, k] to [O, k]."""

    @abstractmethod
    def mean_by_node(self, by_observation: Tensor) -> Tensor:
        """Σₒ q(o|n) y(o): [O, k] to [N, k]."""

    @property
    def cost(self) -> float:
        """Rough work of one step, for one table without memory."""
        return product_cost(self.backward) + 4.0 * (len(self.floor) + self.observations) * self.actions

    def observation_mass(self, mass: Tensor) -> Tensor:
        """γ(o) = Pr(o), as [O·M, B]."""
        return self.sum_by_observation(mass.flatten(1)).view(-1, mass.shape[2])

    def observation_values(self, mass: Tensor, action_values: Tensor) -> Tensor:
        """Q̄(o, a) = Σₛ α(s|o) Q(s, a), scaled by Pr(o), which leaves the argmax unchanged. [O·M, A·M, B]."""
        weighted = (mass + self.floor).unsqueeze(2) * self.at_nodes(action_values).unsqueeze(1)
        return self.sum_by_observation(weighted.flatten(1)).view(-1, *weighted.shape[2:])

    def node_values(self, action_values: Tensor, rule: Tensor) -> Tensor:
        """V(n) = Σₒ q(o|n) Σₐ π(a|o) Q(s, a), as [N, M, B]."""
        shares = self.action_shares(rule, action_values.dtype)
        return (shares * self.at_nodes(action_values).unsqueeze(1)).sum(2)

    def flow(self, mass: Tensor, rule: Tensor) -> Tensor:
        """Pr(s, a, m'), as [routes, M·B]: what `forward` multiplies."""
        by_node = self.action_shares(rule, mass.dtype) * mass.unsqueeze(2)
        by_node = by_node.sum(1) if mass.shape[1] > 1 else by_node
        return self._to_routes(by_node.reshape(len(mass), self.actions, -1))

    def _to_routes(self, by_node: Tensor) -> Tensor:
        if self.node_states is not None:
            zeros = by_node.new_zeros(self.states, *by_node.shape[1:])
            by_node = zeros.index_add_(0, self.node_states, by_node)
        return by_node.flatten(0, 1)

    def at_nodes(self, by_state: Tensor) -> Tensor:
        """The row of each node's state: [S, ...] to [N, ...]."""
        return by_state if self.node_states is None else by_state.index_select(0, self.node_states)

    def action_shares(self, rule: Tensor, dtype: torch.dtype) -> Tensor:
        """Σₒ q(o|n) π(a|o), as [N, M, A·M, B]."""
        memory, tables = len(rule) // self.observations, rule.shape[-1]
        if rule.ndim == 2:
            zeros = rule.new_zeros(len(rule), self.actions * memory, tables, dtype=dtype)
            rule = zeros.scatter_(1, rule.unsqueeze(1), 1.0)
        return self.mean_by_node(rule.reshape(self.observations, -1)).view(-1, memory, *rule.shape[1:])


@dataclass(eq=False)
class NoisyStage(Stage):
    """Each node emits a random observation. emission: q(o|n) as [N, O]."""

    emission: Matrix
    emission_transposed: Matrix

    def sum_by_observation(self, by_node: Tensor) -> Tensor:
        return self.emission_transposed @ by_node

    def mean_by_node(self, by_observation: Tensor) -> Tensor:
        return self.emission @ by_observation

    @property
    def cost(self) -> float:
        return super().cost + 2 * product_cost(self.emission) * self.actions

    def action_shares(self, rule: Tensor, dtype: torch.dtype) -> Tensor:
        if rule.shape != (self.observations, 1) or not isinstance(self.emission, Tensor) or self.actions < 16:
            return super().action_shares(rule, dtype)
        shares = self.emission.new_zeros(len(self.emission), self.actions)  # N·O additions instead of N·O·A
        return shares.scatter_add_(1, rule.T.expand_as(self.emission), self.emission)[:, None, :, None]


@dataclass(eq=False)
class PairStage(Stage):
    """Each node is a cell (s, o), so a deterministic rule is followed by indexing alone.

    node_observations: [N], in increasing order.
    routes: [N, A], the column of `forward` that carries each cell's mass under each action.
    """

    node_states: Tensor
    node_observations: Tensor
    routes: Tensor
    route_count: int

    def sum_by_observation(self, by_node: Tensor) -> Tensor:
        zeros = by_node.new_zeros(self.observations, by_node.shape[1])
        return zeros.index_add_(0, self.node_observations, by_node)

    def mean_by_node(self, by_observation: Tensor) -> Tensor:
        return by_observation.index_select(0, self.node_observations)

    def observation_values(self, mass: Tensor, action_values: Tensor) -> Tensor:
        if mass.shape[1] > 1 or action_values.shape[2] > 1 or mass.shape[2] > 1:
            return super().observation_values(mass, action_values)
        weights = (mass + self.floor).view(-1)
        rows = action_values.squeeze(2)
        sums = embedding_bag(self.node_states, rows, self._bags, mode="sum", per_sample_weights=weights)
        return sums.unsqueeze(2)

    def node_values(self, action_values: Tensor, rule: Tensor) -> Tensor:
        if rule.ndim == 3:
            return super().node_values(action_values, rule)
        tables = rule.shape[1]
        chosen = self._entries(rule).add_(self.node_states.unsqueeze(1), alpha=action_values.shape[1])
        values = action_values.flatten(0, 1).expand(-1, tables).gather(0, chosen.view(-1, tables))
        return values.view(len(chosen), -1, tables)

    def flow(self, mass: Tensor, rule: Tensor) -> Tensor:
        if rule.ndim == 3:
            return super().flow(mass, rule)
        memory, tables = mass.shape[1], rule.shape[1]
        entries = self._entries(rule)
        if memory == 1:
            targets = self.routes.gather(1, entries)
        else:
            targets = self.routes.gather(1, entries // memory) * memory + entries % memory
        flow = mass.new_zeros(self.route_count * memory, tables)
        flow.scatter_add_(0, targets.view(-1, tables), mass.flatten(0, 1).expand(-1, tables))
        return flow.view(self.route_count, -1)

    def _to_routes(self, by_node: Tensor) -> Tensor:
        zeros = by_node.new_zeros(self.route_count, by_node.shape[2])
        return zeros.index_add_(0, self.routes.view(-1), by_node.flatten(0, 1))

    def _entries(self, rule: Tensor) -> Tensor:
        """The rule at each node, as [N, M·B]."""
        if rule.numel() == self.observations:  # selecting from a vector is several times faster
            return rule.reshape(-1).index_select(0, self.node_observations).unsqueeze(1)
        return rule.reshape(self.observations, -1).index_select(0, self.node_observations)

    @cached_property
    def _bags(self) -> Tensor:
        return row_starts(self.node_observations, self.observations)[:-1]
