"""Episodes reduced to counts and reward sums. Counts add across batches, ranks and iterations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mempi_torch.policy_iteration.declared_bins.tally import Tally, merged, tally, tally_pairs
from mempi_torch.runtime.devices import widest_float
from mempi_torch.runtime.errors import require

ENDED = 0  # the target of a step that terminated its episode; any other target is 1 + the next cell
_TALLIES = ("starts", "moves", "rewards", "finals")


@dataclass(frozen=True)
class Layout:
    """How tuples become keys. A *cell* (s, o) is the number o·S + s.

    observations: the table's columns, less learned memory, which the world does not depend on.
    pool_moves, pool_rewards: count all stages as stage 0.
    """

    states: int
    observations: int
    actions: int
    horizon: int
    pool_moves: bool
    pool_rewards: bool

    def __post_init__(self) -> None:
        require(
            self.move_keys < 2**63 and self.reward_keys < 2**63,
            f"{self.states:,} state bins and {self.observations:,} observations are too many to index; "
            "use fewer state bins",
        )

    @property
    def cells(self) -> int:
        return self.states * self.observations

    @property
    def move_keys(self) -> int:
        return (1 if self.pool_moves else self.horizon) * self.cells * self.actions

    @property
    def reward_keys(self) -> int:
        return (1 if self.pool_rewards else self.horizon) * self.states * self.actions

    def cell(self, states: Tensor, observations: Tensor) -> Tensor:
        return states.add(observations, alpha=self.states)

    def move_key(self, stages: Tensor, cells: Tensor, actions: Tensor) -> Tensor:
        keys = actions.add(cells, alpha=self.actions)
        return keys if self.pool_moves else keys.add_(stages, alpha=self.cells * self.actions)

    def reward_key(self, stages: Tensor, states: Tensor, actions: Tensor) -> Tensor:
        keys = actions.add(states, alpha=self.actions)
        return keys if self.pool_rewards else keys.add(stages, alpha=self.states * self.actions)


@dataclass(frozen=True, eq=False)
class Counts:
    """
    starts: N₀(s, o), by cell.
    moves: Nₜ(s, o, a, s', o'), by move key and target.
    rewards: Nₜ(s, a) and the sum of its rewards, by reward key.
    finals: the episodes that reached the horizon in each state, and the sum of their terminal values.
    """

    layout: Layout
    starts: Tally
    moves: Tally
    rewards: Tally
    finals: Tally

    @classmethod
    def of(
        cls,
        layout: Layout,
        start_cells: Tensor,
        moves: tuple[Tensor, Tensor],
        rewards: tuple[Tensor, Tensor],
        finals: tuple[Tensor, Tensor] | None = None,
    ) -> Counts:
        """From samples: (move keys, targets), (reward keys, rewards), (states, terminal values)."""
        final_states, final_values = finals or (rewards[0][:0], rewards[1][:0])
        return cls(
            layout,
            tally(start_cells, layout.cells),
            tally_pairs(moves[0], layout.move_keys, moves[1], layout.cells + 1),
            tally(rewards[0], layout.reward_keys, rewards[1]),
            tally(final_states, layout.states, final_values),
        )

    @classmethod
    def empty(cls, layout: Layout, device: torch.device) -> Counts:
        none = torch.zeros(0, dtype=torch.int64, device=device)
        return cls.of(layout, none, (none, none), (none, none.to(widest_float(device))))

    @classmethod
    def total(cls, parts: Sequence[Counts]) -> Counts:
        layout = parts[0].layout
        ranges = (layout.cells, layout.move_keys, layout.reward_keys, layout.states)
        tallies = []
        for name, key_range in zip(_TALLIES, ranges, strict=True):
            filled = [getattr(part, name) for part in parts if len(getattr(part, name).keys)]
            tallies.append(merged(filled or [getattr(parts[0], name)], key_range, layout.cells + 1))
        return cls(layout, *tallies)

    def to_data(self) -> dict[str, Any]:
        return {name: getattr(self, name)._asdict() for name in _TALLIES}

    @classmethod
    def from_data(cls, layout: Layout, data: dict[str, Any]) -> Counts:
        return cls(layout, *(Tally(**data[name]) for name in _TALLIES))
