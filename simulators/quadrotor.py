"""A quadrotor in a vertical plane, which flies to a point and hovers there.

The default parameters are the Crazyflie's, as published in utiasDSL/safe-control-gym. The noise is ours.
"""

from collections.abc import Sequence
from math import cos, sin, sqrt

import torch
from torch import Tensor

from mempi_torch import Actuator, Sensor, Shape, Simulator, Step
from simulators.arguments import not_negative, positive

SUBSTEPS = 2
NOISE = (0.005, 0.005, 0.005, 0.02, 0.02, 0.05)  # of each reading
START = (1.0, 1.0, 0.3, 0.3, 0.3, 0.5)  # each of the first six state variables starts within this of 0


class Quadrotor(Simulator, autograd=False):
    """The target is the origin. The episode ends beyond `max_distance` or `max_tilt`.

    A step earns 1 at the target, falling towards 0 away from it. A command is the share of full thrust for
    one side's two rotors. The state is x, z, the tilt, their speeds, and the two lagging shares.
    """

    horizon = 200
    time_step: float

    def __init__(
        self,
        g: float = 9.81,
        mass: float = 0.027,
        inertia: float = 1.4e-5,
        arm: float = 0.0397,
        full_thrust: float = 0.596,
        motor_lag: float = 0.055,
        max_distance: float = 2.5,
        max_tilt: float = 1.4,
        noise: float = 1.0,
        throttles: Sequence[float] = (0.25, 0.38, 0.445, 0.51, 0.64),
        time_step: float = 0.02,
    ) -> None:
        self.g = float(g)
        self.mass = positive("mass", mass)
        self.inertia = positive("inertia", inertia)
        self.arm = positive("arm", arm)
        self.full_thrust = positive("full_thrust", full_thrust)
        self.motor_lag = not_negative("motor_lag", motor_lag)
        self.max_distance = positive("max_distance", max_distance)
        self.max_tilt = positive("max_tilt", max_tilt)
        self.noise = not_negative("noise", noise)
        self.time_step = positive("time_step", time_step)
        self.sensors = [
            Sensor.learned("x", "m"),
            Sensor.learned("z", "m"),
            Sensor.learned("tilt", "rad"),
            Sensor.learned("x_speed", "m/s"),
            Sensor.learned("z_speed", "m/s"),
            Sensor.learned("tilt_rate", "rad/s"),
        ]
        self.actuators = [Actuator(side, throttles, safe=0.0) for side in ("left", "right")]

    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        draws = torch.rand(6, episodes, generator=generator, device=generator.device) * 2 - 1
        hovering = torch.ones_like(draws[:2]) * (self.mass * self.g / self.full_thrust)
        state = torch.cat([draws * draws.new_tensor(START)[:, None], hovering])
        return Step(state.T, self._sense(state, generator))

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        pose, speeds, shares = state.T.split([3, 3, 2])
        dt = self.time_step / SUBSTEPS
        lift = self.full_thrust / 2 / self.mass
        twist = self.full_thrust / 2 * self.arm / sqrt(2) / self.inertia  # the arms form an X
        for _ in range(SUBSTEPS):
            shares = shares + (commands.T - shares) * (dt / (dt + self.motor_lag))
            pose = pose + speeds * (dt / 2)
            tilt, (left, right) = pose[2], shares
            push = (left + right) * lift
            rates = torch.stack([push * tilt.sin(), push * tilt.cos() - self.g, (left - right) * twist])
            speeds = speeds + rates * dt
            pose = pose + speeds * (dt / 2)
        state, distance = torch.cat([pose, speeds, shares]), torch.hypot(pose[0], pose[1])
        lost = (distance > self.max_distance) | (pose[2].abs() > self.max_tilt)
        return Step(state.T, self._sense(state, generator), 1 / (1 + (distance / 0.5).square()), lost)

    def _sense(self, state: Tensor, generator: torch.Generator) -> Tensor:
        draws = torch.randn(6, state.shape[1], generator=generator, device=generator.device)
        return (state[:6] + draws * draws.new_tensor(NOISE)[:, None] * self.noise).T

    def draw(self, states: Tensor) -> list[list[Shape]]:
        """Three times its real size."""
        frames = []
        for x, z, tilt in states[:, :3].tolist():
            dx, dz = 3 * self.arm * cos(tilt), -3 * self.arm * sin(tilt)
            ends = [(x - dx, z - dz), (x + dx, z + dz)]
            rotors = [Shape([(u, v), (u - dz / 3, v + dx / 3)], 0.03, "#d1495b") for u, v in ends]
            frames.append([Shape([(0, 0)], 0.06, "#00798c"), Shape(ends, 0.025, "#30638e"), *rotors])
        return frames
