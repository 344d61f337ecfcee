"""The methods under comparison, by the names that the figures use."""

from typing import Any, NamedTuple

from mempi_torch.models.model import Model
from mempi_torch.policy_iteration.learners.contract import Learner, Settings
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.training.registry import learner_class


class Method(NamedTuple):
    algo: str
    options: dict[str, Any]
    colour: str
    dashes: str = "-"


_LITERAL = {
    "keep_counts": False,
    "pool": False,
    "unvisited": "zero",
    "optimism": False,
    "keep_best": False,
    "schedule": "forward_backward",
    "sweeps": 1,
    "effort": 0,
}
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
