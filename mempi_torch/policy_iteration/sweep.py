"""Memoryless policy iteration: the one loop behind the paper's Algorithms 1 and 2."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mempi_torch.policy_iteration.improvement import greedy
from mempi_torch.policy_iteration.policy_evaluation import Dynamics
from mempi_torch.policy_iteration.speedups.checkpointing import CheckpointedSequence
from mempi_torch.policy_iteration.speedups.q_cache import KeptValues, RecomputedValues
from mempi_torch.runtime.capacity import require_memory
from mempi_torch.runtime.heap import keep_freed_memory


class Sweep:
    """B tables under improvement, with the μₜ and Qₜ that are still valid for them.

    Changing πₜ makes μ stale after t and Q stale before t. Only those are recomputed, and only on demand.
    Where they would not fit, only checkpoints are kept; then ask for stages in order, up or down.

    tables: [T, columns, B] indices, or [T, columns, entries, B] probabilities.
    notice_unchanged: compare each new rule with the old, so that no change makes nothing stale. That
        costs a host synchronisation for each stage, so by default it is on for the CPU alone.
    """

    def __init__(
        self, dynamics: Dynamics, tables: Tensor | Sequence[Tensor], notice_unchanged: bool | None = None
    ) -> None:
        keep_freed_memory()
        self.dynamics = dynamics
        self.rules = list(tables)
        require_memory(
            dynamics.bytes_held(self.size),
            f"a sweep over {dynamics.stages[-1].states:,} states and {dynamics.horizon:,} stages",
            "lower horizon, memory.size or the number of state bins",
            dynamics.device,
        )
        self.notice_unchanged = (
            dynamics.device.type == "cpu" if notice_unchanged is None else notice_unchanged
        )
        stride = dynamics.stride(self.size)
        self._masses = CheckpointedSequence(dynamics.start_mass(), stride)
        self._values = (
            KeptValues(dynamics, self.rules)
            if stride > dynamics.horizon
            else RecomputedValues(dynamics, self.rules, stride)
        )
        self._settled: set[int] = set()  # stages already greedy for the current tables

    @property
    def size(self) -> int:
        """B, the number of tables."""
        return self.rules[0].shape[-1]

    @property
    def tables(self) -> Tensor:
        return torch.stack(self.rules)

    @property
    def mass_updates(self) -> int:
        return self._masses.steps

    @property
    def value_updates(self) -> int:
        return self._values.updates

    def mass(self, stage: int) -> Tensor:
        """μₜ over nodes."""
        return self._masses.at(stage, self._advance)

    def _advance(self, stage: int, mass: Tensor) -> Tensor:
        return self.dynamics.advance(stage, mass, self.rules[stage])

    def action_values(self, stage: int) -> Tensor:
        """Qₜ(s, a)."""
        # After k improvements that changed nothing, the next k are unlikely to, so their Q will stay valid.
        return self._values.at(stage, len(self._settled))

    def observation_values(self, stage: int) -> Tensor:
        """Pr(o) Q̄ₜ(o, a)."""
        values = self.dynamics.observation_values(stage, self.mass(stage), self.action_values(stage))
        # With one stage, neither μ nor Q depends on the table.
        return values.expand(-1, -1, self.size) if self.dynamics.horizon == 1 else values

    def returns(self) -> Tensor:
        """L for each table, [B]. For a single table it is always in the model's own precision."""
        if self.size == 1 and self.dynamics.backs_up_in_float32:
            return self._return_from_masses()
        return self.dynamics.start_value(
            self.dynamics.stages[0].node_values(self.action_values(0), self.rules[0])
        )

    def _return_from_masses(self) -> Tensor:
        """L = Σₜ discountᵗ E rₜ. After a whole period without change, every μₜ is already known."""
        dynamics = self.dynamics
        total = dynamics.terminal @ self.mass(dynamics.horizon).sum(1)
        for stage in reversed(range(dynamics.horizon)):
            flow = dynamics.stages[stage].flow(self.mass(stage), self.rules[stage])
            total = dynamics.rewards[stage].view(-1) @ flow.sum(1) + dynamics.discount * total
        return total

    def improve(self, stage: int) -> None:
        """One policy improvement: πₜ(o) becomes argmaxₐ Q̄ₜ(o, a)."""
        if stage in self._settled:
            return
        self.set_rule(
            stage, greedy(self.observation_values(stage), self.rules[stage], self.dynamics.tolerance)
        )
        if self.notice_unchanged:
            self._settled.add(stage)

    def soften(self, stage: int, temperatures: Tensor, by_cell: Tensor) -> None:
        """An improvement by softmax of Q̄ over a temperature for each table, [B].

        For tables marked in `by_cell`, [B] bool, the temperature's unit is each cell's max Q̄ - mean Q̄.
        """
        now, values = self.dynamics.stages[stage], self.observation_values(stage)
        losses = values - values.amax(1, keepdim=True)
        unit = now.observation_mass(self.mass(stage) + now.floor)
        unit = torch.where(by_cell, -losses.mean(1), unit)
        scale = (unit * temperatures).clamp(min=torch.finfo(unit.dtype).tiny)
        # Products of still smaller probabilities would be subnormal, which slows a CPU down many times.
        self.set_rule(stage, (losses / scale.unsqueeze(1)).clamp(min=-30.0).softmax(1))

    def set_rule(self, stage: int, rule: Tensor) -> None:
        if self.notice_unchanged and torch.equal(rule, self.rules[stage]):
            return
        self.rules[stage] = rule
        self._settled.clear()
        self._masses.forget_after(stage)
        self._values.forget_before(stage)

    def run(self, period: Sequence[int], sweeps: int | None = None) -> bool:
        """Repeat `period` at most `sweeps` times. True once a whole period has changed nothing."""
        for _ in range(self.dynamics.max_sweeps if sweeps is None else sweeps):
            before = list(self.rules)
            for stage in period:
                self.improve(stage)
            if all(old is new or torch.equal(old, new) for old, new in zip(before, self.rules, strict=True)):
                return True
        return False
