"""Charging for each change of command, so that a table learns not to chatter."""

import torch
from torch import Tensor

from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.simulation.checks.guard import require_shapes
from mempi_torch.simulation.contract import Simulator, Step


class SwitchCosts(Simulator):
    """`simulator`, less `cost` at each step that changes a command.

    The state gains a first column for each actuator: 0 at the start, and then 1 + the index of its last
    command. The controller does not see it, and so stays memoryless.
    """

    def __init__(self, simulator: Simulator, cost: float) -> None:
        for name in Simulator.__annotations__:
            setattr(self, name, getattr(simulator, name))
        self._simulator, self._cost, self._width = simulator, cost, len(simulator.actuators)
        self._inputs = sum(sensor.change_of is None for sensor in simulator.sensors)
        if simulator.state_bins:
            lasts = [Sensor.discrete(f"last {a.name}", len(a.values) + 1) for a in simulator.actuators]
            self.state_bins = [*lasts, *simulator.state_bins]
        self._values: list[Tensor] = []
        self._dtype = torch.float32
        if restart := getattr(simulator, "restart", None):
            self.restart = lambda over, generator: self._first(restart(over, generator), len(over))

    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        return self._first(self._simulator.reset(episodes, generator), episodes)

    def exploring_starts(self, episodes: int, generator: torch.Generator) -> Step:
        return self._first(self._simulator.exploring_starts(episodes, generator), episodes)

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        pairs = zip(self._values, commands.unbind(1), strict=True)
        before, now = state[:, : self._width], torch.stack([(v - c).abs().argmin(0) for v, c in pairs], 1) + 1
        step = self._simulator.step(self._wrapped(state), commands, stage, generator)
        if stage == 0:
            require_shapes(self._simulator, step, len(state), self._inputs, stepped=True)
        assert step.reward is not None
        reward = step.reward - self._cost * ((before != now) & (before > 0)).any(1)
        return step._replace(
            state=torch.cat([now.to(state.dtype), step.state.to(state.dtype)], 1), reward=reward
        )

    def terminal_value(self, state: Tensor) -> Tensor | None:
        return self._simulator.terminal_value(self._wrapped(state))

    def _wrapped(self, state: Tensor) -> Tensor:
        return state[:, self._width :].to(self._dtype)

    def _first(self, step: Step, episodes: int) -> Step:
        require_shapes(self._simulator, step, episodes, self._inputs, stepped=False)
        self._dtype, device = step.state.dtype, step.state.device
        self._values = [torch.tensor(actuator.values, device=device)[:, None] for actuator in self.actuators]
        state = step.state.to(torch.promote_types(self._dtype, torch.int32))
        return step._replace(state=torch.nn.functional.pad(state, (self._width, 0)))
