"""Commands that reach the actuators some steps late."""

from collections.abc import Sequence
from math import prod

import torch
from torch import Tensor

from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.sensors import Sensor


class CommandDelay:
    """A queue for each episode, whose length is drawn once from `fewest` to `most`.

    What an episode must remember is a list of [B] float32 tensors: its delay, then each actuator's
    command for the next step, for the one after, and so on. The safe commands fill the rest.

    state_bins: the delay and the waiting actions. Training must bin them with the state, or no action
        would have any effect on the next binned state, and Q(s, a) would not depend on a.
        Learned cells need none, as their critic reads the queue itself.
    """

    def __init__(self, actuators: Sequence[Actuator], fewest: int, most: int, binned: bool = True) -> None:
        self._actuators, self._fewest, self._most = actuators, fewest, most
        actions = prod(len(actuator.values) for actuator in actuators)
        self.state_bins: list[Sensor] = []
        if most and binned:
            waiting = [Sensor.discrete(f"waiting_action_{slot}", actions) for slot in range(most)]
            self.state_bins = [Sensor.discrete("extra_delay", most - fewest + 1), *waiting]
        self.remembered = 1 + most * len(actuators) if most else 0
        self._values: list[Tensor] = []

    def start(self, episodes: int, generator: torch.Generator) -> list[Tensor]:
        if not self._most:
            return []
        device = generator.device
        self._values = [torch.tensor(actuator.values, device=device)[:, None] for actuator in self._actuators]
        delay = torch.randint(self._fewest, self._most + 1, (episodes,), generator=generator, device=device)
        return [delay.float(), *self._safe(delay) * self._most]

    def send(self, commands: Tensor, remembered: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """commands: [B, actuators]. Returns those that arrive now, and what to remember next."""
        if not self._most:
            return commands, []
        delay, *waiting = remembered
        width = len(self._actuators)
        queue = [
            torch.where(delay == k // width, commands[:, k % width], command)
            for k, command in enumerate([*waiting, *self._safe(delay)])
        ]
        return torch.stack(queue[:width]).T, [delay, *queue[width:]]

    def binned(self, remembered: Sequence[Tensor]) -> list[Tensor]:
        """The value of each of `state_bins`. A command counts as the nearest declared one."""
        if not self.state_bins:
            return []
        variables, commands = [remembered[0] - self._fewest], iter(remembered[1:])
        for _ in range(self._most):
            action = torch.zeros_like(remembered[0])
            for values in self._values:
                action = action * len(values) + (next(commands) - values).abs().min(0).indices
            variables.append(action)
        return variables

    def _safe(self, like: Tensor) -> list[Tensor]:
        return [
            torch.full_like(like, actuator.safe or 0.0, dtype=torch.float32) for actuator in self._actuators
        ]
