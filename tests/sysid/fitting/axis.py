"""A simulator that is cheap to fit."""

from math import e

import torch

from mempi_torch import Actuator, Sensor, Simulator, Step


class Axis(Simulator):
    """x'' = tip x - drag x' + gain i, behind a lagging current i. Only x is read."""

    horizon, spare = 20, 1.0

    def __init__(self, tip=0.0, drag=2.0, gain=10.0, drive=1.0, lag=0.1, noise=0.0):
        self.tip, self.drag, self.gain, self.drive, self.lag, self.noise = tip, drag, gain, drive, lag, noise
        self.time_step, self.sensors = 0.05, [Sensor.learned("x")]
        self.actuators = [Actuator("u", [-1, -0.5, 0, 0.5, 1])]

    def reset(self, episodes, generator):
        state = 0.1 * torch.randn(episodes, 3, generator=generator)
        return Step(state, self.read(state[:, :1], generator))

    def step(self, state, commands, stage, generator):
        (x, speed, current), dt, target = state.T, self.time_step, self.drive * commands[:, 0]
        # The trapezoidal rule, around the exact course of the current.
        gap, left = current - target, e ** (-dt / self.lag)
        push = self.tip * (x + speed * (dt / 2)) + self.gain * (target + gap * ((1 - left) * self.lag / dt))
        faster = (push - self.drag * speed) * (dt / (1 + self.drag * dt / 2))
        x = x + (speed + faster / 2) * dt
        return Step(
            torch.stack([x, speed + faster, target + gap * left], 1), self.read(x[:, None], generator), x
        )

    def read(self, x, generator):
        return x + self.noise * torch.randn(x.shape, generator=generator) if self.noise else x


class Tachometer(Axis):
    """It reads the speed as well."""

    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.sensors = [*self.sensors, Sensor.learned("speed")]

    def reset(self, episodes, generator):
        step = super().reset(episodes, generator)
        return step._replace(readings=step.state[:, :2])

    def step(self, state, commands, stage, generator):
        step = super().step(state, commands, stage, generator)
        return step._replace(readings=step.state[:, :2])
