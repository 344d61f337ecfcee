"""Observation-only policy iteration (the paper's section 4.2). It never looks at the state."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy_iteration.declared_bins.neighbours import safe_entry
from mempi_torch.policy_iteration.learners.contract import Learner, Metrics
from mempi_torch.policy_iteration.schedules import schedule_period
from mempi_torch.runtime.capacity import require_memory
from mempi_torch.runtime.devices import widest_float
from mempi_torch.runtime.errors import require
from mempi_torch.simulation.behaviour import Behaviour, Chooser
from mempi_torch.simulation.rollouts import Chunk
from mempi_torch.simulation.score import Score

_STATIONARY_PATIENCE = 3  # iterations in a row without an accepted step


@dataclass(frozen=True)
class ObservationOnlyOptions:
    schedule: Any = "backward"
    margin: float = 1.0
    max_sweeps: int = 5

    def __post_init__(self) -> None:
        require(self.margin >= 0, f"algo.margin must be at least 0, not {self.margin}")
        require(self.max_sweeps >= 1, f"algo.max_sweeps must be at least 1, not {self.max_sweeps}")


@dataclass(frozen=True, eq=False)
class Probe(Behaviour):
    """On-policy, except that each episode has one stage at which it takes a random entry with chance ε.

    span: a batch's episodes spread their probes evenly over this many stages, of which `first` is one.
    """

    first: int = 0
    span: int = 1

    def stages(self, episodes: int) -> Tensor:
        """[B], the stage that each episode of a batch probes."""
        steps = torch.arange(episodes, device=self.table.device) * self.span // episodes
        return steps + self.first if self.span == 1 else (steps + self.first) % self.span

    def chooser(
        self,
        interface: Interface,
        stages: range,
        episodes: int,
        generator: torch.Generator,
        device: torch.device,
    ) -> Chooser:
        assert isinstance(self.epsilon, float)
        follow = Behaviour(self.table).chooser(interface, stages, episodes, generator, device)
        exploring = torch.rand(episodes, generator=generator, device=device) < self.epsilon
        when = torch.where(exploring, self.stages(episodes), -1)
        random = torch.randint(interface.entries, (episodes,), generator=generator, device=device)

        def choose(stage: int, columns: Tensor) -> Tensor:
            entries, probed = follow(stage, columns), self.span > 1 or stage == self.first
            return torch.where(when == stage, random, entries) if probed else entries

        return choose


class ProbeReturns:
    """Monte Carlo returns from each episode's probed stage on, summed by the (o, a) of that stage.

    sums: [columns · entries, 3]: how many returns, their sum and the sum of their squares.
    """

    def __init__(self, probe: Probe, interface: Interface, discount: float) -> None:
        self._probe, self._entries, self._discount = probe, interface.entries, discount
        device = probe.table.device
        self.sums = torch.zeros(
            interface.columns * interface.entries, 3, dtype=widest_float(device), device=device
        )
        self._batch: list[tuple[Tensor, Tensor, Tensor]] = []

    def add(self, chunk: Chunk) -> None:
        when = self._probe.stages(chunk.entries.shape[1])
        probed = chunk.stages == when
        if chunk.alive is not None:
            probed &= chunk.alive[:-1]
        keys = ((chunk.columns[:-1] * self._entries + chunk.entries) * probed).sum(0)
        returns = self._weighed(chunk.rewards, chunk.stages, when)
        if chunk.terminal_values is not None:
            returns += self._weighed(chunk.terminal_values[None], chunk.stages[-1:] + 1, when)
        self._batch.append((keys, probed.sum(0), returns))
        if chunk.returns is not None:
            keys, counts, returns = (torch.stack(part).sum(0) for part in zip(*self._batch, strict=True))
            self.sums.index_add_(0, keys, torch.stack([counts, counts * returns, counts * returns**2], 1))
            self._batch = []

    def _weighed(self, rewards: Tensor, stages: Tensor, when: Tensor) -> Tensor:
        """The discounted sum, [B], of the rewards from each episode's probe on."""
        spread = self._probe.span > 1
        if spread and len(when) > 1:
            # Returns from different stages share a cell here. Less each stage's mean, they are comparable.
            rewards = rewards - rewards.mean(1, keepdim=True)
        delays = stages if spread else (stages - self._probe.first).clamp(min=0)
        return (self._discount ** delays.to(rewards.dtype) * rewards * (stages >= when)).sum(0)


def improved_rule(sums: Tensor, rule: Tensor, margin: float) -> tuple[Tensor, Tensor]:
    """argmaxₐ Q̄(o, a) over the tried actions, and each column's gain weighted by its visits.

    sums: [columns, entries, 3], as in `ProbeReturns`. An action is replaced only by one that beats it by
    more than `margin` standard errors, with the variance pooled over the column's actions.
    """
    counts, totals, squares = sums.unbind(2)
    means = totals / counts.clamp(min=1)
    best, choice = means.masked_fill(counts == 0, -torch.inf).max(1)
    freedom = (counts - 1).clamp(min=0).sum(1).clamp(min=1)
    variance = (squares - totals * means).sum(1).clamp(min=0) / freedom
    rows = torch.arange(len(rule), device=rule.device)
    held, tried = means[rows, rule], counts[rows, rule]
    error = (variance * (1 / tried.clamp(min=1) + 1 / counts[rows, choice].clamp(min=1))).sqrt()
    rounding = torch.finfo(sums.dtype).eps ** 0.75 * held.abs()
    better = (tried > 0) & (best - held > margin * error + rounding)
    return torch.where(better, choice, rule), torch.where(better, (best - held) * counts.sum(1), 0)


class ObservationOnly(Learner):
    """One iteration explores at one stage, estimates Q̄ₜ(o, a) from Monte Carlo returns, and improves πₜ.

    A stationary table is probed at all stages, one in each episode. Changing it changes every stage at
    once, which Theorem 1 does not cover, so a step is kept only if greedy episodes confirm it.
    """

    Options = ObservationOnlyOptions
    stored = ("visited", "unchanged", "greedy_return")

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        interface, device = self.problem.interface, self.problem.device
        require(self.settings.epsilon > 0, "epsilon must be above 0 for algo=observation_only")
        size = 8.0 * interface.columns * interface.entries * (8 + 3 * self.ranks.size)
        require_memory(size, "Q̄(o, a)", "lower memory.size or the number of bins", device)
        self._period = schedule_period(self.options.schedule, self.problem.horizon)
        # A learned memory starts as a running sum of the observations. No step could improve a constant
        # one: writing to it pays only once a later stage reads it, and the reverse.
        columns = torch.arange(interface.columns, device=device)
        memory = (columns // interface.memory_values + columns) % interface.memory_choices
        self.table = self.table + safe_entry(interface) + memory
        self.visited = torch.zeros_like(self.table, dtype=torch.bool)
        self.unchanged = 0
        self.greedy_return: float | None = None

    def iterate(self) -> Metrics:
        stationary, before = self.settings.stationary, self.table
        stage = self._period[self.iteration % len(self._period)]
        sums, behaviour = self._probe(stage)
        row = 0 if stationary else stage
        rule, gains = improved_rule(sums, self.table[row], self.options.margin)
        if stationary:
            self._keep_if_better(rule, gains)
        else:
            self.table = torch.cat([self.table[:row], rule[None], self.table[row + 1 :]])
            self.greedy_return = self.score(self.table).mean
        changed = int((self.table != before).sum())
        self.unchanged = 0 if changed else self.unchanged + 1
        settled = self.unchanged >= (_STATIONARY_PATIENCE if stationary else len(self._period))
        self.converged = settled or self.iteration + 1 >= self.options.max_sweeps * len(self._period)
        assert self.greedy_return is not None
        return {
            "return/greedy": self.greedy_return,
            "return/behaviour": behaviour.mean,
            "policy/changed_cells": float(changed),
        }

    def seen(self) -> Tensor:
        return self.visited

    def _probe(self, stage: int) -> tuple[Tensor, Score]:
        """All ranks' sums as [columns, entries, 3], and the score of their episodes."""
        problem, interface = self.problem, self.problem.interface
        span = problem.horizon if self.settings.stationary else 1
        probe = Probe(self.table, float(self.settings.epsilon), first=stage, span=span)
        returns = ProbeReturns(probe, interface, problem.discount)
        visited, own = self.visited.clone(), Score()
        for chunk in self.collect(probe):
            returns.add(chunk)
            cells = chunk.stages % len(visited) * interface.columns + chunk.columns[:-1]
            visited.view(-1).index_fill_(0, chunk.taken(cells), True)
            own += Score.of(chunk)
        all_sums, all_visited = zip(*self.ranks.gather([returns.sums, visited]), strict=True)
        self.visited = torch.stack(all_visited).any(0)
        return torch.stack(all_sums).sum(0).view(interface.columns, interface.entries, 3), self.total(own)

    def _keep_if_better(self, rule: Tensor, gains: Tensor) -> None:
        """Try all the changes, then the most promising half of them, and so on."""
        if self.greedy_return is None:
            self.greedy_return = self.score(self.table).mean
        order, count = gains.argsort(descending=True, stable=True), int(gains.count_nonzero())
        while count:
            candidate = self.table[0].index_copy(0, order[:count], rule[order[:count]])[None]
            if (measured := self.score(candidate).mean) > self.greedy_return:
                self.table, self.greedy_return = candidate, measured
                return
            count //= 2
