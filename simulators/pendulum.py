"""Swinging a pendulum up and holding it there, with the physics and reward of Gymnasium's Pendulum-v1."""

from math import cos, pi, sin

import torch
from torch import Tensor

from mempi_torch import Actuator, MempiError, Sensor, Shape, Simulator, Step

TIME_STEP = 0.05  # s
MAX_SPEED = 8.0  # rad/s


class Pendulum(Simulator, autograd=False):
    """The angle is 0 upright. The sensors are finest there, where the pendulum must be balanced."""

    horizon = 200
    time_step = TIME_STEP

    def __init__(
        self, g: float = 10.0, mass: float = 1.0, length: float = 1.0, state_resolution: int = 64
    ) -> None:
        self.g, self.mass, self.length = float(g), float(mass), float(length)
        if not min(self.mass, self.length) > 0:
            raise MempiError("env.mass and env.length must be above 0")
        self.sensors = [
            Sensor.mirrored("angle", [0, 0.1, 0.4, 0.8, 1.4, 2.2], "rad", wrap=(-pi, pi)),
            Sensor.mirrored("angular_velocity", [0, 0.5, 1.5, 2.75, 4, 5.5], "rad/s"),
        ]
        self.actuators = [Actuator("torque", [-2, -1, 0, 1, 2], "N m")]
        self.state_bins = [
            Sensor.uniform("angle", -pi, pi, state_resolution, "rad"),
            Sensor.uniform("angular_velocity", -MAX_SPEED, MAX_SPEED, state_resolution, "rad/s"),
        ]

    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        state = torch.rand(2, episodes, generator=generator, device=generator.device) * 2 - 1
        state[0] *= pi
        return Step(state.T, self.sense(state.T))

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        angle, speed = state.unbind(1)
        torque = commands[:, 0]
        reward = (
            (angle * angle).addcmul_(speed, speed, value=0.1).addcmul_(torque, torque, value=0.001).neg_()
        )
        speed = speed + angle.sin() * (1.5 * TIME_STEP * self.g / self.length)
        speed = (speed + torque * (3 * TIME_STEP / (self.mass * self.length**2))).clamp_(
            -MAX_SPEED, MAX_SPEED
        )
        angle = angle.add(speed, alpha=TIME_STEP)
        angle = angle.sub_((angle / (2 * pi)).round_(), alpha=2 * pi)
        state = torch.stack([angle, speed]).T  # each column stays contiguous, which is several times faster
        return Step(state, self.sense(state), reward)

    def sense(self, state: Tensor) -> Tensor:
        return state

    def draw(self, states: Tensor) -> list[list[Shape]]:
        return [
            [Shape([(0, 0), (-sin(angle), cos(angle))], 0.16, "#d1495b"), Shape([(0, 0)], 0.08)]
            for angle in states[:, 0].tolist()
        ]
