"""The typed form of the YAML configuration, and the problem that it describes."""

import warnings
from dataclasses import dataclass, fields
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigKeyError, MissingMandatoryValue, OmegaConfBaseException

from mempi_torch.declarations.memory import Memory
from mempi_torch.errors import MempiError, require
from mempi_torch.learners.contract import Settings
from mempi_torch.learners.problem import Problem, Source
from mempi_torch.learners.registry import learner_class
from mempi_torch.simulation.guard import blaming


@dataclass
class Config:
    """conf/config.yaml holds the defaults and says what each key does."""

    env: dict[str, Any]
    algo: dict[str, Any]
    memory: dict[str, Any]
    randomize: dict[str, Any]
    epsilon: float
    episodes: int
    iterations: int | None
    horizon: int | None
    discount: float | None
    seed: int
    device: str
    stationary: bool
    after_horizon: str
    scoring_episodes: int
    evaluation_episodes: int
    batch: int
    save_rollouts: bool
    resume: str | None
    name: str
    cells: int | None
    minutes: float | None

    def __post_init__(self) -> None:
        for key, least in (("evaluation_episodes", 2), ("batch", 1), ("horizon", 1)):
            value = getattr(self, key)
            require(value is None or value >= least, f"{key} must be at least {least}, not {value}")
        require(
            self.discount is None or 0 <= self.discount <= 1,
            f"discount must be from 0 to 1, not {self.discount}",
        )
        require(
            "_target_" in self.env,
            "the env's YAML must have a _target_: the class or function that builds it",
        )
        require(
            not isinstance(self.env.get("env"), dict),
            "a YAML file with an `env:` section must start with the line `# @package _global_`",
        )
        require("name" in self.algo, "the algo's YAML must have a name")
        self.settings = Settings(
            **{setting.name: getattr(self, setting.name) for setting in fields(Settings)}
        )
        options = {key: value for key, value in self.algo.items() if key != "name"}
        self.options = typed(learner_class(self.algo["name"]).Options, options, "algo.")
        self.controller_memory = typed(Memory, self.memory, "memory.")


def typed(kind: type, values: DictConfig | dict[str, Any], prefix: str = "") -> Any:
    """An instance of the dataclass `kind`, or one line on the key that does not fit it."""
    try:
        plain = OmegaConf.to_container(OmegaConf.create(values), resolve=True, throw_on_missing=True)
        return OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(kind), plain))
    except MissingMandatoryValue as error:
        raise MempiError(f"{prefix}{error.full_key} must be given") from error
    except ConfigKeyError as error:
        raise MempiError(f"unknown key {prefix}{error.full_key}") from error
    except OmegaConfBaseException as error:
        raise MempiError(f"{prefix}{error.full_key}: {str(error).splitlines()[0]}") from error


def build_source(config: Config, device: torch.device) -> Source:
    """The simulator, model or log that `env` names, under `randomize`."""
    with blaming(f"env={config.name}"):
        try:
            source = instantiate(config.env, _convert_="all")
        except InstantiationException as error:
            cause: BaseException = error
            while cause.__cause__ is not None and not isinstance(cause, MempiError):
                cause = cause.__cause__
            if isinstance(cause, ImportError | AttributeError) and "Error locating target" in str(error):
                raise MempiError(
                    f"env={config.name}: cannot import {config.env['_target_']}: {cause}; "
                    "your own code is looked for in the --config-dir folder and its parent"
                ) from error
            raise cause from None
    randomize = {key: value for key, value in config.randomize.items() if value}
    if not randomize:
        return source
    from mempi_torch.simulation.randomized import Randomized

    known = ("parameters", "noise", "bias", "dropout", "delay")
    for key in randomize:
        require(key in known, f"unknown key randomize.{key}; there are: {', '.join(known)}")
    problem = Problem(source, config.horizon, config.discount, device=device)
    randomized = Randomized(problem.simulator, **randomize)
    # The trial runs on the CPU, which a simulator that keeps tensors elsewhere cannot do.
    for name in randomized.idle_parameters() if device.type == "cpu" else ():
        warnings.warn(
            f"randomize.parameters.{name} changed nothing in a short trial; if other values are worked out "
            "from it, override set_parameters",
            stacklevel=1,
        )
    return randomized


def build_problem(config: Config, device: torch.device) -> Problem:
    source = build_source(config, device)
    return Problem(source, config.horizon, config.discount, config.controller_memory, device, config.batch)
