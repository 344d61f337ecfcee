"""What a run trains on: building it from its settings, and choosing its device."""

import inspect
import logging
import warnings
from contextlib import suppress
from typing import Any, get_type_hints

import torch
from torch import Tensor

from mempi_torch.envs.gym.simulator import GymSimulator
from mempi_torch.policy_iteration.learners.problem import Problem, Source
from mempi_torch.runtime.devices import resolve_device
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.simulation.checks.check import Finding
from mempi_torch.simulation.checks.guard import blaming
from mempi_torch.simulation.wrappers.base import unwrapped
from mempi_torch.simulation.wrappers.randomized import Randomized
from mempi_torch.training.keys import Keys
from mempi_torch.training.values import converted, require_known

_SHIPPED = ("mempi_torch.", "simulators.")
_HYDRA_KEYS = ("_target_", "_args_", "_convert_", "_partial_", "_recursive_")


def instantiated(env: dict[str, Any], name: str) -> Source:
    """What `env._target_` makes of the other keys."""
    # Imported here, as the Python API needs no Hydra.
    from hydra.errors import InstantiationException
    from hydra.utils import get_object, instantiate

    logging.getLogger("hydra.utils").disabled = True  # it would print each error that it also raises
    with blaming(f"env={name}"):
        try:
            return instantiate(_fitted(env, get_object(env["_target_"])), _convert_="all")
        except (InstantiationException, ImportError) as error:
            cause: BaseException = error
            while cause.__cause__ is not None and not isinstance(cause, MempiError):
                cause = cause.__cause__
            locating = isinstance(error, ImportError) or "Error locating target" in str(error)
            if locating and isinstance(cause, ImportError | AttributeError):
                raise MempiError(
                    f"env={name}: cannot import {env['_target_']}: {cause}; your own code is looked for in "
                    "the current folder, the --config-dir folder and its parent"
                ) from error
            raise cause from None


def _fitted(env: dict[str, Any], target: Any) -> dict[str, Any]:
    """Refuse a key that `target` does not take. Only our own annotations are held against the values."""
    given = {key: value for key, value in env.items() if key not in _HYDRA_KEYS}
    parameters = {}
    with suppress(ValueError):  # compiled code may have no signature
        parameters = dict(inspect.signature(target).parameters)
    if parameters and all(one.kind != one.VAR_KEYWORD for one in parameters.values()):
        require_known(given, list(parameters), "env.")
    if not env["_target_"].startswith(_SHIPPED):
        return env
    hints: dict[str, Any] = {}
    for builder in [base.__init__ for base in target.__mro__[::-1]] if isinstance(target, type) else [target]:  # type: ignore[misc]
        with suppress(NameError):
            hints |= get_type_hints(builder)
    return env | {
        key: converted(value, hints.get(key), f"env.{key}") for key, value in given.items() if key in hints
    }


def randomized(source: Source, randomize: dict[str, Any], keys: Keys, device: torch.device) -> Source:
    wanted = {key: value for key, value in randomize.items() if value}
    if not wanted:
        return source
    source = Randomized(Problem(source, keys.horizon, keys.discount, device=device).simulator, **wanted)
    warn_of_parameters(source, device)
    return source


def warn_of_parameters(source: Source, device: torch.device) -> None:
    if not isinstance(source, Randomized):
        return
    stale = source.stale_attributes()
    for name, attributes in stale.items():
        warnings.warn(
            f"randomize.parameters.{name} is not the same robot as env.{name}: the constructor works out "
            f"{', '.join(attributes)} from it, in a way that cannot be repeated for each episode; work that "
            "out in step, or override set_parameters",
            stacklevel=1,
        )
    # The trial runs on the CPU, which a simulator that keeps tensors elsewhere cannot do.
    for name in source.idle_parameters() if device.type == "cpu" else ():
        if name not in stale:
            warnings.warn(
                f"randomize.parameters.{name} changed nothing in a short trial; if other values are worked "
                "out from it, override set_parameters",
                stacklevel=1,
            )


def robot_findings(source: Source) -> list[Finding]:
    """What the simulator of a robot file loaded and assumed. Any other source has none."""
    return getattr(unwrapped(source), "robot_findings", list)()


def robot_record(source: Source) -> dict[str, int]:
    """The checksum of a robot file. Any other source has none."""
    return getattr(unwrapped(source), "robot_record", dict)()


def require_task(source: Source) -> None:
    """A robot file can be checked and fitted without a task, but not trained."""
    for finding in robot_findings(source):
        require(finding.verdict != "FAILED", finding.message)
        if finding.verdict == "warning":
            warnings.warn(finding.message, stacklevel=1)


def device_for(name: str | torch.device, source: Source, episodes: int, batch: int) -> torch.device:
    """`auto` leaves the CPU only for large operations, or for a source whose tensors are on a GPU already.

    Each operation on a GPU costs a launch, which small ones never earn back, and a Gymnasium environment
    steps on the CPU wherever its readings go.
    """
    if name != "auto" or not torch.cuda.is_available():
        return resolve_device(name)
    nominal = unwrapped(source)
    held = getattr(nominal, "__dict__", {}).values()
    there = any(isinstance(value, Tensor) and value.device.type == "cuda" for value in held)
    return resolve_device(
        name,
        there or (not isinstance(nominal, GymSimulator) and Problem(source, batch=batch).is_large(episodes)),
    )


def source_record(source: Source) -> dict[str, Any]:
    """By which a policy knows its source again: the kind, and the horizon and discount that it came with."""
    nominal = unwrapped(source)
    own = {key: getattr(nominal, key, None) for key in ("horizon", "discount")}
    kind = nominal.id if isinstance(nominal, GymSimulator) else type(nominal).__name__
    own = {key: None if value is None else float(value) for key, value in own.items()}
    return {"kind": kind} | own | robot_record(source)
