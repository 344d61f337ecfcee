"""Timing the model-based methods. The clock covers set-up and iterations, and no scoring."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from time import perf_counter
from typing import TypeVar

from mempi_torch.models.model import Model
from mempi_torch.paper.methods import start
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.exact.evaluation import exact_return, follow

SAME_RETURN = 1e-5
_REPEATS, _REPEAT_SECONDS = 5, 2.0


@dataclass(frozen=True)
class Solved:
    """value: the table's exact return. stochastic: the policy's before rounding, if there is one."""

    seconds: float
    value: float
    stochastic: float | None


@dataclass(frozen=True)
class Chase:
    """A gradient method's run after a target return.

    reached: the stochastic policy came within `SAME_RETURN` of it, after `seconds` and `steps`.
    rounded_seconds: when the rounded table first did, or None.
    """

    reached: bool
    seconds: float
    steps: int
    stochastic: float
    value: float
    rounded_seconds: float | None


Timed = TypeVar("Timed", Solved, Chase)


def solve(name: str, model: Model) -> Solved:
    """Run to convergence."""
    return _fastest(lambda: _solve_once(name, model))


def chase(name: str, model: Model, target: float, time_limit: float = inf) -> Chase:
    """Step until the target is reached, the method converges short of it, or the time is up."""
    return _fastest(lambda: _chase_once(name, model, target, time_limit))


def _fastest(measure: Callable[[], Timed]) -> Timed:
    """Short runs are repeated, as they suffer most from whatever else the machine does."""
    runs = [measure()]
    while len(runs) < _REPEATS and sum(run.seconds for run in runs) < _REPEAT_SECONDS:
        runs.append(measure())
    return min(runs, key=lambda run: run.seconds)


def _solve_once(name: str, model: Model) -> Solved:
    began = perf_counter()
    learner = start(name, model)
    while not learner.finished:
        learner.step()
    seconds = perf_counter() - began
    return Solved(seconds, exact_return(learner.table, model), learner.details().get("stochastic_return"))


def _chase_once(name: str, model: Model, target: float, time_limit: float) -> Chase:
    dynamics = exact_dynamics(model, full_precision=True)
    began = perf_counter()
    learner = start(name, model)
    seconds, rounded_seconds = perf_counter() - began, None
    while True:
        began = perf_counter()
        metrics = learner.step()
        seconds += perf_counter() - began
        if learner.iteration == 1 or metrics["policy/changed_cells"]:
            value = follow(dynamics, learner.table)[0]
        if rounded_seconds is None and value >= target - SAME_RETURN:
            rounded_seconds = seconds
        stochastic = metrics["return/stochastic"]
        reached = stochastic >= target - SAME_RETURN
        if reached or learner.finished or seconds >= time_limit:
            return Chase(reached, seconds, learner.iteration, stochastic, value, rounded_seconds)
