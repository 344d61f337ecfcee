"""The typed form of the YAML configuration, and the source that it describes."""

from dataclasses import dataclass
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from mempi_torch.policy.declarations.memory import Memory
from mempi_torch.policy_iteration.learners.problem import Source
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.training.keys import Keys, options_for
from mempi_torch.training.source import instantiated, randomized
from mempi_torch.training.values import checked, require_known


@dataclass
class Config(Keys):
    """The shared keys, and those of a run with files."""

    env: dict[str, Any]
    algo: dict[str, Any]
    memory: dict[str, Any]
    randomize: dict[str, Any]
    save_rollouts: bool
    resume: str | None
    name: str

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            not isinstance(self.env.get("env"), dict),
            "a YAML file with an `env:` section must start with the line `# @package _global_`",
        )
        require(
            isinstance(self.env.get("_target_"), str),
            "the env's YAML must have a _target_: the class or function that builds it",
        )
        require(isinstance(self.algo.get("name"), str), "the algo's YAML must have a name, such as milp")
        require_known(self.randomize, ("parameters", "noise", "bias", "dropout", "delay"), "randomize.")
        options = {key: value for key, value in self.algo.items() if key != "name"}
        self.options = options_for(self.algo["name"], options)
        self.controller_memory = checked(Memory, self.memory, "memory.")


def typed(kind: type, values: DictConfig | dict[str, Any]) -> Any:
    """An instance of the dataclass `kind`, with OmegaConf's interpolations resolved."""
    try:
        plain = OmegaConf.to_container(OmegaConf.create(values), resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise MempiError(f"{error.full_key} must be given") from error
    except OmegaConfBaseException as error:
        raise MempiError(f"{error.full_key}: {str(error).splitlines()[0]}") from error
    assert isinstance(plain, dict)
    return checked(kind, plain)


def build_source(config: Config, device: torch.device) -> Source:
    """The simulator, model or log that `env` names, under `randomize`."""
    return randomized(instantiated(config.env, config.name), config.randomize, config, device)
