"""The `delay` of a file's sensors and actuators.

MuJoCo keeps a buffer of time stamps for these, which would put a clock into the state and reads 0 after a
reset. So they are taken out of the model, and applied once in each control step.
"""

from collections.abc import Sequence
from math import ceil

from torch import Tensor

from mempi_torch.envs.robots.robot_file import RobotFile
from mempi_torch.runtime.constant import Constant
from mempi_torch.runtime.errors import require
from mempi_torch.simulation.delay import DelayQueue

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


class FixedDelays(DelayQueue):
    """Signals that are each late by their own number of `steps`, in every episode."""

    def __init__(self, steps: Sequence[float], periods: Sequence[float]) -> None:
        super().__init__(
            [(k, due) for k, late in enumerate(steps) for due in range(ceil(late), 0, -1)], periods
        )
        self._steps = Constant([float(late) for late in steps])

    def passed(self, values: Tensor, waiting: Tensor) -> tuple[Tensor, Tensor]:
        return self.push(values, waiting, self._steps.like(values))
