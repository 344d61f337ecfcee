"""The rollout loop: the one place where training and its checks step a simulator."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.simulation.checks.guard import blaming, require_shapes
from mempi_torch.simulation.common_random_numbers import same_luck
from mempi_torch.simulation.contract import Simulator, Step

_END_CHECK = 32  # steps between looks at whether every episode has ended


class Move(NamedTuple):
    """One step of B episodes. acted: [B] bool, those that had not ended before it; None if that is all."""

    stage: int
    commands: Tensor
    state: Tensor
    readings: Tensor
    reward: Tensor
    terminated: Tensor | None
    acted: Tensor | None


class Episodes:
    """B episodes in progress. Those that end are stepped on with the rest, and what they give is ignored.

    state, alive: as they are now. `alive` is [B] bool, or None while no episode can have ended.
    groups: the batch is so many equal groups, which all meet the same random numbers.
    may_ask: looking at a tensor's values costs nothing here, whereas a GPU would wait for the host.
    """

    def __init__(
        self, simulator: Simulator, state: Tensor, generator: torch.Generator, groups: int = 1
    ) -> None:
        self.simulator, self.state, self.generator = simulator, state, generator
        self.alive: Tensor | None = None
        self.may_ask = generator.device.type == "cpu" or simulator.keeps_state
        self._drawing = same_luck(generator, groups, len(state))
        self._has_stepped = False

    def run(self, command: Callable[[int], Tensor], stages: Iterable[int]) -> Iterator[Move]:
        """Step through `stages`, or until all have ended. command: gives [B, actuators] for a stage."""
        with blaming(f"{type(self.simulator).__name__}.step"):
            for stage in stages:
                commands, acted = command(stage), self.alive
                with self._drawing:  # a simulator may change its commands in place
                    step = self.simulator.step(self.state, commands.clone(), stage, self.generator)
                if not self._has_stepped:
                    require_shapes(self.simulator, step, len(self.state), "step")
                assert step.reward is not None
                self.state, self._has_stepped = step.state, True
                if step.terminated is not None:
                    self.alive = ~step.terminated if acted is None else acted > step.terminated
                yield Move(stage, commands, step.state, step.readings, step.reward, step.terminated, acted)
                if (stage + 1) % _END_CHECK == 0 and self.may_ask and self.have_ended():
                    return

    def have_ended(self) -> bool:
        return self.alive is not None and not bool(self.alive.any())

    def terminal_values(self) -> Tensor | None:
        """V_T(s) as [B], and 0 where the episode has ended. None if the simulator has none."""
        with blaming(f"{type(self.simulator).__name__}.terminal_value"):
            values = self.simulator.terminal_value(self.state)
            return None if values is None else while_alive(values.view(len(self.state)), self.alive)


def started(simulator: Simulator, episodes: int, generator: torch.Generator, way: str = "reset") -> Step:
    """way: `reset` or `exploring_starts`."""
    with blaming(f"{type(simulator).__name__}.{way}"):
        start = getattr(simulator, way)(episodes, generator)
    require_shapes(simulator, start, episodes, way)
    return start


def while_alive(values: Tensor, alive: Tensor | None) -> Tensor:
    return values if alive is None else values.where(alive, 0)
