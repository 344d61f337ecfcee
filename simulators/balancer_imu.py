"""The two-wheeled robot with raw sensors. None of them gives the tilt or the speed."""

from math import pi
from typing import Any

import torch
from torch import Tensor

from mempi_torch import Sensor, Step
from simulators.arguments import not_negative, whole
from simulators.balancer import Balancer

NOISE = (0.15, 0.15, 0.01)  # of the accelerometer's two axes, and of the gyro


class BalancerImu(Balancer, autograd=False):
    """The accelerometer feels the robot's own motion as well as gravity, averaged over the last step.

    The encoder reads the wheels against the body, from the mark. The state is `Balancer`'s, and the bias.

    imu_height: above the axle. gyro_bias: the largest, drawn for each episode.
    counts: of the encoder in one turn; 0 reads the angle exactly.
    """

    def __init__(
        self, imu_height: float = 0.05, gyro_bias: float = 0.05, counts: int = 720, **physics: Any
    ) -> None:
        super().__init__(**physics)
        self.imu_height = not_negative("imu_height", imu_height)
        self.gyro_bias = not_negative("gyro_bias", gyro_bias)
        self.counts = whole("counts", counts, 2**24)
        self.sensors = [
            Sensor.learned("accel_forward", "m/s^2"),
            Sensor.learned("accel_up", "m/s^2"),
            Sensor.learned("gyro", "rad/s"),
            Sensor.learned("wheel", "rad"),
        ]

    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        motion = super().reset(episodes, generator).state.T
        bias = (
            torch.rand(1, episodes, generator=generator, device=generator.device) * 2 - 1
        ) * self.gyro_bias
        state = torch.cat([motion, bias])
        return Step(state.T, self._read(state, state, generator))

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        motion, reward, fallen = self._advance(state[:, :5], commands)
        after = torch.cat([motion, state.T[5:]])
        return Step(after.T, self._read(state.T, after, generator), reward, fallen)

    def _read(self, before: Tensor, after: Tensor, generator: torch.Generator) -> Tensor:
        """before, after: [6, B], the states on either side of a step."""
        position, tilt, _, tilt_rate, _, bias = after
        axle, turning = (after[2:4] - before[2:4]) / self.time_step
        sine, cosine = tilt.sin(), tilt.cos()
        forward = axle * cosine - sine * self.g + turning * self.imu_height
        up = axle * sine + cosine * self.g - tilt_rate * tilt_rate * self.imu_height
        draws = torch.randn(3, len(tilt), generator=generator, device=generator.device)
        imu = (
            torch.stack([forward, up, tilt_rate + bias])
            + draws * draws.new_tensor(NOISE)[:, None] * self.noise
        )
        wheel = position / self.wheel_radius - tilt
        if self.counts:
            wheel = (wheel * (self.counts / (2 * pi))).round() * (2 * pi / self.counts)
        return torch.cat([imu, wheel[None]]).T
