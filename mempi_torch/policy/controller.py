"""The reference controller: the behaviour that every export must match."""

from collections.abc import Sequence
from math import nan

import torch

from mempi_torch.declarations.binning import Grid, Signals
from mempi_torch.declarations.sensors import Sensor
from mempi_torch.errors import require
from mempi_torch.policy.table import Policy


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
    """

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self._grid = Grid(policy.interface.sensors, torch.device("cpu"))
        self._signals = Signals(policy.interface)
        self._commands = policy.interface.commands()
        self.reset()

    def reset(self) -> None:
        self.status = "ok"
        self._step = 0
        self._memory = 0
        self._signals.reset()

    def step(self, readings: Sequence[float | str]) -> tuple[float | str, ...]:
        """Physical readings, or labels, in declared order, to commands in declared order."""
        actuators = self.policy.interface.actuators
        action = self._action(readings)
        values = (
            [actuator.safe or 0.0 for actuator in actuators] if action is None else self._commands[action]
        )
        return tuple(
            actuator.labels[actuator.values.index(value)] if actuator.labels else value
            for actuator, value in zip(actuators, values, strict=True)
        )

    def _action(self, readings: Sequence[float | str]) -> int | None:
        interface = self.policy.interface
        names = [sensor.name for sensor in interface.inputs]
        require(len(readings) == len(names), f"expected readings of {names}, but got {len(readings)} values")
        row = self.policy.row_at(self._step)
        self._step += 1
        if row is None:
            self.status = "finished"
            return None
        numbers = [_as_number(*pair) for pair in zip(interface.inputs, readings, strict=True)]
        signals = self._signals.push(torch.tensor([numbers], dtype=torch.float64))
        if self._grid.faults(signals):
            self.status = "fault"
            self._signals.reset()
            return None
        self.status = "ok"
        observation = self._grid.index(signals)
        entry = int(self.policy.table[row, int(observation) * interface.memory_values + self._memory])
        action, memory = divmod(entry, interface.memory_choices)
        if interface.memory.kind == "window":
            memory = int(
                interface.shift_window(torch.tensor(self._memory), observation, torch.tensor(action))
            )
        self._memory = memory
        return action
