"""Telling stationary tables apart when they all last the whole horizon.

A balancing table that drifts slowly scores as well as one that does not, but its robot runs without end.
"""

from mempi_torch.learners.problem import Problem
from mempi_torch.simulation.contract import has_steady_rewards
from mempi_torch.simulation.rollouts import Rollouts
from mempi_torch.simulation.score import Score

STRETCH = 10  # long episodes are this many times the horizon, and so many times fewer are collected
CALM = 5  # and they explore so many times less, or they would end as early as the others


def long_rollouts(problem: Problem) -> Rollouts | None:
    """None where the problem does not go on, unchanged, past its horizon."""
    simulator = problem.simulator
    steady = simulator.time_invariant and has_steady_rewards(simulator)
    if problem.model is not None or not steady or not simulator.runs_past_horizon:
        return None
    return Rollouts(
        simulator,
        problem.interface,
        STRETCH * problem.horizon,
        problem.discount,
        problem.device,
        problem.batch,
    )


def all_lasted(score: Score, horizon: int) -> bool:
    return score.steps == score.episodes * horizon


def at_ceiling(greedy: Score, behaviour: Score, horizon: int) -> bool:
    """Whether episodes can end early, but every greedy one lasted and earned the same reward for it."""
    alike = greedy.standard_error <= 1e-9 * greedy.mean
    return alike and greedy.mean > 0 and all_lasted(greedy, horizon) and not all_lasted(behaviour, horizon)
