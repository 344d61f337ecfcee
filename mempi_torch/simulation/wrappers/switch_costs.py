"""The price on chatter for declared bins, whose counts can only hold what the binned state decides."""

from collections.abc import Callable

import torch
from torch import Tensor

from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.simulation.commands import CommandLists
from mempi_torch.simulation.contract import Simulator, Step
from mempi_torch.simulation.objective import Price
from mempi_torch.simulation.wrappers.base import Wrapper


class SwitchCosts(Wrapper):
    """`simulator`, less the price of each step that changes a command.

    The state gains a first column for each actuator: 0 at the start, and then 1 + the index of its last
    command. The controller does not see it, and so stays memoryless.
    """

    def __init__(self, simulator: Simulator, cost: float) -> None:
        super().__init__(simulator, front=len(simulator.actuators))
        self._price, self._lists = Price(switch=cost), CommandLists(self.actuators)
        if simulator.state_bins:
            lasts = [Sensor.discrete(f"last {a.name}", len(a.values) + 1) for a in self.actuators]
            self.state_bins = [*lasts, *simulator.state_bins]

    def begin(self, start: Callable[[], Step], episodes: int, generator: torch.Generator) -> Step:
        step = start()
        return step._replace(state=self.packed(step.state, [step.state.new_zeros(episodes, self.front)]))

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        before, now = state[:, : self.front], self._lists.nearest(commands) + 1
        step = self.inner_step(state, commands, stage, generator)
        assert step.reward is not None
        switched = ((before != now) & (before > 0)).any(1)
        reward = self._price.charged(step.reward, switched.float())
        return step._replace(state=self.packed(step.state, [now]), reward=reward)
