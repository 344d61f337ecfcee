"""More robots without bins, the last three with raw sensors. Their parameters describe no real build."""

from math import pi

import torch

from mempi_torch import Actuator, Sensor, Simulator, Step


def spread(episodes, generator, *reach):
    draws = torch.rand(episodes, len(reach), generator=generator, device=generator.device)
    return (2 * draws - 1) * draws.new_tensor(reach)


def noisy(values, generator, *sizes):
    return values + torch.randn(
        values.shape, generator=generator, device=generator.device
    ) * values.new_tensor(sizes)


class WheelPendulum(Simulator):
    """A reaction wheel swings its arm up from hanging. State: angle, its speed, the wheel's speed, torque."""

    horizon, time_step = 300, 0.02
    sensors = (
        Sensor.learned("angle", "rad", (-pi, pi)),
        Sensor.learned("rate", "rad/s"),
        Sensor.learned("wheel", "rad/s"),
    )
    actuators = (Actuator("voltage", [-12, -4, 0, 4, 12], "V"),)

    def reset(self, episodes, generator):
        state = spread(episodes, generator, 0.1, 0.1, 1, 0)
        state[:, 0] += pi
        return Step(state, self.sense(state, generator))

    def step(self, state, commands, stage, generator):
        angle, rate, wheel, torque = state.unbind(1)
        for _ in range(2):
            torque = torque + 0.6 * (0.008 * (commands[:, 0] - 0.025 * wheel) - torque)
            turn = (0.3 * angle.sin() - torque - 1e-4 * rate) / 0.005
            rate, wheel = rate + 0.01 * turn, wheel + 0.01 * (torque / 2e-4 - turn)
            angle = angle + 0.01 * rate
        state = torch.stack([(angle + pi) % (2 * pi) - pi, rate, wheel, torque], 1)
        return Step(state, self.sense(state, generator), (1 + angle.cos()) / 2 - 0.1 * (wheel / 480) ** 2)

    def sense(self, state, generator):
        return noisy(state[:, :3], generator, 0.003, 0.03, 1.0)


class BallPlate(Simulator):
    """Two lagging servos tilt a plate. A camera gives the ball's place in millimetres, and nothing else."""

    horizon, time_step = 150, 1 / 30
    places = (Sensor.learned("x", "mm"), Sensor.learned("y", "mm"))
    sensors = (*places, *(Sensor.change(f"d{place.name}", place) for place in places))
    actuators = tuple(Actuator(name, [-0.15, -0.04, 0, 0.04, 0.15], "rad") for name in ("pitch", "roll"))

    def reset(self, episodes, generator):
        state = spread(episodes, generator, 0.1, 0.1, 0.1, 0.1, 0, 0)
        return Step(state, self.sense(state, generator))

    def step(self, state, commands, stage, generator):
        place, speed, tilt = state.split(2, 1)
        tilt = tilt + (0.4 * (commands - tilt)).clamp(-0.06, 0.06)
        speed = speed + self.time_step * (5 / 7 * 9.81 * tilt.sin() - 0.05 * speed)
        place = place + self.time_step * speed
        state, reward = torch.cat([place, speed, tilt], 1), 1 / (1 + (place / 0.02).square().sum(1))
        return Step(state, self.sense(state, generator), reward, place.abs().amax(1) > 0.15)

    def sense(self, state, generator):
        return noisy(1000 * state[:, :2], generator, 0.3, 0.3)


class Hovercraft(Simulator):
    """Two fans drive it to a buoy, which it senses in its own frame. It cannot push sideways."""

    horizon, time_step = 200, 0.05
    sensors = tuple(Sensor.learned(name) for name in ("ahead", "abeam", "surge", "sway", "turn_rate"))
    actuators = tuple(Actuator(side, [-0.5, 0, 0.4, 1], "N") for side in ("port", "starboard"))

    def reset(self, episodes, generator):
        state = spread(episodes, generator, 2, 2, 0.3, 0.3, pi, 0.5, 0, 0)
        return Step(state, self.sense(state, generator))

    def step(self, state, commands, stage, generator):
        place, speed, heading, turn, fans = state.split([2, 2, 1, 1, 2], 1)
        fans = fans + 0.4 * (commands - fans)
        turn = turn + self.time_step * (6 * fans.diff(dim=1) - 1.5 * turn)
        heading = heading + self.time_step * turn
        push = fans.sum(1, keepdim=True) * torch.cat([heading.cos(), heading.sin()], 1)
        speed = speed + self.time_step * (push - 0.4 * speed)
        place = place + self.time_step * speed
        state, distance = torch.cat([place, speed, heading, turn, fans], 1), place.norm(dim=1)
        return Step(state, self.sense(state, generator), -distance - 0.02 * commands.square().sum(1))

    def sense(self, state, generator):
        x, y, u, v, heading, turn = state[:, :6].unbind(1)
        cosine, sine = heading.cos(), heading.sin()
        own = [
            -cosine * x - sine * y,
            sine * x - cosine * y,
            cosine * u + sine * v,
            cosine * v - sine * u,
            turn,
        ]
        return noisy(torch.stack(own, 1), generator, 0.01, 0.01, 0.02, 0.02, 0.02)


class Boat(Simulator):
    """A rudder steers it onto a line and along it, against a current that it cannot sense."""

    horizon, time_step = 200, 0.2
    sensors = (
        Sensor.learned("offset", "m"),
        Sensor.learned("compass", "deg", (0, 360)),
        Sensor.learned("yaw_rate"),
    )
    actuators = (Actuator("rudder", [-30, -10, 0, 10, 30], "deg"),)

    def reset(self, episodes, generator):
        state = spread(episodes, generator, 10, pi, 0.1, 0, 0.3)
        return Step(state, self.sense(state, generator))

    def step(self, state, commands, stage, generator):
        offset, heading, yaw, rudder, current = state.unbind(1)
        rudder = rudder + (commands[:, 0] - rudder).clamp(-6, 6)
        yaw = yaw + self.time_step * (0.02 * rudder - yaw) / 1.2
        heading = heading + self.time_step * yaw
        offset = offset + self.time_step * (1.5 * heading.sin() + current)
        state, reward = (
            torch.stack([offset, heading, yaw, rudder, current], 1),
            heading.cos() / (1 + offset.abs()),
        )
        return Step(state, self.sense(state, generator), reward)

    def sense(self, state, generator):
        values = torch.stack([state[:, 0], state[:, 1].rad2deg() % 360, state[:, 2]], 1)
        return noisy(values, generator, 0.1, 1.0, 0.01)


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


RAW = {"levitator": Levitator, "helicopter": Helicopter, "crane": Crane}
TIDY = {"wheel_pendulum": WheelPendulum, "ball_plate": BallPlate, "hovercraft": Hovercraft, "boat": Boat}
