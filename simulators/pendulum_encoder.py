"""The pendulum with one coarse encoder and no speed sensor, so that a controller needs memory."""

from math import pi
from typing import Any

from torch import Tensor

from mempi_torch import Sensor
from simulators.pendulum import Pendulum


class EncoderPendulum(Pendulum, autograd=False):
    """The sensor's bins are the encoder's counts, so the controller learns nothing finer of the angle."""

    def __init__(self, counts: int = 32, **physics: Any) -> None:
        super().__init__(**physics)
        self.sensors = [Sensor.uniform("angle", -pi, pi, counts, "rad", wrap=True)]

    def sense(self, state: Tensor) -> Tensor:
        return state[:, :1]
