"""Training from Python, with no files."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import torch

from mempi_torch.counts.estimates import Estimates, StageEstimates
from mempi_torch.declarations.memory import Memory
from mempi_torch.devices import resolve_device
from mempi_torch.errors import MempiError, require
from mempi_torch.learners.contract import Metrics, Settings
from mempi_torch.learners.problem import Problem, Source
from mempi_torch.learners.registry import learner_class
from mempi_torch.policy.table import Policy
from mempi_torch.simulation.rollouts import DEFAULT_BATCH
from mempi_torch.training.trainer import Trainer


@dataclass(frozen=True, eq=False)
class Result:
    """summary: as in summary.json. history: for each iteration, the values that TensorBoard would show."""

    policy: Policy
    summary: dict[str, Any]
    history: list[Metrics]
    _estimates: Estimates | None = field(repr=False)

    def estimates(self, stage: int) -> StageEstimates:
        """Q̂, q̂ and α̂ at one stage, for the trained policy."""
        if self._estimates is None:
            raise MempiError("only algo=state_informed makes estimates")
        return self._estimates.at(stage, self.policy.table)


def train(
    source: Source,
    algo: str = "state_informed",
    *,
    options: Mapping[str, Any] | None = None,
    epsilon: float = Settings.epsilon,
    episodes: int = Settings.episodes,
    iterations: int | None = None,
    horizon: int | None = None,
    discount: float | None = None,
    seed: int = 0,
    device: str | torch.device = "auto",
    memory: Memory | None = None,
    stationary: bool = False,
    after_horizon: str = "repeat",
    scoring_episodes: int = Settings.scoring_episodes,
    evaluation_episodes: int = 1000,
    batch: int = DEFAULT_BATCH,
    cells: int | None = None,
    minutes: float | None = None,
) -> Result:
    """Train on a simulator, a model or a log. The arguments are the config keys; `options` holds `algo.*`."""
    kind = learner_class(algo).Options
    known = [option.name for option in fields(kind)]
    for name in options or {}:
        require(name in known, f"algo={algo} has no option {name!r}; it has: {', '.join(known) or 'none'}")
    require(evaluation_episodes >= 2, f"evaluation_episodes must be at least 2, not {evaluation_episodes}")
    settings = Settings(epsilon, episodes, iterations, scoring_episodes, seed, stationary, cells, minutes)
    problem = Problem(source, horizon, discount, memory, resolve_device(device), batch)
    trainer = Trainer(problem, algo, settings, kind(**(options or {})), after_horizon)
    while not trainer.learner.finished:
        trainer.step()
    estimates = getattr(trainer.learner, "estimates", None)
    return Result(trainer.policy(), trainer.summary(evaluation_episodes), trainer.history, estimates)
