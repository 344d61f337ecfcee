"""A two-wheeled robot that stays upright and returns to its mark.

The default parameters are those of Yamamoto's NXTway-GS model, in the plane. The noise and the lag are ours.
"""

from collections.abc import Sequence
from math import cos, sin

import torch
from torch import Tensor

from mempi_torch import Actuator, Sensor, Shape, Simulator, Step
from simulators.arguments import not_negative, positive

SUBSTEPS = 4
NOISE = (0.001, 0.005, 0.01, 0.02)  # of each reading
START = (0.5, 0.15, 0.1, 0.3, 0.0)  # each state variable starts within this of 0


class Balancer(Simulator, autograd=False):
    """Both motors get the same voltage. The episode ends when the body tilts past `max_tilt`.

    A step earns 1 upright on the mark, falling towards 0.2 away from it.
    The state is the position, the tilt, their speeds, and the voltage that the lagging driver applies.
    """

    horizon = 400
    time_step: float

    def __init__(
        self,
        g: float = 9.81,
        wheel_mass: float = 0.03,
        wheel_radius: float = 0.04,
        body_mass: float = 0.6,
        centre_height: float = 0.072,
        motor_inertia: float = 1e-5,
        resistance: float = 6.69,
        back_emf: float = 0.468,
        torque_constant: float = 0.317,
        motor_friction: float = 0.0022,
        max_tilt: float = 0.6,
        motor_lag: float = 0.02,
        noise: float = 1.0,
        voltages: Sequence[float] = (-8, -4, -1.5, 0, 1.5, 4, 8),
        time_step: float = 0.02,
    ) -> None:
        self.g = float(g)
        self.wheel_mass = positive("wheel_mass", wheel_mass)
        self.wheel_radius = positive("wheel_radius", wheel_radius)
        self.body_mass = positive("body_mass", body_mass)
        self.centre_height = positive("centre_height", centre_height)
        self.motor_inertia = not_negative("motor_inertia", motor_inertia)
        self.resistance = positive("resistance", resistance)
        self.back_emf = not_negative("back_emf", back_emf)
        self.torque_constant = positive("torque_constant", torque_constant)
        self.motor_friction = not_negative("motor_friction", motor_friction)
        self.max_tilt = positive("max_tilt", max_tilt)
        self.motor_lag = not_negative("motor_lag", motor_lag)
        self.noise = not_negative("noise", noise)
        self.time_step = positive("time_step", time_step)
        self.sensors = [
            Sensor.learned("position", "m"),
            Sensor.learned("tilt", "rad"),
            Sensor.learned("speed", "m/s"),
            Sensor.learned("tilt_rate", "rad/s"),
        ]
        self.actuators = [Actuator("voltage", voltages, "V")]

    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        draws = torch.rand(5, episodes, generator=generator, device=generator.device) * 2 - 1
        state = draws * draws.new_tensor(START)[:, None]
        return Step(state.T, self._sense(state, generator))

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        state, reward, fallen = self._advance(state, commands)
        return Step(state.T, self._sense(state, generator), reward, fallen)

    def _advance(self, state: Tensor, commands: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """state: [B, 5]. Returns the next as [5, B], the reward, and whether the robot has fallen."""
        position, tilt, speed, tilt_rate, voltage = state.unbind(1)
        dt, radius, moment = self.time_step / SUBSTEPS, self.wheel_radius, self.body_mass * self.centre_height
        drive = 2 * self.torque_constant / self.resistance
        drag = drive * self.back_emf + 2 * self.motor_friction
        # The motors' drag settles in 4 ms. Counting half a step of it as inertia is the trapezoidal rule.
        rotors = 2 * self.motor_inertia + drag * (dt / 2)
        rolling = (3 * self.wheel_mass + self.body_mass) * radius**2 + rotors
        tilting = moment * self.centre_height * (4 / 3) + rotors
        spin = speed / radius
        for _ in range(SUBSTEPS):
            voltage = voltage + (commands[:, 0] - voltage) * (dt / (dt + self.motor_lag))
            position, tilt = position + spin * (radius * dt / 2), tilt + tilt_rate * (dt / 2)
            lever, shared = tilt.sin() * moment, tilt.cos() * (moment * radius) - rotors
            torque = voltage * drive - (spin - tilt_rate) * drag
            on_wheels, on_body = torque + lever * tilt_rate * tilt_rate * radius, lever * self.g - torque
            scale = dt / (rolling * tilting - shared * shared)
            spin = spin + (on_wheels * tilting - on_body * shared) * scale
            tilt_rate = tilt_rate + (on_body * rolling - on_wheels * shared) * scale
            position, tilt = position + spin * (radius * dt / 2), tilt + tilt_rate * (dt / 2)
        state = torch.stack([position, tilt, spin * radius, tilt_rate, voltage])
        reward = 0.2 + 0.8 / (1 + (position / 0.15).square() + (tilt / 0.3).square())
        return state, reward, tilt.abs() > self.max_tilt

    def _sense(self, state: Tensor, generator: torch.Generator) -> Tensor:
        draws = torch.randn(4, state.shape[1], generator=generator, device=generator.device)
        return (state[:4] + draws * draws.new_tensor(NOISE)[:, None] * self.noise).T

    def draw(self, states: Tensor) -> list[list[Shape]]:
        radius, height = self.wheel_radius, 2 * self.centre_height
        floor = [Shape([(-0.6, 0), (0.6, 0)], 0.005, "#999999"), Shape([(0, 0), (0, -0.03)], 0.01, "#00798c")]
        return [
            [
                *floor,
                Shape([(x, radius), (x + height * sin(tilt), radius + height * cos(tilt))], 0.04, "#d1495b"),
                Shape([(x, radius)], 2 * radius, "#30638e"),
            ]
            for x, tilt in states[:, :2].tolist()
        ]
