"""Domain randomisation around any simulator."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy, deepcopy
from math import prod
from numbers import Real

import torch
from torch import Tensor

from mempi_torch.policy.declarations.sensors import Sensor, finite_numbers
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.simulation.checks.guard import blaming
from mempi_torch.simulation.checks.influence import has_influence
from mempi_torch.simulation.commands import CommandLists
from mempi_torch.simulation.contract import DECLARATIONS, Simulator, Step
from mempi_torch.simulation.delay import DelayQueue
from mempi_torch.simulation.wrappers.base import Wrapper, unwrapped
from mempi_torch.simulation.wrappers.derived import Derived
from mempi_torch.simulation.wrappers.sensor_faults import SensorFaults

MAX_DELAY = 64  # steps
_OVERSHOOT = 2  # puts half of the draws at the ends of their range, where a table fails first


class Randomized(Wrapper):
    """`simulator` with uncertain physics, imperfect sensors and late commands. It is itself left as it was.

    parameters: {name: [low, high]}, drawn uniformly for each episode. A single number fixes one.
    noise: {sensor: standard deviation}, Gaussian and drawn for each step. For a discrete sensor it is
        the chance of a wrong reading, any of the others being equally likely.
    bias: {sensor: largest offset}, drawn uniformly, with either sign, for each episode.
    dropout: {sensor: chance} that a reading is lost and the last one stands.
    delay: the steps by which commands arrive late, or [fewest, most], drawn for each episode. Until the
        first one arrives, the actuators hold their safe commands.

    Behind the wrapped state come what the faults remember, the delay, the commands on their way, and the
    drawn parameters. So an episode keeps its robot when it is restarted, and a critic sees which.

    While it trains, the learner of cells sets `spread`: from 0, the middle of each range, to 1, all of it.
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
        super().__init__(simulator)
        self._ranges = {
            name: _span(given, f"randomize.parameters.{name}")
            for name, given in _named(parameters, "parameters", "{mass: [0.7, 1.3]}").items()
        }
        self._drawn = [name for name, (low, high) in self._ranges.items() if low < high]
        former = getattr(unwrapped(simulator), "former_names", {})
        faults = (_sizes(noise, "noise"), _sizes(bias, "bias"), _sizes(dropout, "dropout"))
        self._faults = SensorFaults(
            simulator.sensors, *({former.get(name, name): s for name, s in sizes.items()} for sizes in faults)
        )
        self._fewest, self._most = _steps(0 if delay is None else delay)
        self._lists, self._queue = (
            CommandLists(self.actuators),
            DelayQueue.of_depth(len(self.actuators), self._most),
        )
        self._widths = [self._faults.remembered, min(self._most, 1), self._queue.width, len(self._drawn)]
        delay_bins = self._delay_bins()
        self.front, self.back = len(delay_bins), sum(self._widths)
        self.state_bins = [*delay_bins, *simulator.state_bins] if simulator.state_bins else ()
        self.spread: float | None = None
        self._corners: Sequence[Sequence[int]] | None = None
        self._derived = Derived(simulator, self._ranges)
        self._latest: Tensor | None = None  # the state whose parameters the wrapped simulator holds
        if self._ranges:
            self._try_parameters()
        # Whatever lasts longer than a step, and is not binned, can tie a reading to the past.
        hidden = self._faults.remembered > 0 or bool(self._drawn)
        self.readings_follow_state = simulator.readings_follow_state and not hidden

    def _delay_bins(self) -> list[Sensor]:
        """Declared bins need the waiting actions, or no action would affect the next binned state.

        Learned cells need none, as their critic reads the queue itself.
        """
        if not self._most or any(sensor.is_learned for sensor in self.sensors):
            return []
        waiting = [
            Sensor.discrete(f"waiting_action_{k}", prod(self._lists.counts)) for k in range(self._most)
        ]
        return [Sensor.discrete("extra_delay", self._most - self._fewest + 1), *waiting]

    def _try_parameters(self) -> None:
        """Refuse a wrong name now, rather than at the first episode."""
        for name in self._ranges:
            own_step = name == "time_step" and name in vars(self.nominal)
            require(
                own_step or name not in DECLARATIONS,
                f"randomize.parameters.{name}: that is a declaration, not a physical parameter",
            )
        try:
            self.set_parameters({name: torch.tensor([low]) for name, (low, _) in self._ranges.items()})
        except MempiError as error:
            raise MempiError(f"randomize.parameters: {error}") from error

    def ranges(self) -> dict[str, list[float]]:
        """[low, high] of each parameter that is drawn, and then of the delay if that is."""
        delay = (
            {"randomize.delay": [float(self._fewest), float(self._most)]} if self._fewest < self._most else {}
        )
        return {name: list(self._ranges[name]) for name in self._drawn} | delay

    def at_corners(self, corners: Sequence[Sequence[int]]) -> "Randomized":
        """A copy whose batch is an equal group for each corner: 0 or 1 for each of `ranges`, low or high."""
        twin = copy(self)
        twin._corners, self._latest = corners, None
        return twin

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
        if self.inner is self.nominal:
            with blaming(f"copying {name}"):
                self.inner = deepcopy(self.nominal)
        with blaming(f"{name}.set_parameters"):
            self._derived.apply(self.inner, parameters)

    def begin(self, start: Callable[[], Step], episodes: int, generator: torch.Generator) -> Step:
        device, ends = generator.device, {}
        drawn = delay = torch.zeros(episodes, 0, dtype=torch.float32, device=device)
        if self._corners is not None:
            table = drawn.new_tensor(self._corners).repeat_interleave(episodes // len(self._corners), 0)
            ends = dict(zip(self.ranges(), table.T, strict=True))
        if self._ranges:
            draws = torch.rand(len(self._ranges), episodes, generator=generator, device=device)
            spans = zip(self._ranges.items(), draws, strict=True)
            values = {name: low + (high - low) * ends.get(name, draw) for (name, (low, high)), draw in spans}
            self._set_spread(values)
            drawn = torch.cat([drawn, *(values[name][:, None].float() for name in self._drawn)], 1)
        step = start()
        readings, faults = self._faults.start(step.readings, generator)
        if self._most:
            fewest, most = self._fewest, self._most
            delay = torch.randint(fewest, most + 1, (episodes, 1), generator=generator, device=device).float()
            if "randomize.delay" in ends:
                delay = fewest + (most - fewest) * ends["randomize.delay"][:, None]
        waiting = self._queue.filled(self._lists.safe(delay))
        return Step(self._state(step.state, faults, delay, waiting, drawn), readings)

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        faults, delay, waiting, drawn = self._recalled(state)
        commands, waiting = self._queue.push(
            commands, waiting, self._acting(delay, self._fewest, self._most, whole=True)
        )
        step = self.inner_step(state, commands, stage, generator)
        readings, reported = self._faults.report(step.readings, faults.unbind(1), generator)
        return step._replace(
            state=self._state(step.state, reported, delay, waiting, drawn), readings=readings
        )

    def terminal_value(self, state: Tensor) -> Tensor | None:
        self._recalled(state)
        return super().terminal_value(state)

    def _set_spread(self, values: Mapping[str, Tensor]) -> None:
        self.set_parameters(
            {name: self._acting(drawn, *self._ranges[name]) for name, drawn in values.items()}
        )

    def _acting(self, drawn: Tensor, low: float, high: float, whole: bool = False) -> Tensor:
        if self.spread is None:
            return drawn
        middle = (low + high) / 2
        shifts = (drawn - middle) * self.spread
        return (middle + shifts).round() if whole else (middle + _OVERSHOOT * shifts).clamp(low, high)

    def _state(
        self, own: Tensor, faults: list[Tensor], delay: Tensor, waiting: Tensor, drawn: Tensor
    ) -> Tensor:
        bins = [delay - self._fewest] if self.front else []
        for commands in waiting.split(len(self.actuators), 1) if self.front else ():
            action = torch.zeros_like(delay)
            for count, index in zip(self._lists.counts, self._lists.nearest(commands).T, strict=True):
                action = action * count + index[:, None]
            bins.append(action)
        self._latest = self.packed(own, bins, [*(row[:, None] for row in faults), delay, waiting, drawn])
        return self._latest

    def _recalled(self, state: Tensor) -> Sequence[Tensor]:
        """(faults, delay, waiting commands, parameters). The wrapped simulator is given the last."""
        parts = self.remembered(state).split(self._widths, 1)
        if self._ranges and state is not self._latest and not self.keeps_state:
            fixed = {
                name: parts[0].new_full(state.shape[:1], low)
                for name, (low, high) in self._ranges.items()
                if low == high
            }
            self._set_spread(fixed | dict(zip(self._drawn, parts[-1].T, strict=True)))
            self._latest = state
        return parts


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
