"""The methods under comparison, by the names that the figures use, and how they are run and timed."""

from math import inf
from time import perf_counter
from typing import Any, NamedTuple

import yaml

from mempi_torch.models.model import Model
from mempi_torch.policy_iteration.exact.evaluation import exact_return
from mempi_torch.policy_iteration.learners.contract import Learner, Settings
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.runtime.config_folder import CONFIG_FOLDER
from mempi_torch.training.registry import learner_class


class Method(NamedTuple):
    algo: str
    options: dict[str, Any]
    colour: str
    dashes: str = "-"


SAME_RETURN = 1e-5
_REPEATS, _REPEAT_SECONDS = 5, 2.0
_LITERAL = yaml.safe_load((CONFIG_FOLDER / "experiment" / "paper_state_informed.yaml").read_bytes())["algo"]
_ORANGE, _BLUE, _GREEN, _RED = "#e69900", "#3d9bd6", "#009980", "#cc6600"  # as in the paper

METHODS = {
    "policy iteration": Method("model_based", {"effort": 0}, _ORANGE),
    "plain policy gradient": Method("policy_gradient", {"growth": 1.0}, _BLUE, ":"),
    "policy gradient": Method("policy_gradient", {}, _BLUE),
    "natural policy gradient": Method("policy_gradient", {"natural": True}, _BLUE, "--"),
    "exhaustive search": Method("exhaustive", {}, "black"),
    "MILP": Method("milp", {"time_limit": None}, _GREEN),
    "geometric": Method("geometric", {}, _RED),
    "state-informed": Method("state_informed", {}, "black"),
    "state-informed, literal": Method("state_informed", _LITERAL, "black", "--"),
    "observation-only": Method("observation_only", {}, _ORANGE),
    "LSPI": Method("lspi", {}, _GREEN),
    "REINFORCE": Method("reinforce", {}, _BLUE),
}
GRADIENT_METHODS = ("plain policy gradient", "policy gradient", "natural policy gradient")


def start(name: str, model: Model, **settings: Any) -> Learner:
    kind = learner_class(METHODS[name].algo)
    return kind(Problem(model), Settings(**settings), kind.Options(**METHODS[name].options))


class Solved(NamedTuple):
    """
    seconds: of set-up and iterations, with no scoring.
    value: the table's exact return. stochastic: the policy's before rounding, if there is one.
    reached: that policy came within `SAME_RETURN` of the target. rounded_seconds: when the table first did.
    """

    seconds: float
    value: float
    stochastic: float | None
    reached: bool
    rounded_seconds: float | None


def solve(name: str, model: Model, target: float = inf, time_limit: float = inf) -> Solved:
    """Run a model-based method until it converges, reaches the target return, or the time is up.

    Short runs are repeated and the fastest counts, as they suffer most from whatever else the machine does.
    """
    runs: list[Solved] = []
    while len(runs) < _REPEATS and sum(run.seconds for run in runs) < _REPEAT_SECONDS:
        runs.append(_solve_once(name, model, target - SAME_RETURN, time_limit))
    return min(runs, key=lambda run: run.seconds)


def _solve_once(name: str, model: Model, enough: float, time_limit: float) -> Solved:
    began = perf_counter()
    learner = start(name, model)
    seconds, reached, rounded_seconds = perf_counter() - began, False, None
    while not (reached or learner.finished or seconds >= time_limit):
        began = perf_counter()
        metrics = learner.step()
        seconds += perf_counter() - began
        reached = metrics.get("return/stochastic", -inf) >= enough
        changed = enough < inf and (learner.iteration == 1 or metrics["policy/changed_cells"])
        if rounded_seconds is None and changed and exact_return(learner.table, model) >= enough:
            rounded_seconds = seconds
    stochastic = learner.details().get("stochastic_return")
    return Solved(seconds, exact_return(learner.table, model), stochastic, reached, rounded_seconds)
