"""Domain randomisation around any simulator."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from numbers import Real

import torch
from torch import Tensor

from mempi_torch.policy.declarations.sensors import finite_numbers
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.simulation.checks.guard import blaming, require_declarations, require_shapes
from mempi_torch.simulation.contract import Shape, Simulator, Step
from mempi_torch.simulation.wrappers.command_delay import CommandDelay
from mempi_torch.simulation.wrappers.derived import Derived
from mempi_torch.simulation.wrappers.influence import has_influence
from mempi_torch.simulation.wrappers.sensor_faults import SensorFaults

MAX_DELAY = 64  # steps


class Randomized(Simulator):
    """`simulator` with uncertain physics, imperfect sensors and late commands. It is itself left as it was.

    parameters: {name: [low, high]}, drawn uniformly for each episode. A single number fixes one.
    noise: {sensor: standard deviation}, Gaussian and drawn for each step. For a discrete sensor it is
        the chance of a wrong reading, any of the others being equally likely.
    bias: {sensor: largest offset}, drawn uniformly, with either sign, for each episode.
    dropout: {sensor: chance} that a reading is lost and the last one stands.
    delay: the steps by which commands arrive late, or [fewest, most], drawn for each episode. Until the
        first one arrives, the actuators hold their safe commands.

    The state's columns are the delay's bins, the wrapped state, what the faults and the delay remember,
    and the drawn parameters. So an episode keeps its robot when it is restarted, and a critic sees which.
    """

    def __init__(
        self,
        simulator: Simulator,
        parameters: Mapping[str, float | Sequence[float]] | None = None,
        noise: Mapping[str, float] | None = None,
        bias: Mapping[str, float] | None = None,
        dropout: Mapping[str, float] | None = None,
        delay: int | Sequence[int] | None = None,
    ) -> None:
        require(
            isinstance(simulator, Simulator),
            f"Randomized wraps a Simulator, not a {type(simulator).__name__}",
        )
        require_declarations(simulator)
        self.nominal = self._simulator = simulator
        self._ranges = {
            name: _span(given, f"randomize.parameters.{name}")
            for name, given in _named(parameters, "parameters", "{mass: [0.7, 1.3]}").items()
        }
        self._drawn = [name for name, (low, high) in self._ranges.items() if low < high]
        former = getattr(simulator, "former_names", {})
        faults = (_sizes(noise, "noise"), _sizes(bias, "bias"), _sizes(dropout, "dropout"))
        self._faults = SensorFaults(
            simulator.sensors, *({former.get(name, name): s for name, s in sizes.items()} for sizes in faults)
        )
        binned = not any(sensor.is_learned for sensor in simulator.sensors)
        self._delay = CommandDelay(simulator.actuators, *_steps(0 if delay is None else delay), binned)
        self._dtype: torch.dtype | None = None
        self._derived = Derived(simulator, self._ranges)
        self._latest: Tensor | None = None  # the state whose parameters the wrapped simulator holds
        if self._ranges:
            self._try_parameters()

        self.sensors, self.actuators = simulator.sensors, simulator.actuators
        self.horizon, self.discount, self.time_step = (
            simulator.horizon,
            simulator.discount,
            simulator.time_step,
        )
        self.state_bins = [*self._delay.state_bins, *simulator.state_bins] if simulator.state_bins else ()
        self.time_invariant, self.runs_past_horizon = simulator.time_invariant, simulator.runs_past_horizon
        self.time_invariant_rewards, self.max_batch = simulator.time_invariant_rewards, simulator.max_batch
        self.keeps_state = simulator.keeps_state
        # Whatever lasts longer than a step, and is not binned, can tie a reading to the past.
        hidden = self._faults.remembered > 0 or bool(self._drawn)
        self.readings_follow_state = simulator.readings_follow_state and not hidden

    def _try_parameters(self) -> None:
        """Refuse a wrong name now, rather than at the first episode."""
        for name in self._ranges:
            own_step = name == "time_step" and name in vars(self.nominal)
            require(
                own_step or name not in Simulator.__annotations__,
                f"randomize.parameters.{name}: that is a declaration, not a physical parameter",
            )
        try:
            self.set_parameters({name: torch.tensor([low]) for name, (low, _) in self._ranges.items()})
        except MempiError as error:
            raise MempiError(f"randomize.parameters: {error}") from error

    def idle_parameters(self) -> list[str]:
        """Those that changed nothing in a short trial, such as one that only the constructor reads."""
        with blaming(f"trying the parameters of {type(self.nominal).__name__}"):
            return [
                name
                for name, (low, high) in self._ranges.items()
                if low < high
                and name not in self._derived.attributes
                and not has_influence(deepcopy(self.nominal), name, low, high)
            ]

    def stale_attributes(self) -> dict[str, list[str]]:
        """By parameter, the attributes that the constructor works out from it, and that cannot follow it."""
        return self._derived.stale

    def set_parameters(self, parameters: Mapping[str, Tensor]) -> None:
        name = type(self.nominal).__name__
        if self._simulator is self.nominal:
            with blaming(f"copying {name}"):
                self._simulator = deepcopy(self.nominal)
        with blaming(f"{name}.set_parameters"):
            self._derived.apply(self._simulator, parameters)

    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        return self._start("reset", episodes, generator)

    def exploring_starts(self, episodes: int, generator: torch.Generator) -> Step:
        return self._start("exploring_starts", episodes, generator)

    def _start(self, way: str, episodes: int, generator: torch.Generator) -> Step:
        parameters = []
        if self._ranges:
            draws = torch.rand(len(self._ranges), episodes, generator=generator, device=generator.device)
            spans = zip(self._ranges.items(), draws, strict=True)
            values = {name: low + (high - low) * draw for (name, (low, high)), draw in spans}
            self.set_parameters(values)
            parameters = [values[name] for name in self._drawn]
        step = getattr(self._simulator, way)(episodes, generator)
        require_shapes(self._simulator, step, episodes, len(self._faults.inputs), stepped=False, method=way)
        self._dtype = step.state.dtype
        readings, faults = self._faults.start(step.readings, generator)
        self._latest = self._packed(step.state, faults, self._delay.start(episodes, generator), parameters)
        return Step(self._latest, readings)

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        faults, queue, parameters = self._recalled(state)
        commands, queue = self._delay.send(commands, queue)
        step = self._simulator.step(self.wrapped_state(state), commands, stage, generator)
        if stage == 0:
            require_shapes(self._simulator, step, len(state), len(self._faults.inputs), stepped=True)
        readings, faults = self._faults.report(step.readings, faults, generator)
        self._latest = self._packed(step.state, faults, queue, parameters)
        return Step(self._latest, readings, step.reward, step.terminated)

    def terminal_value(self, state: Tensor) -> Tensor | None:
        self._recalled(state)
        return self._simulator.terminal_value(self.wrapped_state(state))

    def draw(self, states: Tensor) -> Sequence[Sequence[Shape]] | None:
        """With the nominal parameters, which are plain numbers."""
        return self.nominal.draw(self.wrapped_state(states))

    def wrapped_state(self, state: Tensor) -> Tensor:
        """The state as the wrapped simulator gave it."""
        end = state.shape[1] - self._remembered
        return state[:, len(self._delay.state_bins) : end].to(self._dtype or state.dtype)

    @property
    def _remembered(self) -> int:
        return self._faults.remembered + self._delay.remembered + len(self._drawn)

    def _packed(
        self, state: Tensor, faults: list[Tensor], queue: list[Tensor], parameters: list[Tensor]
    ) -> Tensor:
        if not self._remembered:
            return state
        remembered = torch.stack([*faults, *queue, *parameters])
        if state.is_floating_point():
            dtype = torch.promote_types(state.dtype, torch.float32)
        else:  # no float holds every int64, but an int64 holds the bits of any float32
            dtype, remembered = torch.int64, remembered.view(torch.int32)
        rows = [*(variable[None] for variable in self._delay.binned(queue)), state.T, remembered]
        return torch.cat([row.to(dtype) for row in rows]).T

    def _recalled(self, state: Tensor) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
        """(faults, queue, parameters), of which the last are handed to the wrapped simulator."""
        faults, queued = self._faults.remembered, self._faults.remembered + self._delay.remembered
        tail = state.T[state.shape[1] - self._remembered :]
        rows = list(tail.float() if tail.is_floating_point() else tail.int().view(torch.float32))
        if self._ranges and state is not self._latest and not self.keeps_state:
            fixed = {
                name: state.new_full(state.shape[:1], low, dtype=torch.float32)
                for name, (low, high) in self._ranges.items()
                if low == high
            }
            self.set_parameters(fixed | dict(zip(self._drawn, rows[queued:], strict=True)))
            self._latest = state
        return rows[:faults], rows[faults:queued], rows[queued:]


def _named(given: object, key: str, example: str) -> Mapping:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise MempiError(f"randomize.{key} must give values by name, such as {example}, not {given!r}")
    return given


def _number(given: object, where: str, expected: str = "a number") -> float:
    if isinstance(given, bool) or not isinstance(given, Real):
        raise MempiError(f"{where} must be {expected}, not {given!r}")
    return finite_numbers([given], where)[0]  # type: ignore[list-item]


def _sizes(given: object, key: str) -> dict[str, float]:
    named = _named(given, key, "{angle: 0.01}")
    return {name: _number(size, f"randomize.{key}.{name}") for name, size in named.items()}


def _span(given: object, where: str) -> tuple[float, float]:
    ends = (
        given
        if isinstance(given, Sequence) and not isinstance(given, str) and len(given) == 2
        else [given] * 2
    )
    low, high = (_number(end, where, "a number or [low, high]") for end in ends)
    require(low <= high, f"{where}: low ({low:g}) must not be above high ({high:g})")
    return low, high


def _steps(given: object) -> tuple[int, int]:
    fewest, most = _span(given, "randomize.delay")
    require(
        fewest.is_integer() and most.is_integer() and fewest >= 0 and most <= MAX_DELAY,
        f"randomize.delay must be whole steps from 0 to {MAX_DELAY}, not {given!r}",
    )
    return int(fewest), int(most)
