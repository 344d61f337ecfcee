"""Least-squares policy iteration (Lagoudakis and Parr), which takes the observation for the state."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mempi_torch.policy_iteration.learners.contract import Learner, Metrics
from mempi_torch.runtime.capacity import require_memory
from mempi_torch.runtime.devices import widest_float
from mempi_torch.runtime.errors import require
from mempi_torch.simulation.behaviour import Behaviour
from mempi_torch.simulation.rollouts import Chunk
from mempi_torch.simulation.score import Score

_MAX_SOLVES = 50  # LSTDQ solves on one data set; only a stationary table needs more than one


@dataclass(frozen=True)
class LspiOptions:
    keep_data: bool = True
    ridge: float = 1e-3
    max_iterations: int = 30

    def __post_init__(self) -> None:
        require(self.ridge > 0, f"algo.ridge must be above 0, not {self.ridge}")
        require(
            self.max_iterations >= 1, f"algo.max_iterations must be at least 1, not {self.max_iterations}"
        )


class Lspi(Learner):
    """One iteration collects ε-soft episodes, and runs LSPI to convergence on all the data.

    There is one indicator feature for each (t, o, a), or (o, a) if stationary. LSTDQ's system is then

        (N(o, a) + ridge) w(o, a) - discount · Σ N(o, a, o') w'(o', π(o')) = Σ rewards

    counts, rewards: [rows, columns, entries]. moves: the distinct (t, o, a, o') that were seen, as sorted
    keys, with their `move_counts`.
    """

    Options = LspiOptions
    stored = ("counts", "rewards", "moves", "move_counts")

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        interface, device = self.problem.interface, self.problem.device
        require(self.ranks.size == 1, "algo=lspi runs in one process; start it without torchrun")
        require(interface.memory_choices == 1, "algo=lspi cannot learn a memory; use memory=window")
        size = (
            48.0 * self.table.numel() * interface.entries
            + 24.0 * self.settings.stationary * interface.columns**2
        )
        require_memory(size, "LSPI", "lower horizon, memory.size or the number of bins", device)
        self._forget()

    def iterate(self) -> Metrics:
        if not self.options.keep_data:
            self._forget()
        own = Score()
        for chunk in self.collect(Behaviour(self.table, self.settings.epsilon)):
            self._count(chunk)
            own += Score.of(chunk)
        before = self.table
        self.table = self._solve_stationary() if self.settings.stationary else self._solve_staged()
        changed = int((self.table != before).sum())
        self.converged = changed == 0 or self.iteration + 1 >= self.options.max_iterations
        return {
            "return/greedy": self.score(self.table).mean,
            "return/behaviour": self.total(own).mean,
            "policy/changed_cells": float(changed),
        }

    def seen(self) -> Tensor:
        return self.counts.any(2)

    def _forget(self) -> None:
        self.counts = self.table.new_zeros(*self.table.shape, self.problem.interface.entries)
        self.rewards = self.counts.to(widest_float(self.problem.device))
        self.moves = self.move_counts = self.table.new_zeros(0)

    def _count(self, chunk: Chunk) -> None:
        rows, columns, entries = self.counts.shape
        features = (chunk.stages % rows * columns + chunk.columns[:-1]) * entries + chunk.entries
        rewards = chunk.rewards.clone()
        if chunk.terminal_values is not None:
            rewards[-1] += self.problem.discount * chunk.terminal_values
        taken = chunk.taken(features)
        self.counts = self.counts.view(-1).index_add(0, taken, torch.ones_like(taken)).view_as(self.counts)
        self.rewards = self.rewards.view(-1).index_add(0, taken, chunk.taken(rewards)).view_as(self.rewards)

        continues = (chunk.stages + 1 < self.problem.horizon).expand_as(features)
        continues = continues if chunk.alive is None else continues & chunk.alive[1:]
        new = (features * columns + chunk.columns[1:])[continues]
        self.moves, slots = torch.cat([self.moves, new]).unique(return_inverse=True)
        added = torch.cat([self.move_counts, torch.ones_like(new)])
        self.move_counts = torch.zeros_like(self.moves).index_add_(0, slots, added)

    def _solve_staged(self) -> Tensor:
        """The system is block triangular, so one backward pass reaches LSPI's fixed point."""
        rows, columns, entries = self.counts.shape
        firsts = torch.arange(rows + 1, device=self.table.device) * columns * entries * columns
        bounds = torch.searchsorted(self.moves, firsts).tolist()
        values, rules = self.rewards.new_zeros(columns), []
        for row in reversed(range(rows)):
            weights = self._weights(row, slice(bounds[row], bounds[row + 1]), values)
            rules.append(self._greedy(row, weights))
            values = weights.gather(1, rules[-1][:, None])[:, 0]
        return torch.stack(rules[::-1])

    def _solve_stationary(self) -> Tensor:
        _, columns, entries = self.counts.shape
        sources, taken, targets = torch.unravel_index(self.moves, (columns, entries, columns))
        rule = self._greedy(0, self.counts[0].to(self.rewards.dtype))
        for _ in range(_MAX_SOLVES):
            chosen = torch.arange(columns, device=rule.device), rule
            system = (self.counts[0][chosen].to(self.rewards.dtype) + self.options.ridge).diag()
            followed = (self.move_counts * (taken == rule[sources])).to(system.dtype)
            system.index_put_((sources, targets), -self.problem.discount * followed, accumulate=True)
            values = torch.linalg.solve(system, self.rewards[0][chosen])
            before, rule = rule, self._greedy(0, self._weights(0, slice(None), values))
            if torch.equal(before, rule):
                break
        return rule[None]

    def _weights(self, row: int, moves: slice, next_values: Tensor) -> Tensor:
        """w(o, a), given w'(o', π(o'))."""
        _, columns, entries = self.counts.shape
        keys = self.moves[moves]
        later = self.problem.discount * (self.move_counts[moves] * next_values[keys % columns])
        sums = self.rewards[row].view(-1).index_add(0, keys // columns % (columns * entries), later)
        return sums.view(columns, entries) / (self.counts[row].to(sums.dtype) + self.options.ridge)

    def _greedy(self, row: int, weights: Tensor) -> Tensor:
        """Among the tried actions: an untried one's weight is 0 only because of the ridge."""
        return weights.masked_fill(self.counts[row] == 0, -torch.inf).argmax(1)
