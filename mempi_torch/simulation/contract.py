"""What a simulator must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from numbers import Real
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.runtime.errors import MempiError
from mempi_torch.simulation.plain_calls import call_plainly


class Step(NamedTuple):
    """A batch of B episodes at one moment.

    state: [B, D], the true state, which training may use and the controller never sees. Its first
        columns are those that `state_bins` declares; any others are the simulator's own.
    readings: [B, K], one column for each sensor that is not a change sensor.
    reward: [B], for the action just taken. `reset` leaves it out.
    terminated: [B] bool, or None if no episode ends early. What follows an episode's end is ignored.
    """

    state: Tensor
    readings: Tensor
    reward: Tensor | None = None
    terminated: Tensor | None = None


class Simulator(ABC):
    """Two functions on batches of tensors, and declarations.

    Draw every random number from `generator`, make tensors on `generator.device`, and return new
    tensors rather than changing earlier ones. Nothing resets by itself.

    state_bins: how training bins the state. Empty if the simulator gives none.
    time_invariant: the dynamics and the sensors do not depend on the stage, so their counts are pooled.
    time_invariant_rewards: the same for rewards. None follows `time_invariant`.
    readings_follow_state: given the state, the readings do not depend on the previous action or
        state. Values then average over q̂(o|s), as in the paper, which needs less data.
    runs_past_horizon: `step` may be called beyond the horizon, to see whether a stationary table lasts.
    time_step: the seconds that one step lasts. If declared, the exports state it.
    max_batch: the most episodes that it can run side by side. None for any number.
    keeps_state: the true state stays inside it, so `step` can only continue the latest batch.

    Its methods run as in a plain call, so autograd works in them. A class that needs none is a little faster
    if it says so: `class Robot(Simulator, autograd=False)`.
    """

    sensors: Sequence[Sensor]
    actuators: Sequence[Actuator]
    horizon: int
    state_bins: Sequence[Sensor] = ()
    discount: float = 1.0
    time_invariant: bool = True
    time_invariant_rewards: bool | None = None
    readings_follow_state: bool = False
    runs_past_horizon: bool = True
    time_step: float | None = None
    max_batch: int | None = None
    keeps_state: bool = False
    _autograd = True
    _arguments = cast(tuple[tuple[Any, ...], dict[str, Any]], ((), {}))  # the constructor's

    def __init_subclass__(cls, autograd: bool = True, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._autograd = autograd and not cls.__module__.startswith("mempi_torch.")
        call_plainly(cls)
        if "__init__" in vars(cls):
            cls.__init__ = _noting_arguments(cls.__init__)  # type: ignore[method-assign]

    @abstractmethod
    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        """Start `episodes` episodes."""

    @abstractmethod
    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        """Advance every episode. commands: [B, actuators] float32, in physical units."""

    def exploring_starts(self, episodes: int, generator: torch.Generator) -> Step:
        """Starts for training learned cells, spread more widely than those of `reset`, which scoring uses."""
        return self.reset(episodes, generator)

    def terminal_value(self, state: Tensor) -> Tensor | None:
        """V_T(s) as [B], added for the episodes that reach the horizon. None for zero."""
        return None

    def set_parameters(self, parameters: Mapping[str, Tensor]) -> None:
        """Give physical parameters one value for each episode, [B], for the next `reset` or `step`.

        By default a parameter is a numeric attribute, which the physics must broadcast over the batch.
        """
        for name, values in parameters.items():
            if not isinstance(getattr(self, name, None), Real | Tensor):
                known = sorted(key for key, value in vars(self).items() if isinstance(value, float | Tensor))
                raise MempiError(
                    f"{type(self).__name__} has no parameter {name!r}; it has: {', '.join(known) or 'none'}"
                )
            setattr(self, name, values)

    def draw(self, states: Tensor) -> Sequence[Sequence["Shape"]] | None:
        """A picture of each step of one episode, from its states [steps, D] on the CPU. None if it cannot."""
        return None


call_plainly(Simulator)
DECLARATIONS = tuple(Simulator.__annotations__)


def _noting_arguments(constructor: Callable[..., None]) -> Callable[..., None]:
    """The outermost constructor finishes last, so its arguments are those that stay."""

    @wraps(constructor)
    def construct(self: Simulator, *given: Any, **named: Any) -> None:
        constructor(self, *given, **named)
        vars(self)["_arguments"] = _Arguments((given, named))

    return construct


class _Arguments(tuple):
    """Shared by a simulator's copies, as an argument may be something that cannot be copied."""

    def __deepcopy__(self, _: object) -> "_Arguments":
        return self


def has_steady_rewards(simulator: Simulator) -> bool:
    declared = simulator.time_invariant_rewards
    return simulator.time_invariant if declared is None else declared


class Shape(NamedTuple):
    """A line through `points`, with round ends; one point makes a dot. y is up, and units are free."""

    points: Sequence[tuple[float, float]]
    width: float
    colour: str = "#333333"
