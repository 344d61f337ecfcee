"""The estimated model behind Algorithm 2."""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import torch
from torch import Tensor

from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy_iteration.declared_bins.action_values import EstimatedDynamics
from mempi_torch.policy_iteration.declared_bins.counts import ENDED, Counts
from mempi_torch.policy_iteration.declared_bins.estimated_stage import EstimatedStage
from mempi_torch.policy_iteration.declared_bins.tally import Tally, tally
from mempi_torch.policy_iteration.declared_bins.unvisited import UntriedPairs
from mempi_torch.policy_iteration.declared_bins.visited import Visited
from mempi_torch.policy_iteration.policy_evaluation import Dynamics
from mempi_torch.policy_iteration.sweep import Sweep
from mempi_torch.runtime.capacity import require_memory
from mempi_torch.runtime.devices import widest_float
from mempi_torch.runtime.errors import require


@dataclass(frozen=True, eq=False)
class StageEstimates:
    """The paper's estimates at one stage, over the n states and m observations that were seen.

    states: [n], the state bin of each row. With window memory a bin has a row for each window.
    observations: [m], the observation, or with window memory the table's column, of each column.
    visits: [n, A], N(s, a).
    action_values: [n, A], Q̂(s, a). With learned memory, [n, A·M].
    observation_model: [n, m], q̂(o|s).
    posterior: [n, m], α̂(s|o). Each column sums to 1, or to 0 if its observation was not seen at this stage.
    """

    states: Tensor
    observations: Tensor
    visits: Tensor
    action_values: Tensor
    observation_model: Tensor
    posterior: Tensor


class Estimates:
    """Counts in the form that a sweep works on.

    Only seen observations take part: `columns` lists the table's columns that `dynamics` knows, in order.
    by_state: the readings follow the state alone, so values average over q̂(o|s).
    by_pair: mass moves by the samples of each (s, o, a), and not by those of (s, a) as values do.
    """

    def __init__(
        self,
        counts: Counts,
        interface: Interface,
        discount: float,
        by_state: bool = False,
        unvisited: str = "cautious",
        by_pair: bool = True,
    ) -> None:
        self.counts, self.interface = counts, interface
        layout, memory, device = counts.layout, interface.memory_choices, counts.starts.keys.device
        self._dtype, self._unvisited, self._by_state = widest_float(device), unvisited, by_state
        moves = self._moves_by_stage()
        layers = self._layers(moves)
        self.observations = torch.cat([layer.observations for layer in layers]).unique()
        self.columns = (self.observations[:, None] * memory + torch.arange(memory, device=device)).view(-1)
        self._distinct_stages = [
            EstimatedStage(part, now, following, self.observations, layout.actions, by_state, by_pair)
            for part, (now, following) in zip(moves, pairwise(layers * 2), strict=False)
        ]
        self._stages = self._distinct_stages * (layout.horizon if layout.pool_moves else 1)

        rewards, gaps, bans = self._rewards_and_gaps()
        start = torch.zeros(len(layers[0].cells), dtype=self._dtype, device=device)
        start[torch.searchsorted(layers[0].cells, counts.starts.keys)] = counts.starts.counts.to(self._dtype)
        means = counts.rewards.means
        self.dynamics = EstimatedDynamics(
            self._stages,
            rewards,
            start / start.sum(),
            self._terminal_values(layers[-1]),
            discount,
            memory,
            1e-12 if self._dtype == torch.float64 else 1e-6,
            gaps,
            bans,
            unvisited,
            float(means.max() - means.min()) or 1.0,
        )

    def consistent_dynamics(self) -> Dynamics:
        """Mass and values from the same samples. A search needs this: it ranks tables by their values, and
        with few samples in a cell, a sweep on `dynamics` can lead away from the best of them.
        """
        discount = self.dynamics.discount
        return Estimates(
            self.counts, self.interface, discount, self._by_state, self._unvisited, False
        ).dynamics

    @property
    def pairs_tried(self) -> int:
        """How many (s, a) have a sample; unpooled, how many (t, s, a)."""
        return len(self.counts.rewards.keys)

    @property
    def coverage(self) -> float:
        """The share of (s, a) that have a sample, among the states that were acted in."""
        actions = self.counts.layout.actions
        return self.pairs_tried / (len((self.counts.rewards.keys // actions).unique_consecutive()) * actions)

    @property
    def fully_observed(self) -> bool:
        """Whether no observation was ever seen in two states at one stage."""
        return all(bool(stage.visited.observations.diff().all()) for stage in self._distinct_stages)

    def seen(self, stationary: bool) -> Tensor:
        """[1 or T, columns] bool: the table's cells in which an action was sampled or a log ended."""
        rows, width = 1 if stationary else len(self._distinct_stages), self.counts.layout.observations
        seen = self.columns.new_zeros(rows, width, dtype=torch.bool)
        for t, stage in enumerate(self._distinct_stages):
            seen[t % rows, stage.visited.observations] = True
        return seen.repeat_interleave(self.interface.memory_choices, 1)

    def sweep(self, table: Tensor) -> Sweep:
        """A sweep that starts from a full table, [T or 1, columns]."""
        rules = table.index_select(1, self.columns).unsqueeze(2)
        return Sweep(self.dynamics, rules.expand(self.dynamics.horizon, -1, -1))

    def effective_samples(self, sweep: Sweep, stages: int = 8) -> float:
        """(Σw)² / Σw² of the importance weights behind α̂, averaged over some evenly spaced stages."""
        sizes = []
        for t in range(0, self.dynamics.horizon, -(-self.dynamics.horizon // stages)):
            now = self._stages[t]
            flow = now.flow(sweep.mass(t), sweep.rules[t]).sum(1) * (now.route_samples > 0)
            sizes.append(flow.sum() ** 2 / (flow**2 / now.route_samples.clamp(min=1)).sum())
        return float(torch.stack(sizes).nan_to_num().mean())

    def share_in_gaps(self, table: Tensor) -> float:
        """The estimated share of a policy's steps that take an action never sampled in their state."""
        sweep, in_gaps, total = self.sweep(table), 0.0, 0.0
        for t, now in enumerate(self._stages):
            mass, memory = sweep.mass(t), self.interface.memory_choices
            missing = mass.new_zeros(now.tries.numel(), memory).index_fill_(0, self.dynamics.gaps[t].rows, 1)
            by_node = now.node_values(missing.view(now.states, -1, 1), sweep.rules[t])
            in_gaps, total = in_gaps + float((mass * by_node).sum()), total + float(mass.sum())
        return in_gaps / total

    def at(self, stage: int, table: Tensor) -> StageEstimates:
        """Q̂, q̂ and α̂ at one stage, for the policy with this table."""
        horizon = self.dynamics.horizon
        require(0 <= stage < horizon, f"stage must be from 0 to {horizon - 1}, not {stage}")
        device, now = self.columns.device, self._stages[stage]
        sweep, shape = self.sweep(table.to(device)), (now.states, now.observations)
        require_memory(24 * shape[0] * shape[1], "a dense q̂ and α̂", "use fewer state bins", device)

        def dense(by_node: Tensor) -> Tensor:
            return by_node.new_zeros(shape).index_put_((now.node_states, now.node_observations), by_node)

        joint = dense((sweep.mass(stage) + now.floor).sum((1, 2)))
        return StageEstimates(
            now.visited.true_states,
            self.observations,
            now.tries,
            sweep.action_values(stage).squeeze(2),
            dense(now.visited.observation_shares()),
            (joint / joint.sum(0)).nan_to_num(),
        )

    def _moves_by_stage(self) -> list[Tally]:
        """Keyed by cell·A + a: one tally if pooled, else one for each stage."""
        layout, (keys, counts, targets, _) = self.counts.layout, self.counts.moves
        if layout.pool_moves:
            return [self.counts.moves]
        assert targets is not None
        span = layout.cells * layout.actions
        firsts = torch.arange(layout.horizon + 1, device=keys.device) * span
        sizes = torch.searchsorted(keys, firsts).diff().tolist()
        parts = ((keys % span).split(sizes), counts.split(sizes), targets.split(sizes))
        return [Tally(*part) for part in zip(*parts, strict=True)]

    def _layers(self, moves: list[Tally]) -> list[Visited]:
        """One layer if pooled, else one for each stage and one for the end."""
        layout, starts = self.counts.layout, self.counts.starts
        arrivals = [(starts.keys, starts.counts)]
        for _, counts, targets, _ in moves:
            assert targets is not None
            goes_on = targets != ENDED
            arrivals.append((targets[goes_on] - 1, counts[goes_on]))
            if not layout.pool_moves and not len(arrivals[-1][0]):
                # A stage that no episode reached still needs a node, so it borrows a start.
                arrivals[-1] = (starts.keys[:1], starts.counts[:1])
        if layout.pool_moves:
            arrivals = [(torch.cat([cells for cells, _ in arrivals]), torch.cat([n for _, n in arrivals]))]
        return [
            Visited(tally(cells, layout.cells, counts=n), layout, self.interface) for cells, n in arrivals
        ]

    def _rewards_and_gaps(self) -> tuple[list[Tensor], list[UntriedPairs], list[Tensor | None]]:
        layout, device = self.counts.layout, self.columns.device
        every_action, last = torch.arange(layout.actions, device=device), layout.horizon - 1
        shared = layout.pool_moves and layout.pool_rewards
        size = 8 * sum(stage.tries.numel() for stage in self._stages[: 1 if shared else None])
        require_memory(size, "a reward for each stage, state and action", "use fewer state bins", device)

        @cache
        def rewards_at(t: int) -> tuple[Tensor, Tensor]:
            states = self._stages[t].visited.true_states[:, None]
            means, known = self.counts.rewards.find(
                layout.reward_key(states.new_tensor(t), states, every_action)
            )
            means = means.view(-1, 1)
            if not shared and self._unvisited != "zero":
                UntriedPairs(known, self._dtype).fill_cautiously(means)
            return means, known

        @cache
        def gaps_at(t: int) -> tuple[UntriedPairs, Tensor | None]:
            known = self._stages[t].tries > 0
            # Nothing follows the last stage, so there a reward is all there is to know.
            if t == last and not len(self.counts.finals.keys):
                known = known | rewards_at(0 if shared else t)[1]
            return UntriedPairs(known, self._dtype), self._bans(self._stages[t], known)

        stages = range(layout.horizon)
        gaps, bans = zip(*(gaps_at(0 if layout.pool_moves and t < last else t) for t in stages), strict=True)
        return [rewards_at(0 if shared else t)[0] for t in stages], list(gaps), list(bans)

    def _bans(self, now: EstimatedStage, known: Tensor) -> Tensor | None:
        tried = now.sum_by_observation(known[now.node_states].to(self._dtype)) > 0
        banned = ~tried & tried.any(1, keepdim=True)
        if not bool(banned.any()):
            return None
        memory = self.interface.memory_choices
        banned = banned.repeat_interleave(memory, 0).repeat_interleave(memory, 1).unsqueeze(2)
        return torch.zeros_like(banned, dtype=self._dtype).masked_fill_(banned, -torch.inf)

    def _terminal_values(self, layer: Visited) -> Tensor:
        values, known = self.counts.finals.find(layer.true_states)
        if self._unvisited != "zero" and bool(known.any()):
            values = torch.where(known, values, values[known].min())
        return values[layer.node_states]
