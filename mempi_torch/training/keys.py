"""The settings that the command line and `train()` share, and their checks."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from mempi_torch.learned_cells.config import LearnerConfig
from mempi_torch.policy.table import AFTER_HORIZON
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.policy_iteration.learners.problem import MAX_HORIZON
from mempi_torch.runtime.devices import resolve_device
from mempi_torch.runtime.errors import require
from mempi_torch.training.registry import learner_class
from mempi_torch.training.values import checked


@dataclass
class Keys:
    """conf/config.yaml holds the defaults and says what each key does."""

    epsilon: float
    episodes: int
    iterations: int | None
    minutes: float | None
    horizon: int | None
    discount: float | None
    seed: int
    device: str
    stationary: bool
    cells: int | None
    switch_cost: float
    after_horizon: str
    scoring_episodes: int
    evaluation_episodes: int
    batch: int
    smooth: float = field(default=Settings.smooth, kw_only=True)
    robust: float | None = field(default=None, kw_only=True)
    learner: dict[str, Any] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for key, least in (("evaluation_episodes", 2), ("batch", 1), ("horizon", 1)):
            value = getattr(self, key)
            require(value is None or value >= least, f"{key} must be at least {least}, not {value}")
        require(
            (self.horizon or 1) <= MAX_HORIZON, f"horizon must be at most {MAX_HORIZON:,}, not {self.horizon}"
        )
        require(
            self.discount is None or 0 <= self.discount <= 1,
            f"discount must be from 0 to 1, not {self.discount}",
        )
        require(
            self.after_horizon in AFTER_HORIZON,
            f"after_horizon must be one of {', '.join(AFTER_HORIZON)}, not {self.after_horizon!r}",
        )
        resolve_device(self.device)
        given = {key: value for key, value in (self.learner or {}).items() if value is not None}
        learner = checked(LearnerConfig, given, "learner.")
        shared = {setting.name: getattr(self, setting.name) for setting in fields(Settings)}
        shared["learner"] = {key: getattr(learner, key) for key in given}
        self.settings = Settings(**shared)


def options_for(algo: str, values: Mapping[str, Any]) -> Any:
    """The keys under `algo`, as that algorithm's `Options`."""
    return checked(learner_class(algo).Options, values, "algo.")
