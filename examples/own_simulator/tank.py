"""Keep a leaking tank at a level of 1 m, with a noisy gauge and a pump of three speeds."""

import torch

from mempi_torch import Actuator, Sensor, Simulator, Step


class Tank(Simulator):
    horizon = 60  # steps in an episode
    time_step = 1.0  # s

    def __init__(self, leak=0.05, noise=0.02):
        self.leak, self.noise = leak, noise
        self.sensors = [Sensor.learned("level", "m")]  # what the controller sees
        self.actuators = [Actuator("inflow", [0.0, 0.05, 0.15], "m/s")]

    def reset(self, episodes, generator):
        level = 2 * torch.rand(episodes, 1, generator=generator, device=generator.device)
        return Step(level, self.gauge(level, generator))

    def step(self, state, commands, stage, generator):
        outflow = self.leak * state[:, 0].sqrt()  # [B], as `leak` is when it is randomised
        level = (state + commands - outflow[:, None]).clamp(0.0, 2.0)
        reward = -(level[:, 0] - 1.0).abs()
        return Step(level, self.gauge(level, generator), reward)

    def gauge(self, level, generator):
        return level + self.noise * torch.randn(level.shape, generator=generator, device=generator.device)
