"""Swinging up and balancing a rotary (Furuta) pendulum.

The default parameters are the Quanser Qube's, as published in famura/SimuRLacra. The pole is a thin rod,
and the arm has the inertia m l² / 12 about the motor's axis. The noise and the lag are ours.
"""

from collections.abc import Sequence
from math import cos, pi, radians, sin

import torch
from torch import Tensor

from mempi_torch import Actuator, Sensor, Shape, Simulator, Step
from simulators.arguments import not_negative, positive

NOISE = (0.002, 0.002, 0.05, 0.05)  # of each reading: about one encoder count, and a filtered difference


class Furuta(Simulator, autograd=False):
    """The pole starts hanging, and its angle is 0 upright. The episode ends if the arm hits a stop.

    A step earns the pole's height, from 0 to 1, less up to 30% of it as the arm nears a stop.
    The state is the two angles, their speeds, and the voltage that the lagging driver applies.
    """

    horizon = 300
    time_step: float

    def __init__(
        self,
        g: float = 9.81,
        resistance: float = 8.4,
        motor_constant: float = 0.042,
        arm_mass: float = 0.095,
        arm_length: float = 0.085,
        arm_damping: float = 5e-6,
        pole_mass: float = 0.024,
        pole_length: float = 0.129,
        pole_damping: float = 1e-6,
        arm_limit: float = radians(115),
        motor_lag: float = 0.005,
        noise: float = 1.0,
        voltages: Sequence[float] = (-4, -2, -0.7, 0, 0.7, 2, 4),
        time_step: float = 0.02,
    ) -> None:
        self.g = float(g)
        self.resistance = positive("resistance", resistance)
        self.motor_constant = positive("motor_constant", motor_constant)
        self.arm_mass = positive("arm_mass", arm_mass)
        self.arm_length = positive("arm_length", arm_length)
        self.arm_damping = not_negative("arm_damping", arm_damping)
        self.pole_mass = positive("pole_mass", pole_mass)
        self.pole_length = positive("pole_length", pole_length)
        self.pole_damping = not_negative("pole_damping", pole_damping)
        self.arm_limit = positive("arm_limit", arm_limit)
        self.motor_lag = not_negative("motor_lag", motor_lag)
        self.noise = not_negative("noise", noise)
        self.time_step = positive("time_step", time_step)
        self.sensors = [
            Sensor.learned("arm", "rad"),
            Sensor.learned("pole", "rad", wrap=(-pi, pi)),
            Sensor.learned("arm_speed", "rad/s"),
            Sensor.learned("pole_speed", "rad/s"),
        ]
        self.actuators = [Actuator("voltage", voltages, "V")]

    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        state = (torch.rand(5, episodes, generator=generator, device=generator.device) * 2 - 1) * 0.1
        state[1] -= pi * state[1].sign()
        state[4] = 0
        return Step(state.T, self._sense(state, generator))

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        dt, start, gap = self.time_step, state.T[:4], state[:, 4] - commands[:, 0]
        lag = torch.as_tensor(self.motor_lag / dt)
        closed = 1 - (-1 / lag).exp()  # the share of the gap that is gone after the step
        voltage, mean = commands[:, 0] + gap * (1 - closed), commands[:, 0] + gap * (lag * closed)
        # A ramp from mean + early to mean - early has the exponential's integral, and its first moment.
        early = gap * (6 * lag * (1 - (lag + 0.5) * closed))
        # Runge-Kutta, since a first-order rule drains a free swing of its energy within seconds.
        first = self._rates(start, mean + early)
        second = self._rates(start + first * (dt / 2), mean)
        third = self._rates(start + second * (dt / 2), mean)
        fourth = self._rates(start + third * dt, mean - early)
        arm, pole, arm_speed, pole_speed = start + (first + fourth + (second + third) * 2) * (dt / 6)
        pole = pole - (pole / (2 * pi)).round() * (2 * pi)
        state, off_centre = torch.stack([arm, pole, arm_speed, pole_speed, voltage]), arm / self.arm_limit
        reward = (1 + pole.cos()) / 2 * (1 - 0.3 * off_centre.square().clamp(max=1))
        return Step(state.T, self._sense(state, generator), reward, off_centre.abs() > 1)

    def _rates(self, motion: Tensor, voltage: Tensor) -> Tensor:
        """motion: [4, B], the angles and their speeds. Returns its derivative, by Lagrange's equations."""
        _, pole, arm_speed, pole_speed = motion
        moment, drive = self.pole_mass * self.pole_length / 2, self.motor_constant / self.resistance
        around = (self.arm_mass / 12 + self.pole_mass) * self.arm_length**2
        swing, coupling = moment * self.pole_length * (2 / 3), moment * self.arm_length
        sine, cosine = pole.sin(), pole.cos()
        inertia, shared = around + sine * sine * swing, cosine * coupling
        whirl = sine * cosine * swing * arm_speed
        on_arm = voltage * drive - arm_speed * (drive * self.motor_constant + self.arm_damping)
        on_arm = on_arm + (sine * pole_speed * coupling - 2 * whirl) * pole_speed
        on_pole = sine * (moment * self.g) + whirl * arm_speed - pole_speed * self.pole_damping
        determinant = inertia * swing - shared * shared
        arm_gain = (on_arm * swing - on_pole * shared) / determinant
        pole_gain = (on_pole * inertia - on_arm * shared) / determinant
        return torch.stack([arm_speed, pole_speed, arm_gain, pole_gain])

    def _sense(self, state: Tensor, generator: torch.Generator) -> Tensor:
        draws = torch.randn(4, state.shape[1], generator=generator, device=generator.device)
        return (state[:4] + draws * draws.new_tensor(NOISE)[:, None] * self.noise).T

    def draw(self, states: Tensor) -> list[list[Shape]]:
        """Seen from the front and a little above."""
        frames = []
        for arm, pole in states[:, :2].tolist():
            x, y = self.arm_length * sin(arm), -0.3 * self.arm_length * cos(arm)
            lean, rise = self.pole_length * sin(pole), self.pole_length * cos(pole)
            frames.append(
                [
                    Shape([(0, -0.03), (0, -0.1)], 0.06, "#999999"),
                    Shape([(0, 0), (x, y)], 0.01, "#30638e"),
                    Shape([(x, y), (x + lean * cos(arm), y + rise + 0.3 * lean * sin(arm))], 0.01, "#d1495b"),
                ]
            )
        return frames
