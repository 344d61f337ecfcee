"""What moves mass forward and values backward. Exact models and estimates both take this form."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from mempi_torch.kernels.dense import HalvedStochastic
from mempi_torch.sweeps.stages import Stage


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

    @property
    def bytes_per_table(self) -> int:
        """What a sweep holds for one table: μ, Q and π at every stage, and one stage's temporaries."""
        held = sum(len(stage.floor) + stage.states * stage.actions for stage in self.stages) * self.memory
        passing = 3 * (len(self.stages[-1].floor) * self.memory + self.columns) * self.entries
        return (held + passing) * self.start.element_size() + 24 * self.horizon * self.columns

    @property
    def rounds_values(self) -> bool:
        """Whether `back_up` reads P as float32. `advance` never does."""
        return isinstance(self.stages[0].backward, HalvedStochastic)

    @cached_property
    def shares_passes(self) -> bool:
        """Whether `back_up_together` applies and pays: every stage reads the same large dense P."""
        first = self.stages[0].backward
        large = isinstance(first, HalvedStochastic) and first.beyond_cache
        return large and self.memory == 1 and all(stage.backward is first for stage in self.stages)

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
        now = self.stages[stage]
        values = torch.add(self.rewards[stage], now.backward @ next_values.flatten(1), alpha=self.discount)
        return values.view(now.states, self.entries, -1)

    def back_up_together(self, stages: range, next_values: Tensor, rules: Sequence[Tensor]) -> list[Tensor]:
        """Qₜ at consecutive `stages`, last first, for one deterministic table.

        V needs only the actions in use. Once it is known at every stage, one pass over P gives every Q.
        """
        matrix, values = self.stages[0].backward, [next_values[:, 0]]
        assert isinstance(matrix, HalvedStochastic)
        for stage in stages[:-1]:
            now, expected = self.stages[stage], matrix.for_actions(rules[stage].unique(), values[-1])
            in_use = torch.add(self.rewards[stage], expected, alpha=self.discount)
            values.append(now.node_values(in_use.view(now.states, -1, 1), rules[stage])[:, 0])
        products = matrix.times_each(torch.cat(values, 1).T).unsqueeze(2)
        return [
            torch.add(self.rewards[stage], expected, alpha=self.discount).view(-1, self.entries, 1)
            for stage, expected in zip(stages, products, strict=True)
        ]

    def observation_values(self, stage: int, mass: Tensor, action_values: Tensor) -> Tensor:
        """Pr(o) Q̄ₜ(o, a)."""
        return self.stages[stage].observation_values(mass, action_values)

    def start_value(self, node_values: Tensor) -> Tensor:
        """The return L, [B], from V₀."""
        return self.start @ node_values[:, 0]

    def returns(self, rules: Sequence[Tensor] | Tensor) -> Tensor:
        """L for each of B tables, by one backward pass that keeps nothing. One rule serves every stage."""
        values = self.terminal_values()
        for stage in reversed(range(self.horizon)):
            values = self.stages[stage].node_values(self.back_up(stage, values), rules[stage % len(rules)])
        return self.start_value(values)

    def fully_observed_values(self) -> list[Tensor]:
        """Qₜ of the problem in which the state is seen, by value iteration."""
        values, by_stage = self.terminal_values(), []
        for stage in reversed(range(self.horizon)):
            by_stage.append(self.back_up(stage, values))
            best, owners = by_stage[-1].amax(1, keepdim=True), self.stages[stage].node_states
            values = (best if owners is None else best[owners]).repeat(1, self.memory, 1)
        return by_stage[::-1]
