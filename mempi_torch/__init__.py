"""Simulator in, lookup table out: memoryless policy iteration for episodic POMDPs.

The names here are the public API. Each is imported on first use, so that `mempi --help` stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

_HOMES = {
    "Actuator": "declarations.actuators",
    "Controller": "policy.controller",
    "EpisodeLog": "files.logs.episode_log",
    "Evaluation": "training.evaluation",
    "Interface": "declarations.interface",
    "Memory": "declarations.memory",
    "MempiError": "runtime.errors",
    "Model": "models.model",
    "Policy": "policy.table",
    "Randomized": "simulation.randomized",
    "Result": "training.api",
    "Sensor": "declarations.sensors",
    "Shape": "simulation.contract",
    "Simulator": "simulation.contract",
    "StageEstimates": "declared_bins.empirical_model",
    "Step": "simulation.contract",
    "cost_index": "tabular.schedules",
    "evaluate": "training.evaluation",
    "exact_return": "models.evaluation",
    "export_policy": "export.writing",
    "load_model": "files.model_file",
    "load_policy": "policy.storage",
    "random_model": "models.random",
    "read_log": "files.logs.reader",
    "save_model": "files.model_file",
    "save_policy": "policy.storage",
    "train": "training.api",
    "upper_bound": "models.bound",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from mempi_torch.declarations.actuators import Actuator as Actuator
    from mempi_torch.declarations.interface import Interface as Interface
    from mempi_torch.declarations.memory import Memory as Memory
    from mempi_torch.declarations.sensors import Sensor as Sensor
    from mempi_torch.declared_bins.empirical_model import StageEstimates as StageEstimates
    from mempi_torch.export.writing import export_policy as export_policy
    from mempi_torch.files.logs.episode_log import EpisodeLog as EpisodeLog
    from mempi_torch.files.logs.reader import read_log as read_log
    from mempi_torch.files.model_file import load_model as load_model
    from mempi_torch.files.model_file import save_model as save_model
    from mempi_torch.models.bound import upper_bound as upper_bound
    from mempi_torch.models.evaluation import exact_return as exact_return
    from mempi_torch.models.model import Model as Model
    from mempi_torch.models.random import random_model as random_model
    from mempi_torch.policy.controller import Controller as Controller
    from mempi_torch.policy.storage import load_policy as load_policy
    from mempi_torch.policy.storage import save_policy as save_policy
    from mempi_torch.policy.table import Policy as Policy
    from mempi_torch.runtime.errors import MempiError as MempiError
    from mempi_torch.simulation.contract import Shape as Shape
    from mempi_torch.simulation.contract import Simulator as Simulator
    from mempi_torch.simulation.contract import Step as Step
    from mempi_torch.simulation.randomized import Randomized as Randomized
    from mempi_torch.tabular.schedules import cost_index as cost_index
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
