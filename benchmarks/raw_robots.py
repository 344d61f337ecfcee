"""More robots with raw sensors. Their parameters are plausible, and describe no real build."""

from math import pi

import torch

from benchmarks.other_robots import noisy, spread
from mempi_torch import Actuator, Sensor, Simulator, Step


def counted(angles, counts):
    return (angles * (counts / (2 * pi))).round() * (2 * pi / counts)


class Levitator(Simulator):
    """A coil holds a ball of unknown mass 10 mm below it, at 1 kHz. A Hall sensor also feels the coil.

    State: the sag in mm, its speed, the current, the mass's deviation, and the duty that is on its way.
    """

    horizon, time_step = 600, 0.001
    sensors = (Sensor.learned("hall", "V"),)
    actuators = (Actuator("duty", [0, 0.35, 0.5, 0.65, 1]),)

    def reset(self, episodes, generator):
        state = spread(episodes, generator, 1.5, 10, 0, 0.2, 0) + torch.tensor([0, 0, 0.5, 0, 0.5])
        return Step(state, self.sense(state, generator))

    def step(self, state, commands, stage, generator):
        sag, speed, current, extra, waiting = state.unbind(1)
        current = current + (waiting - current) / 6
        speed = speed + 9.81 * (1 - (20 * current / (10 + sag).clamp(min=2)).square() / (1 + extra))
        sag = sag + speed * self.time_step
        state = torch.stack([sag, speed, current, extra, commands[:, 0]], 1)
        return Step(state, self.sense(state, generator), 1 / (1 + (sag / 0.3).square()), sag.abs() > 6)

    def sense(self, state, generator):
        field = 1 + 150 / (10 + state[:, :1]).clamp(min=2).square() + 0.2 * state[:, 2:3]
        return noisy(field, generator, 0.006)


class Helicopter(Simulator):
    """A beam on a gimbal, with a main and a tail rotor that disturb each other. Only encoders, and a payload.

    State: pitch, yaw, their speeds, the two thrusts, the payload, and the cable's pull on the yaw.
    """

    horizon, time_step = 250, 0.04
    sensors = (Sensor.learned("pitch", "rad"), Sensor.learned("yaw", "rad"))
    actuators = (Actuator("main", [0, 0.3, 0.5, 0.7, 1]), Actuator("tail", [-1, -0.4, 0, 0.4, 1]))

    def reset(self, episodes, generator):
        state = spread(episodes, generator, 0.5, 1.5, 0, 0, 0, 0, 0.3, 0.4)
        return Step(state, counted(state[:, :2], 1024))

    def step(self, state, commands, stage, generator):
        angles, speeds, thrusts, unknown = state.split(2, 1)
        thrusts = thrusts + 0.2 * (commands - thrusts)
        (main, tail), (payload, cable), level = thrusts.T, unknown.T, angles[:, 0].cos()
        turning = torch.stack(
            [8 * main + 0.6 * tail - 4 * (1 + payload) * level, (3 * tail - 1.5 * main) * level + cable], 1
        )
        speeds = speeds + self.time_step * (turning - 0.3 * speeds)
        angles = angles + self.time_step * speeds
        state, reward = (
            torch.cat([angles, speeds, thrusts, unknown], 1),
            (1 / (1 + (angles / 0.1).square())).mean(1),
        )
        return Step(
            state, counted(angles, 1024), reward, (angles[:, 0].abs() > 1.2) | (angles[:, 1].abs() > 3)
        )


class Crane(Simulator):
    """A trolley brings a load on a rope of unknown length to rest over a mark, with commands two steps late.

    It has an encoder, and a biased gyro on the hook. State: the trolley's place and speed, the sway and its
    speed, the rope's deviation, the bias, and the two commands on their way.
    """

    horizon, time_step = 250, 0.05
    sensors = (Sensor.learned("trolley", "mm"), Sensor.learned("gyro", "deg/s"))
    actuators = (Actuator("speed", [-0.6, -0.15, 0, 0.15, 0.6], "m/s"),)

    def reset(self, episodes, generator):
        state = spread(episodes, generator, 1.5, 0, 0.15, 0.2, 0.4, 2, 0, 0)
        return Step(state, self.sense(state, generator))

    def step(self, state, commands, stage, generator):
        place, speed, sway, rate, longer, bias, due, waiting = state.unbind(1)
        push, rope = ((due - speed) / 0.2).clamp(-1.5, 1.5), 1 + longer
        speed = speed + self.time_step * push
        rate = rate - self.time_step * (9.81 * sway.sin() + push * sway.cos()) / rope
        place, sway = place + self.time_step * speed, sway + self.time_step * rate
        state = torch.stack([place, speed, sway, rate, longer, bias, waiting, commands[:, 0]], 1)
        return Step(
            state, self.sense(state, generator), -(place + rope * sway.sin()).abs() - 0.3 * rate.abs()
        )

    def sense(self, state, generator):
        gyro = noisy(state[:, 3:4].rad2deg() + state[:, 5:6], generator, 0.5)
        return torch.cat([(1000 * state[:, :1]).round(), gyro], 1)


ROBOTS = {"levitator": Levitator, "helicopter": Helicopter, "crane": Crane}
