"""The reference controller, made of the parts that training uses. The tests hold every export to it."""

from collections.abc import Sequence
from functools import partial
from math import nan

import torch
from torch import Tensor

from mempi_torch.policy.captions import digits_of
from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.binning import Grid, Signals
from mempi_torch.policy.declarations.features import Features
from mempi_torch.policy.declarations.filters import Filters
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.envelope import outside
from mempi_torch.policy.table import Policy
from mempi_torch.runtime.errors import require


def _as_number(sensor: Sensor, reading: float | str | None) -> float:
    if isinstance(reading, str):
        if reading not in sensor.labels:
            return nan
        index = sensor.labels.index(reading)
        return sensor.values[index] if sensor.values else index
    return nan if reading is None else float(reading)


class Controller:
    """Runs a policy on one robot's readings, with the binning that training used.

    After each step, `status` is `ok`; `fault`, when a reading had no bin; or `finished`, past the last
    row with `after_horizon="safe"`. The last two give the safe commands. A fault uses up its step, leaves
    the memory as it was, and makes change sensors start again from the next reading.

    Filters advance at every step. At a fault they take every reading to be unchanged, and the next good
    reading makes up the difference.
    """

    def __init__(self, policy: Policy) -> None:
        self.policy, interface, cpu = policy, policy.interface, torch.device("cpu")
        self._signals, self._grid = Signals(interface), Grid(interface.sensors, cpu)
        self._filters = Filters(interface.filters, interface.inputs, interface.actuators, cpu)
        if policy.tree is not None:
            self._features = Features(interface.sensors, cpu)
            self._commands_at = partial(policy.tree.to(cpu).commands, interface, policy.table.cpu())
        self.reset()

    def reset(self) -> None:
        self.status = "ok"
        self._step = 0
        self._memory = 0
        self._signals.reset()
        self._filtered = self._filters.start(torch.zeros(1, len(self.policy.interface.inputs)))
        self._has_read = False
        self._applied = self._filters.safe[None]

    def step(self, readings: Sequence[float | str]) -> tuple[float | str, ...]:
        """Physical readings, or labels, in declared order, to commands in declared order."""
        safe = (actuator.safe_command for actuator in self.policy.interface.actuators)
        commands = self._decide(readings) or tuple(safe)
        if self.policy.interface.filters:
            self.applied(commands)
        return commands

    def applied(self, commands: Sequence[float | str]) -> None:
        """Call after `step` if the robot got other commands than it returned, so that filters follow them."""
        actuators = self.policy.interface.actuators
        require(len(commands) == len(actuators), f"expected {len(actuators)} commands, not {len(commands)}")
        self._applied = torch.tensor([list(map(Actuator.number, actuators, commands))], dtype=torch.float32)

    def outside(self, readings: Sequence[float | str]) -> list[str]:
        """The names of the readings outside the policy's envelope. A fault is not outside."""
        return outside(self.policy.envelope, self.policy.interface.inputs, self._numbers(readings))

    def _numbers(self, readings: Sequence[float | str]) -> list[float]:
        inputs = self.policy.interface.inputs
        names = [sensor.name for sensor in inputs]
        require(len(readings) == len(names), f"expected readings of {names}, but got {len(readings)} values")
        return [_as_number(*pair) for pair in zip(inputs, readings, strict=True)]

    def _filter(self, readings: Tensor | None) -> Tensor:
        """Advance the filters, and give their values. readings: [1, inputs], or None at a fault."""
        if readings is not None and not self._has_read:
            so_far, self._has_read = self._filters.values(self._filtered), True
            self._filtered = self._filters.start(readings)
            self._filters.values(self._filtered).copy_(so_far)
        self._filtered = self._filters.advance(self._filtered, readings, self._applied)
        return self._filters.values(self._filtered)

    def _decide(self, readings: Sequence[float | str]) -> tuple[float | str, ...] | None:
        """The table's commands, or None where the safe ones apply."""
        interface, numbers = self.policy.interface, self._numbers(readings)
        row = self.policy.row_at(self._step)
        self._step += 1
        if row is None:
            self.status = "finished"
            return None
        row_of_readings = torch.tensor([numbers], dtype=torch.float64)
        signals = self._signals.push(row_of_readings)
        self.status = "fault" if self._grid.faults(signals) else "ok"
        filtered = (
            [self._filter(row_of_readings if self.status == "ok" else None)] if interface.filters else []
        )
        if self.status == "fault":
            self._signals.reset()
            return None
        if self.policy.tree is not None:
            return self._commands_at(torch.cat([self._features(signals), *filtered], 1))
        choices = digits_of(self._grid_action(row, signals), [len(a.values) for a in interface.actuators])
        return tuple(map(Actuator.command, interface.actuators, choices))

    def _grid_action(self, row: int, signals: Sequence[Tensor]) -> int:
        interface = self.policy.interface
        observation = self._grid.index(signals)
        entry = int(self.policy.table[row, int(observation) * interface.memory_values + self._memory])
        action, memory = divmod(entry, interface.memory_choices)
        if interface.memory.kind == "window":
            memory = int(
                interface.shift_window(torch.tensor(self._memory), observation, torch.tensor(action))
            )
        self._memory = memory
        return action
