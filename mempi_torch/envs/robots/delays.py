"""The `delay` of a file's sensors and actuators.

MuJoCo keeps a buffer of time stamps for these, which would put a clock into the state and reads 0 after a
reset. So they are taken out of the model, and applied once in each control step.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mempi_torch.envs.robots.constant import Constant, shortest
from mempi_torch.envs.robots.robot_file import RobotFile
from mempi_torch.runtime.errors import require

_LONGEST = 64  # control steps


def take_delays(file: RobotFile, time_step: float) -> tuple[dict[str, float], dict[str, float]]:
    """The delays of the sensors and of the actuators, by name, in control steps."""
    for sensor in file.spec.sensors:
        if sensor.interval[0] > time_step * (1 + 1e-6):
            file.notes.doubts.append(f"sensor {sensor.name} is read in every step, in spite of its interval")
        sensor.interval = [0, 0]
    sensors, actuators = (
        {part.name: round(part.delay / time_step, 6) for part in parts}
        for parts in (file.spec.sensors, file.spec.actuators)
    )
    for part in (*file.spec.sensors, *file.spec.actuators):
        steps = round(part.delay / time_step, 6)
        require(steps <= _LONGEST, f"{file.path}: the delay of {part.name} is over {_LONGEST} control steps")
        if not steps.is_integer():
            file.notes.assumptions.append(f"the delay of {part.name}, {steps:.3g} steps, blends two steps")
        part.delay, part.nsample = 0, 0
    return sensors, actuators


class Delay:
    """K signals, each late by its own number of steps. The memory holds their past, the newest first."""

    def __init__(self, steps: Sequence[float], periods: Sequence[float]) -> None:
        count, depths = len(steps), np.ceil(steps).astype(int)
        self.width = int(depths.sum())
        # For each signal, its columns among [values, memory], from the newest to the oldest.
        lines = [[k, *(count + depths[:k].sum() + np.arange(depths[k]))] for k in range(count)]
        self._newer = Constant([line[int(late)] for line, late in zip(lines, steps, strict=True)])
        self._older = Constant([line[-1] for line in lines])
        self._kept = Constant([column for line in lines for column in line[:-1]])
        self._first = Constant(np.repeat(np.arange(count), depths))
        self._fractions, self._periods = Constant(np.mod(steps, 1.0)), Constant(np.array(periods, float))

    def filled(self, values: Tensor) -> Tensor:
        """The memory of signals that have always been `values`, [B, K]."""
        return values[:, self._first.like(values)]

    def push(self, values: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """The late signals, and the next memory."""
        if not self.width:
            return values, memory
        line = torch.cat([values, memory], 1)
        newer, older = line[:, self._newer.like(line)], line[:, self._older.like(line)]
        late = newer + shortest(older - newer, self._periods) * self._fractions.like(line)
        return late, line[:, self._kept.like(line)]
