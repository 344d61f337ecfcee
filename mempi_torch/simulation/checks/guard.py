"""Turning a simulator's mistakes into messages that name the cause."""

import sysconfig
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor

from mempi_torch.policy.declarations.binning import Grid
from mempi_torch.policy.declarations.sensors import Sensor, inputs_of, with_sources
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.simulation.contract import Simulator, Step

_NOT_THE_USERS = (str(Path(__file__).parents[2]), sysconfig.get_path("purelib"), sysconfig.get_path("stdlib"))


@contextmanager
def blaming(what: str) -> Iterator[None]:
    """Report an exception from a user's code in one line, with the place where it was raised."""
    try:
        yield
    except MempiError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not frame.filename.startswith(_NOT_THE_USERS)]
        place = f" ({Path(own[-1].filename).name}:{own[-1].lineno})" if own else ""
        raise MempiError(
            f"{what} raised {type(error).__name__}: {' '.join(str(error).split())}{place}"
        ) from error


def require_declarations(simulator: Simulator) -> None:
    """It also adds the readings that only change sensors name."""
    name = type(simulator).__name__
    for attribute in ("sensors", "actuators", "horizon"):
        require(hasattr(simulator, attribute), f"{name} must declare `{attribute}`")
    sensors = simulator.sensors
    are_sensors = isinstance(sensors, Sequence) and all(isinstance(sensor, Sensor) for sensor in sensors)
    if are_sensors and len(complete := with_sources(sensors)) > len(sensors):
        simulator.sensors = complete
    require(
        all(isinstance(variable, Sensor) and variable.change_of is None for variable in simulator.state_bins),
        f"{name}.state_bins must be a list of Sensor, none of them a change sensor",
    )


class ShapeError(MempiError):
    """A simulator gave something other than the tensors that the contract asks for."""


def require_shapes(simulator: Simulator, step: Step, episodes: int, method: str) -> None:
    """step: what that method of the simulator gave."""
    if (fault := next(_shape_faults(simulator, step, episodes, method == "step"), None)) is not None:
        raise ShapeError(f"{type(simulator).__name__}.{method}{fault}")


def _shape_faults(simulator: Simulator, step: Step, episodes: int, stepped: bool) -> Iterator[str]:
    def shape(value: object) -> object:
        return list(value.shape) if isinstance(value, Tensor) else type(value).__name__

    if not isinstance(step, Step):
        yield f" must return a Step, not {type(step).__name__}"
    state, declared = step.state, len(simulator.state_bins)
    if (
        not isinstance(state, Tensor)
        or state.ndim != 2
        or len(state) != episodes
        or state.shape[1] < declared
    ):
        yield f": state must be a tensor [{episodes}, at least {declared}], not {shape(state)}"
    expected = {"readings": [episodes, len(inputs_of(simulator.sensors))]}
    if stepped:
        expected |= {"reward": [episodes]} | ({} if step.terminated is None else {"terminated": [episodes]})
    for field, size in expected.items():
        if (found := shape(getattr(step, field))) != size:
            yield f": {field} must be a tensor {size}, not {found}"
    if step.terminated is not None and step.terminated.dtype != torch.bool:
        yield ": terminated must be bool"


def require_starts_alike(simulator: Simulator, exploring: Tensor, usual: Tensor) -> None:
    """The states from `exploring_starts` and from `reset`, for as many episodes."""
    require(
        (exploring.shape, exploring.dtype) == (usual.shape, usual.dtype),
        f"{type(simulator).__name__}.exploring_starts must give a state of the same shape and dtype as reset",
    )


def require_finite(values: Tensor, what: str, first_stage: int) -> None:
    """values: [steps, B]."""
    if not bool(values.sum().isfinite()):
        _refuse(~values.isfinite(), values, what, first_stage)


def require_numbers(values: Tensor, names: Sequence[str], stages: Tensor) -> None:
    """values: [steps, B, names], of episodes that are at `stages`, [steps, B]."""
    if not bool(values.sum().isfinite()) and len(faults := (~values.isfinite()).nonzero()):
        step, episode, column = faults[0].tolist()
        value = values[step, episode, column].view(1, 1)
        _refuse(~value.isfinite(), value, names[column], int(stages[step, episode]))


def require_bins(
    sensors: Sequence[Sensor], signals: Sequence[Tensor], alive: Tensor | None, kind: str, first_stage: int
) -> None:
    """Refuse a value that has no bin, unless its episode had ended. signals, alive: [steps, B]."""
    for sensor, signal in zip(sensors, signals, strict=True):
        if sensor.count is None and bool(signal.sum().isfinite()):
            continue
        faults = Grid([sensor], signal.device).faults([signal])
        allowed = f", whose values are {list(sensor.values) or f'0 to {sensor.bins - 1}'}," * bool(
            sensor.count
        )
        _refuse(
            faults if alive is None else faults & alive,
            signal,
            f"{kind} {sensor.name!r}{allowed}",
            first_stage,
        )


def _refuse(faults: Tensor, values: Tensor, what: str, first_stage: int) -> None:
    if bool(faults.any()):
        step, episode = faults.nonzero()[0].tolist()
        value = str(values[step, episode].item()).replace("nan", "NaN")
        raise MempiError(f"the simulator gave {value} for {what} at step {first_stage + step}")
