"""The reference controller: the behaviour that every export must match."""

from collections.abc import Sequence
from math import nan

import torch
from torch import Tensor

from mempi_torch.declarations.actuators import Actuator
from mempi_torch.declarations.binning import Grid, Signals
from mempi_torch.declarations.features import Features
from mempi_torch.declarations.sensors import Sensor
from mempi_torch.policy.captions import digits_of
from mempi_torch.policy.table import Policy
from mempi_torch.runtime.errors import require


def _as_number(sensor: Sensor, reading: float | str | None) -> float:
    if isinstance(reading, str):
        if reading not in sensor.labels:
            return nan
        index = sensor.labels.index(reading)
        return sensor.values[index] if sensor.values else index
    return nan if reading is None else float(reading)


def safe_command(actuator: Actuator) -> float | str:
    safe = 0.0 if actuator.safe is None else actuator.safe
    return actuator.labels[actuator.values.index(safe)] if actuator.labels else safe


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
        if policy.tree is not None:
            self._features = Features(policy.interface.sensors, torch.device("cpu"))
            self._tree, self._entries = policy.tree.to("cpu"), policy.table[0].cpu()
        self.reset()

    def reset(self) -> None:
        self.status = "ok"
        self._step = 0
        self._memory = 0
        self._signals.reset()

    def step(self, readings: Sequence[float | str]) -> tuple[float | str, ...]:
        """Physical readings, or labels, in declared order, to commands in declared order."""
        actuators = self.policy.interface.actuators
        choices = self._choices(readings)
        if choices is None:
            return tuple(safe_command(actuator) for actuator in actuators)
        return tuple((a.labels or a.values)[k] for a, k in zip(actuators, choices, strict=True))

    def _choices(self, readings: Sequence[float | str]) -> list[int] | None:
        """For each actuator, an index into its values. None where the safe commands apply."""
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
        if self.policy.tree is not None:
            return self._entries[self._tree.find(self._features(signals))[0]].tolist()
        return digits_of(self._grid_action(row, signals), [len(a.values) for a in interface.actuators])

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
