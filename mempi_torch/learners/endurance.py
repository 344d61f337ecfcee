"""Whether a stationary table lasts beyond the horizon.

A balancing table that drifts slowly scores as well as one that does not, but its robot runs without end.
"""

from typing import NamedTuple

import torch

from mempi_torch.learners.problem import Problem
from mempi_torch.runtime.devices import generator_for
from mempi_torch.simulation.behaviour import AnyBehaviour
from mempi_torch.simulation.contract import has_steady_rewards
from mempi_torch.simulation.rollouts import Rollouts
from mempi_torch.simulation.score import Score

STRETCH = 10  # long episodes are this many times the horizon, and so many times fewer are collected
CALM = 5  # and they explore so many times less, or they would end as early as the others
_EPISODES = 48
_MOST_LOST = 0.1  # of the episodes that outlive the horizon; and of what a step gains over random commands


class Endurance(NamedTuple):
    """
    lasting: of the episodes that outlive the horizon, the share that also outlives the long one.
    early, late: their mean reward for a step, late in the first horizon and in the last.
    error: the standard error of that difference. floor: the reward for a step of random commands.
    """

    lasting: float
    early: float
    late: float
    error: float
    floor: float

    @property
    def falls(self) -> bool:
        """Where steps cost, an episode that ends has lost nothing."""
        return self.early > 0 and self.lasting < 1 - _MOST_LOST

    @property
    def fails(self) -> bool:
        return self.falls or self.early - self.late > 3 * self.error + _MOST_LOST * abs(
            self.early - self.floor
        )


def endurance_of(problem: Problem, behaviour: AnyBehaviour, random: float, seed: int) -> Endurance | None:
    """random: the return of random commands. None if too few episodes outlive the horizon to tell."""
    rollouts, horizon, batches = long_rollouts(problem), problem.horizon, []
    if rollouts is None:
        return None
    for chunk in rollouts.chunks(
        behaviour, min(_EPISODES, rollouts.batch), generator_for(problem.device, seed, "endurance")
    ):
        batches.append(
            chunk.rewards if chunk.alive is None else chunk.rewards.where(chunk.alive[1:], torch.nan)
        )
    rewards = torch.cat(batches).cpu()
    rewards = torch.nn.functional.pad(rewards, (0, 0, 0, rollouts.horizon - len(rewards)), value=torch.nan)
    early, late = rewards[horizon // 2 : horizon].mean(0), rewards[-horizon:].mean(0)
    outlived, lasted = ~early.isnan(), ~late.isnan()
    if outlived.sum() < len(outlived) / 2:
        return None
    drops = (early - late)[lasted] if lasted.sum() > 1 else early.new_zeros(2)
    first, error = float(early.nanmean()), float(drops.std()) / len(drops) ** 0.5
    return Endurance(
        float(lasted.sum() / outlived.sum()), first, first - float(drops.mean()), error, random / horizon
    )


def long_rollouts(problem: Problem) -> Rollouts | None:
    """None where the problem does not go on, unchanged, past its horizon."""
    simulator = problem.simulator
    steady = simulator.time_invariant and has_steady_rewards(simulator)
    if problem.model is not None or not steady or not simulator.runs_past_horizon:
        return None
    return problem.rollouts_of(problem.interface, STRETCH)


def all_lasted(score: Score, horizon: int) -> bool:
    return score.steps == score.episodes * horizon


def at_ceiling(greedy: Score, behaviour: Score, horizon: int) -> bool:
    """Whether episodes can end early, but every greedy one lasted and earned the same reward for it."""
    alike = greedy.standard_error <= 1e-9 * greedy.mean
    return alike and greedy.mean > 0 and all_lasted(greedy, horizon) and not all_lasted(behaviour, horizon)
