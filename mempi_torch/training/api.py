"""Training from Python, leaving no files."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from tempfile import TemporaryDirectory
from typing import Any

import torch

from mempi_torch.deploy.export.c_header import table_bytes
from mempi_torch.deploy.export.writing import export_policy
from mempi_torch.policy.declarations.memory import Memory
from mempi_torch.policy.table import Policy
from mempi_torch.policy_iteration.declared_bins.estimates import Estimates, StageEstimates
from mempi_torch.policy_iteration.learners.contract import Metrics, Settings
from mempi_torch.policy_iteration.learners.problem import Problem, Source
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.runtime.notices import noting_warnings
from mempi_torch.simulation.rollouts import DEFAULT_BATCH
from mempi_torch.training.envelope import with_envelope
from mempi_torch.training.export_check import last_check, spare_copy
from mempi_torch.training.keys import Keys, options_for
from mempi_torch.training.margins import with_margins
from mempi_torch.training.source import device_for, require_task, source_record, warn_of_parameters
from mempi_torch.training.trainer import Trainer
from mempi_torch.training.values import checked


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
    switch_cost: float = 0.0,
    smooth: float = Settings.smooth,
    robust: float | None = None,
    learner: dict[str, Any] | None = None,
) -> Result:
    """Train on a simulator, a model or a log.

    The arguments are the config keys. `options` holds those under `algo`.
    """
    arguments = locals() | {"device": f"cuda:{device}" if type(device) is int else str(device)}
    keys = checked(Keys, {key.name: arguments[key.name] for key in fields(Keys)})
    require(
        isinstance(options, Mapping | None), f"options must be a dict of the algo's keys, not {options!r}"
    )
    require(
        isinstance(memory, Memory | None),
        f"memory must be a Memory, such as Memory('window', 2), not {memory!r}",
    )
    own_options = options_for(algo, options or {})
    notes: list[str] = []
    with noting_warnings(notes):
        require_task(source)
        place = device_for(keys.device, source, keys.episodes, keys.batch)
        problem = Problem(source, keys.horizon, keys.discount, memory, place, keys.batch)
        trainer = Trainer(problem, algo, keys.settings, own_options, keys.after_horizon)
        warn_of_parameters(source, place)
    untouched = spare_copy(source, problem)
    trainer.start_clock()
    while not trainer.learner.finished:
        trainer.step()
    policy = trainer.policy(source=source_record(source))
    with noting_warnings(notes), TemporaryDirectory() as folder:
        summary, export = trainer.summary(keys.evaluation_episodes), export_policy(policy, "python", folder)
        summary |= last_check(export, trainer, summary, lambda: untouched) | {"warnings": notes}
        policy = with_envelope(with_margins(policy, summary), trainer)
    summary["table_bytes"] = table_bytes(policy)
    return Result(policy, summary, trainer.history, getattr(trainer.learner, "estimates", None))
