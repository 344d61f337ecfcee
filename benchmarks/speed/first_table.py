"""Timing our learner to the first table that reaches a target."""

import time
from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

from mempi_torch import Policy, Simulator
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.training.trainer import Trainer


class Arrival(NamedTuple):
    """seconds: inf if the run ended short of the target."""

    score: float
    seconds: float
    steps: int
    iterations: int
    policy: Policy


def time_to_target(
    simulator: Simulator, score: Callable[[Policy], float], target: float, **settings: Any
) -> Arrival:
    """The default training, scored after each iteration that leaves a table, with the clock stopped."""
    began, reached = time.perf_counter(), -inf
    trainer = Trainer(Problem(simulator), "state_informed", Settings(**settings))
    learner = trainer.learner
    while reached < target and not learner.finished:
        trainer.step()
        paused = time.perf_counter()
        reached = score(trainer.policy()) if learner.has_table else reached
        began += time.perf_counter() - paused
    seconds = time.perf_counter() - began if reached >= target else inf
    return Arrival(reached, seconds, learner.simulator_steps, learner.iteration, trainer.policy())
