"""The simulator of the runs beside this file, which were stored while copying the teacher."""

import torch

from mempi_torch import Actuator, Sensor, Simulator, Step


class Slider(Simulator):
    horizon, gain = 50, 1.0
    sensors = (Sensor.learned("x"),)
    actuators = (Actuator("push", [-1, 0, 1]),)

    def reset(self, episodes, generator):
        state = torch.rand(episodes, 1, generator=generator) * 2 - 1
        return Step(state, state)

    def step(self, state, commands, stage, generator):
        state = state + 0.05 * (self.gain * commands[:, 0])[:, None]
        return Step(state, state, -state[:, 0].abs())
