"""Simulator in, lookup table out: memoryless policy iteration for episodic POMDPs.

The names here are the public API. Each is imported on first use, so that `mempi --help` stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

_HOMES = {
    "Actuator": "policy.declarations.actuators",
    "Controller": "policy.controller",
    "EpisodeLog": "sysid.logs.episode_log",
    "Evaluation": "training.evaluation",
    "Interface": "policy.declarations.interface",
    "Memory": "policy.declarations.memory",
    "MempiError": "runtime.errors",
    "Model": "models.model",
    "Policy": "policy.table",
    "Randomized": "simulation.wrappers.randomized",
    "Result": "training.api",
    "Sensor": "policy.declarations.sensors",
    "Shape": "simulation.contract",
    "Simulator": "simulation.contract",
    "StageEstimates": "policy_iteration.declared_bins.estimates",
    "Step": "simulation.contract",
    "cost_index": "policy_iteration.schedules",
    "evaluate": "training.evaluation",
    "exact_return": "policy_iteration.exact.evaluation",
    "export_policy": "deploy.export.writing",
    "load_model": "models.files.model_file",
    "load_policy": "policy.storage",
    "random_model": "models.random",
    "read_log": "sysid.logs.reader",
    "save_model": "models.files.model_file",
    "save_policy": "policy.storage",
    "train": "training.api",
    "upper_bound": "policy_iteration.exact.bound",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from mempi_torch.deploy.export.writing import export_policy as export_policy
    from mempi_torch.models.files.model_file import load_model as load_model
    from mempi_torch.models.files.model_file import save_model as save_model
    from mempi_torch.models.model import Model as Model
    from mempi_torch.models.random import random_model as random_model
    from mempi_torch.policy.controller import Controller as Controller
    from mempi_torch.policy.declarations.actuators import Actuator as Actuator
    from mempi_torch.policy.declarations.interface import Interface as Interface
    from mempi_torch.policy.declarations.memory import Memory as Memory
    from mempi_torch.policy.declarations.sensors import Sensor as Sensor
    from mempi_torch.policy.storage import load_policy as load_policy
    from mempi_torch.policy.storage import save_policy as save_policy
    from mempi_torch.policy.table import Policy as Policy
    from mempi_torch.policy_iteration.declared_bins.estimates import StageEstimates as StageEstimates
    from mempi_torch.policy_iteration.exact.bound import upper_bound as upper_bound
    from mempi_torch.policy_iteration.exact.evaluation import exact_return as exact_return
    from mempi_torch.policy_iteration.schedules import cost_index as cost_index
    from mempi_torch.runtime.errors import MempiError as MempiError
    from mempi_torch.simulation.contract import Shape as Shape
    from mempi_torch.simulation.contract import Simulator as Simulator
    from mempi_torch.simulation.contract import Step as Step
    from mempi_torch.simulation.wrappers.randomized import Randomized as Randomized
    from mempi_torch.sysid.logs.episode_log import EpisodeLog as EpisodeLog
    from mempi_torch.sysid.logs.reader import read_log as read_log
    from mempi_torch.training.api import Result as Result
    from mempi_torch.training.api import train as train
    from mempi_torch.training.evaluation import Evaluation as Evaluation
    from mempi_torch.training.evaluation import evaluate as evaluate
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return list(_HOMES)
