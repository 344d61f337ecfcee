"""Policy evaluation: μ moves forward, and Q backward. Exact models and estimates both take this form."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import isqrt
from typing import ClassVar

import torch
from torch import Tensor

from mempi_torch.policy_iteration.speedups.checkpointing import CheckpointedSequence
from mempi_torch.policy_iteration.speedups.dense import Float32Transitions
from mempi_torch.policy_iteration.speedups.matrices import as_sparse
from mempi_torch.policy_iteration.stages import Stage

# A sweep that would hold more recomputes from checkpoints, which takes it up to twice as long.
MOST_HELD_BYTES = 2**30


@dataclass(eq=False)
class Dynamics:
    """The two recursions of policy evaluation. Shapes are those of `stages.py`.

    rewards: for each stage, r(s, a) as [S·A, 1].
    start: [N], the mass on stage 0's nodes.
    terminal: [N'], the value of the nodes after the last stage.
    memory: M, the learned memory values. An episode starts with memory 0.
    tolerance: a relative gain up to this is rounding, and changes no action.
    """

    stages: Sequence[Stage]
    rewards: Sequence[Tensor]
    start: Tensor
    terminal: Tensor
    discount: float
    memory: int
    tolerance: float
    # A guard against cycles that rounding could cause; exact sweeps settle in tens.
    max_sweeps: ClassVar[int] = 1000

    @property
    def horizon(self) -> int:
        return len(self.stages)

    @property
    def columns(self) -> int:
        return self.stages[0].observations * self.memory

    @property
    def entries(self) -> int:
        return self.stages[0].actions * self.memory

    @property
    def device(self) -> torch.device:
        return self.start.device

    @property
    def cost(self) -> float:
        """Rough work of one pass over every stage, for one table."""
        return sum(stage.cost for stage in self.stages) * self.memory**2

    @cached_property
    def bytes_per_table(self) -> int:
        """What a sweep holds for one table if it keeps μ and Q at every stage."""
        return self._bytes(sum(len(stage.floor) + stage.states * stage.actions for stage in self.stages))

    def stride(self, tables: int) -> int:
        """The stages between checkpoints in a sweep of so many tables; more than T if it needs none."""
        return isqrt(self.horizon) if tables * self.bytes_per_table > MOST_HELD_BYTES else self.horizon + 1

    def bytes_held(self, tables: int) -> int:
        """With checkpoints, that is μ and V at about 2√T stages each, and Q at one."""
        if (stride := self.stride(tables)) > self.horizon:
            return tables * self.bytes_per_table
        largest = max(self.stages, key=lambda stage: len(stage.floor))
        places = 2 * (self.horizon // stride + stride)
        return tables * self._bytes(places * len(largest.floor) + largest.states * largest.actions)

    def _bytes(self, numbers: int) -> int:
        """So many numbers for each memory value, with one stage's temporaries and π at every stage."""
        passing = 3 * (len(self.stages[-1].floor) * self.memory + self.columns) * self.entries
        tables = 24 * self.horizon * self.columns
        return (numbers * self.memory + passing) * self.start.element_size() + tables

    @property
    def backs_up_in_float32(self) -> bool:
        """Whether `back_up` reads P as float32. `advance` never does."""
        return isinstance(self.stages[0].backward, Float32Transitions)

    def start_mass(self) -> Tensor:
        mass = self.start.new_zeros(len(self.start), self.memory, 1)
        mass[:, 0, 0] = self.start
        return mass

    def terminal_values(self) -> Tensor:
        return self.terminal[:, None, None].repeat(1, self.memory, 1)

    def advance(self, stage: int, mass: Tensor, rule: Tensor) -> Tensor:
        """μₜ₊₁ from μₜ and πₜ."""
        now = self.stages[stage]
        return (now.forward @ now.flow(mass, rule)).view(-1, self.memory, rule.shape[-1])

    def back_up(self, stage: int, next_values: Tensor) -> Tensor:
        """Qₜ(s, a) = rₜ(s, a) + discount · Σ pₜ(n'|s, a) Vₜ₊₁(n')."""
        return self.with_rewards(stage, self.stages[stage].backward @ next_values.flatten(1))

    def with_rewards(self, stage: int, expected_values: Tensor) -> Tensor:
        """Qₜ from the sum in `back_up`, [S·A, M·B]."""
        values = torch.add(self.rewards[stage], expected_values, alpha=self.discount)
        return values.view(self.stages[stage].states, self.entries, -1)

    def linear_back_up(self, stage: int) -> tuple[Tensor, Tensor, Tensor]:
        """`back_up` as (P, sparse [S·A, N']; r, [S·A]; [S·A], 1 where Q is the worst value instead)."""
        rewards = self.rewards[stage][:, 0]
        return as_sparse(self.stages[stage].backward), rewards, torch.zeros_like(rewards)

    def observation_values(self, stage: int, mass: Tensor, action_values: Tensor) -> Tensor:
        """Pr(o) Q̄ₜ(o, a)."""
        return self.stages[stage].observation_values(mass, action_values)

    def start_value(self, node_values: Tensor) -> Tensor:
        """The return L, [B], from V₀."""
        return self.start @ node_values[:, 0]

    def values_before(self, stages: range, values: Tensor, rules: Sequence[Tensor] | Tensor) -> Tensor:
        """V at the first of `stages`, from V after the last, by a backward pass that keeps nothing.

        rules: one for each of those stages, or one for them all.
        """
        for k, stage in reversed(list(enumerate(stages))):
            values = self.stages[stage].node_values(self.back_up(stage, values), rules[k % len(rules)])
        return values

    def returns(self, rules: Sequence[Tensor] | Tensor) -> Tensor:
        """L for each of B tables."""
        return self.start_value(self.values_before(range(self.horizon), self.terminal_values(), rules))

    def fully_observed_values(self) -> Iterator[Tensor]:
        """Q₀, Q₁, ... of the problem in which the state is seen, by value iteration."""
        last, from_the_end = self.horizon - 1, CheckpointedSequence(self.terminal_values(), self.stride(1))

        def earlier(k: int, values: Tensor) -> Tensor:
            best = self.back_up(last - k, values).amax(1, keepdim=True)
            return self.stages[last - k].at_nodes(best).repeat(1, self.memory, 1)

        return (self.back_up(stage, from_the_end.at(last - stage, earlier)) for stage in range(self.horizon))
