"""The mean return of sampled episodes."""

from __future__ import annotations

from dataclasses import dataclass, field
from math import inf, sqrt

import torch
from torch import Tensor

from mempi_torch.policy.table import Policy
from mempi_torch.simulation.behaviour import AnyBehaviour, Behaviour, Rule
from mempi_torch.simulation.rollouts import Chunk, Rollouts

PRIZE = 3  # a last reward of so many times the usual size marks a goal, or if negative a penalty


@dataclass(frozen=True)
class Score:
    """A running summary of episodes. Scores add.

    squared_deviations: the sum of (return - mean)².
    unseen_steps: the steps taken in a table cell that training never met.
    """

    episodes: int = 0
    mean: float = 0.0
    squared_deviations: float = 0.0
    steps: int = 0
    unseen_steps: int = 0

    @classmethod
    def of(cls, chunk: Chunk, unseen_steps: int = 0) -> Score:
        if chunk.returns is None:
            return cls(steps=chunk.steps, unseen_steps=unseen_steps)
        return cls.of_returns(chunk.returns, chunk.steps, unseen_steps)

    @classmethod
    def of_returns(cls, returns: Tensor, steps: int = 0, unseen_steps: int = 0) -> Score:
        variance, mean = torch.var_mean(returns, correction=0)
        return cls(len(returns), float(mean), float(variance) * len(returns), steps, unseen_steps)

    def __add__(self, other: Score) -> Score:
        share, shift = other.episodes / max(self.episodes + other.episodes, 1), other.mean - self.mean
        return Score(
            self.episodes + other.episodes,
            self.mean + share * shift,
            self.squared_deviations + other.squared_deviations + shift**2 * share * self.episodes,
            self.steps + other.steps,
            self.unseen_steps + other.unseen_steps,
        )

    @property
    def standard_error(self) -> float:
        return (
            sqrt(self.squared_deviations / (self.episodes - 1) / self.episodes) if self.episodes > 1 else inf
        )

    @property
    def ci95(self) -> float:
        """Half the width of the mean's 95% confidence interval, by the normal approximation."""
        return 1.96 * self.standard_error

    @property
    def unseen_share(self) -> float:
        return self.unseen_steps / max(self.steps, 1)


@dataclass
class Endings:
    """lasts: the last reward of each episode that ended before the horizon. total: the sum of all rewards."""

    horizon: int
    lasts: list[float] = field(default_factory=list)
    total: float = 0.0

    def add(self, chunk: Chunk) -> None:
        self.total += float(chunk.rewards.sum())
        if chunk.alive is not None:
            endings = (chunk.alive[:-1] > chunk.alive[1:]) & (chunk.stages < self.horizon - 1)
            self.lasts += chunk.rewards[endings].tolist()

    def usual(self, score: Score) -> float:
        """The mean reward of the other steps."""
        return (self.total - sum(self.lasts)) / max(score.steps - len(self.lasts), 1)

    def failed_share(self, score: Score) -> float:
        """Where steps earn, an ending fails unless it brings a prize; where they cost, if it is punished."""
        usual = self.usual(score)
        return sum(last <= PRIZE * usual for last in self.lasts) / score.episodes


def score_table(rollouts: Rollouts, table: Tensor, episodes: int, generator: torch.Generator) -> Score:
    """table: [rows, columns] entries, or [rows, columns, entries] probabilities."""
    return score_behaviour(rollouts, Behaviour(table), episodes, generator)


def score_behaviour(
    rollouts: Rollouts, behaviour: AnyBehaviour, episodes: int, generator: torch.Generator
) -> Score:
    return sum(map(Score.of, rollouts.chunks(behaviour, episodes, generator)), Score())


def behaviour_of(policy: Policy, rollouts: Rollouts) -> AnyBehaviour:
    """A policy as its controller runs it, past its last row too."""
    table = policy.table.to(rollouts.device)
    if policy.tree is not None:
        return Rule.of(policy.tree.to(rollouts.device), table)
    rows = [len(table) if (row := policy.row_at(t)) is None else row for t in range(rollouts.horizon)]
    return Behaviour(torch.cat([table, torch.full_like(table[:1], policy.interface.entries)]), rows=rows)


def score_policy(
    rollouts: Rollouts,
    policy: Policy,
    episodes: int,
    generator: torch.Generator,
    endings: Endings | None = None,
) -> Score:
    """Also counts the steps in cells that training never met, and adds to `endings`."""
    behaviour, total, unseen = behaviour_of(policy, rollouts), Score(), None
    if isinstance(behaviour, Behaviour) and policy.seen is not None:
        by_row = torch.zeros_like(behaviour.table, dtype=torch.bool)
        by_row[:-1] = ~policy.seen.to(rollouts.device)
        unseen = by_row, torch.tensor(behaviour.rows, device=rollouts.device)
    for chunk in rollouts.chunks(behaviour, episodes, generator):
        met = (
            0
            if unseen is None
            else int(chunk.taken(unseen[0][unseen[1][chunk.stages], chunk.columns[:-1]]).sum())
        )
        total += Score.of(chunk, met)
        if endings is not None:
            endings.add(chunk)
    return total
