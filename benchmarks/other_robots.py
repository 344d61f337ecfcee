"""More robots without bins. Their parameters are plausible, and describe no real build."""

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


ROBOTS = {"wheel_pendulum": WheelPendulum, "ball_plate": BallPlate, "hovercraft": Hovercraft, "boat": Boat}
