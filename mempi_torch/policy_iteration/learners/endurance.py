"""Whether a stationary table lasts beyond the horizon.

A balancing table that drifts slowly scores as well as one that does not, but its robot runs without end.
"""

from math import nan
from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.runtime.devices import generator_for
from mempi_torch.simulation.behaviour import AnyBehaviour
from mempi_torch.simulation.checks.drift import is_stationary
from mempi_torch.simulation.contract import has_steady_rewards
from mempi_torch.simulation.rollouts import CHUNK_STEPS, Batch, Rollouts
from mempi_torch.simulation.score import Score

STRETCH = 10  # long episodes are this many times the horizon, and so many times fewer are collected
CALM = 5  # and they explore so many times less, or they would end as early as the others
_FEWEST_EPISODES, _MOST_EPISODES = 48, 512
_MOST_LOST = 0.1  # of the episodes that outlive the horizon; and of what a step gains over random commands


class Endurance(NamedTuple):
    """
    lasting: of the episodes that outlive the horizon, the share that is still going when the trial ends.
    early, late: their mean reward for a step, late in the first horizon and in the last.
    error: the standard error of that difference. floor: the reward for a step of random commands.
    settles: the state of those that last is seen to stay put, so that any falls come by chance.
    """

    lasting: float
    early: float
    late: float
    error: float
    floor: float
    settles: bool = False

    @property
    def falls(self) -> bool:
        """Where steps cost, an episode that ends has lost nothing."""
        return self.early > 0 and self.lasting < 1 - _MOST_LOST

    @property
    def fails(self) -> bool:
        return self.falls or self.early - self.late > 3 * self.error + _MOST_LOST * abs(
            self.early - self.floor
        )


@torch.inference_mode()
def endurance_of(
    problem: Problem, behaviour: AnyBehaviour, random: float, settings: Settings, most: int | None = None
) -> Endurance | None:
    """Episodes run on for `STRETCH` horizons, or until they show that the rest would be like the last.

    random: the return of random commands. most: fewer horizons, where that many would take too long.
    Returns None if too few episodes outlive the horizon to tell.
    """
    rollouts, horizon = long_rollouts(problem), problem.horizon
    if rollouts is None or STRETCH == 1:
        return None
    hidden = problem.simulator.keeps_state  # so its drift cannot be seen
    count = (
        _FEWEST_EPISODES if hidden else min(max(settings.scoring_episodes, _FEWEST_EPISODES), _MOST_EPISODES)
    )
    generator = generator_for(problem.device, settings.seed, "endurance")
    batch = Batch(rollouts, min(count, rollouts.batch), 0, generator)
    _mean_rewards(batch, behaviour, horizon // 2)
    early = _mean_rewards(batch, behaviour, horizon)
    outlived = int(early.isfinite().sum())
    if outlived < batch.size / 2:
        return None
    settled = []
    for done in range(1, min(max(most or STRETCH, 2), STRETCH)):
        states, halves = [batch.state.clone()], []
        for stage in (done * horizon + horizon // 2, (done + 1) * horizon):
            halves.append(_mean_rewards(batch, behaviour, stage))
            states.append(batch.state.clone())
        drops = early - torch.lerp(halves[1], halves[0], horizon // 2 / horizon)
        lasted = drops.isfinite()
        found = _endurance(early, drops[lasted], random / horizon)
        # Three more than were seen to end bounds the rate of endings with 95% confidence.
        at_worst = (outlived - int(lasted.sum()) + 3) / (outlived * done) * (STRETCH - 1)
        if not hidden and int(lasted.sum()) >= outlived / 4:
            settled.append(is_stationary(*(part.cpu()[lasted].double() for part in states)))
        if batch.ended or (not hidden and at_worst <= _MOST_LOST and not found.fails and settled[-1]):
            break
    return found._replace(settles=2 * sum(settled) > len(settled))


def _mean_rewards(batch: Batch, behaviour: AnyBehaviour, until: int) -> Tensor:
    """[B], each episode's mean reward from now to stage `until`. NaN if it has ended by then."""
    total, steps = torch.zeros(batch.size, dtype=torch.float64, device="cpu"), until - batch.stage
    while batch.stage < until and not batch.ended:
        chunk = batch.advance(behaviour, min(until - batch.stage, CHUNK_STEPS // batch.size), False)
        sums = chunk.rewards.sum(0)
        total += (sums if chunk.alive is None else sums.where(chunk.alive[-1], nan)).cpu()
    return total / max(steps, 1) if batch.stage == until else total + nan


def _endurance(early: Tensor, drops: Tensor, floor: float) -> Endurance:
    """early: NaN for an episode that ended within the horizon. drops: of those that have lasted since."""
    lasting, first = len(drops) / int(early.isfinite().sum()), float(early.nanmean())
    drops = drops if len(drops) > 1 else drops.new_zeros(2)
    return Endurance(
        lasting, first, first - float(drops.mean()), float(drops.std()) / len(drops) ** 0.5, floor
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
