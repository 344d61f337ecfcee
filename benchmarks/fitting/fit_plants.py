"""The fit on awkward logs: hidden state, feedback, encoders, jitter, gaps, glitches, and a wrong model.

python -m benchmarks.fitting.fit_plants [SEEDS [CASE ...]]
"""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import pi
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

from mempi_torch import Actuator, Sensor, Simulator, Step
from mempi_torch.sysid.fitting.fit import fit_log
from mempi_torch.sysid.fitting.ranges import Ranges
from mempi_torch.sysid.fitting.results import document_of
from simulators.balancer import Balancer
from simulators.cartpole import CartPole
from simulators.furuta import Furuta
from simulators.pendulum_encoder import EncoderPendulum
from simulators.quadrotor import Quadrotor


class Servo(Simulator):
    """A motor behind a lagging driver, with dry friction. Its one sensor is an encoder that wraps."""

    horizon = 200

    def __init__(self, gain=40.0, drive=1.0, drag=3.0, lag=0.05, friction=4.0, time_step=0.02):
        self.gain, self.drive, self.drag, self.lag, self.friction = gain, drive, drag, lag, friction
        self.time_step = time_step
        self.sensors = [Sensor.learned("angle", "rad", wrap=(-pi, pi))]
        self.actuators = [Actuator("duty", [-1, -0.4, 0, 0.4, 1])]

    def reset(self, episodes, generator):
        state = torch.zeros(episodes, 3, device=generator.device)
        return Step(state, state[:, :1])

    def step(self, state, commands, stage, generator):
        (angle, speed, current), dt = state.unbind(1), self.time_step / 2
        for _ in range(2):
            current = current + (self.drive * commands[:, 0] - current) * dt / (dt + self.lag)
            speed = speed + (self.gain * current - self.drag * speed - self.friction * speed.sign()) * dt
            angle = angle + speed * dt
        counted = (angle * (1024 / (2 * pi))).floor() * (2 * pi / 1024)
        return Step(torch.stack([angle, speed, current], 1), (counted[:, None] + pi) % (2 * pi) - pi, -speed)


class Levitator(Simulator):
    """A ball under a magnet, unstable at 25 rad/s. Only the gap is read, and not the coil's current."""

    horizon, time_step = 200, 0.005

    def __init__(self, pull=0.0088, lag=0.008):
        self.pull, self.lag = pull, lag
        self.sensors = [Sensor.learned("gap", "m")]
        self.actuators = [Actuator("demand", np.linspace(0.2, 1.8, 9), "A")]

    def reset(self, episodes, generator):
        gap = 0.029 + 0.002 * torch.rand(episodes, 1, generator=generator, device=generator.device)
        return Step(torch.cat([gap, 0 * gap, 1 + 0 * gap], 1), gap)

    def step(self, state, commands, stage, generator):
        gap, speed, current = state.unbind(1)
        current = current + (commands[:, 0] - current) * self.time_step / (self.time_step + self.lag)
        speed = speed + (9.81 - self.pull * (current / gap) ** 2) * self.time_step
        gap = gap + speed * self.time_step
        return Step(torch.stack([gap, speed, current], 1), gap[:, None], -gap, (gap - 0.03).abs() > 0.02)


class Gusty(Quadrotor):
    def step(self, state, commands, stage, generator):
        gust = torch.randn(state.shape, generator=generator) * torch.tensor([0, 0, 0, 0.01, 0.01, 0.05, 0, 0])
        return super().step(state + gust, commands, stage, generator)


class Pushed(Balancer):
    def step(self, state, commands, stage, generator):
        push = (torch.rand(1, generator=generator) < 0.01) * torch.randn(1, generator=generator)
        return super().step(state + push * torch.tensor([0, 0, 0.05, 1, 0]), commands, stage, generator)


class Rubbing(Furuta):
    def _rates(self, motion, voltage):
        return super()._rates(motion, voltage - (5 * motion[2]).tanh() * 1.0 - 2 * motion[0])


def hover(now, _):
    x, z, tilt, x_speed, z_speed, rate = now
    turn, lift = (
        0.1 * (np.clip(-0.3 * x - 0.3 * x_speed, -0.3, 0.3) - tilt) - 0.02 * rate,
        -0.2 * (z + z_speed),
    )
    return [0.445 + lift + turn, 0.445 + lift - turn]


@dataclass
class Case:
    """truth: the parameters to find. law: commands from the readings and those before, else random ones.

    random: the share of random commands. jitter: of each tick. lost, glitches: shares of the rows.
    """

    simulator: type
    truth: dict[str, float]
    noise: tuple[float, ...] | float = 0.0
    delay: int = 1
    law: Callable | None = None
    random: float = 0.0
    jitter: float = 0.0
    lost: float = 0.0
    glitches: float = 0.0
    plant: type | None = None
    rows: int = 3000


FURUTA = {
    "motor_constant": 0.033,
    "arm_mass": 0.12,
    "pole_mass": 0.03,
    "pole_length": 0.1,
    "motor_lag": 0.008,
}
SERVO = {"gain": 55.0, "drag": 2.2, "lag": 0.08, "friction": 5.0}
QUADROTOR = {"mass": 0.03, "inertia": 1.7e-5, "motor_lag": 0.04}
CARTPOLE = partial(
    Case,
    CartPole,
    {"cart_mass": 1.4, "half_length": 0.35},
    (0.002, 0.02, 0.002, 0.02),
    law=lambda now, _: [np.dot(now, [0.5, 1, 12, 1.5])],
)
BALANCER = partial(
    Case,
    Balancer,
    {"body_mass": 0.75, "centre_height": 0.06, "back_emf": 0.4, "motor_lag": 0.03},
    law=lambda now, _: [np.dot(now, [8, 45, 22, 3])],
)
CASES = {
    "angle_only": Case(EncoderPendulum, {"mass": 1.4, "length": 0.7}, 0.03, 2, rows=1200),
    "servo": Case(Servo, SERVO, delay=3),
    "servo_tangled": Case(Servo, SERVO | {"drive": 0.8}, 0.002),
    "levitator": Case(
        Levitator,
        {"pull": 0.0105, "lag": 0.006},
        2e-5,
        law=lambda now, last: [0.92 + 90 * (now[0] - 0.03) + 500 * (now[0] - last[0])],
    ),
    "cartpole": CARTPOLE(),
    "cartpole_lossy": CARTPOLE(lost=0.03, glitches=0.01),
    "balancer": BALANCER(),
    "balancer_pushed": BALANCER(plant=Pushed),
    "gusty_quadrotor": Case(Quadrotor, QUADROTOR, law=hover, random=0.05, plant=Gusty),
    "furuta": Case(Furuta, FURUTA, delay=2),
    "furuta_jitter": Case(Furuta, FURUTA, delay=0, jitter=0.1, lost=0.01),
    "wrong_model": Case(Furuta, FURUTA, plant=Rubbing),
}


def record(path: Path, case: Case, seed: int) -> None:
    plant, random = (case.plant or case.simulator)(**case.truth), np.random.default_rng(seed)
    generator, period = torch.Generator().manual_seed(seed), plant.time_step
    values, rows, clock, ended, episode = [np.array(one.values) for one in plant.actuators], [], 0.0, True, 0
    for _ in range(case.rows):
        if ended:
            step, last, episode = plant.reset(1, generator), None, episode + 1
            sent = [[one[len(one) // 2] for one in values]] * max(case.delay, 1)
        now = random.normal(step.readings[0].numpy(), case.noise)
        wanted = case.law(now, now if last is None else last) if case.law else sent[-1]
        if random.random() < (case.random if case.law else 0.3):
            wanted = [random.choice(one) for one in values]
        sent.append([one[np.abs(one - value).argmin()] for one, value in zip(values, wanted, strict=True)])
        if random.random() >= case.lost:
            glitch = (random.random(len(now)) < case.glitches) * random.normal(size=len(now))
            rows.append([clock, episode, *(now + glitch), *sent[-1]])
        plant.time_step = period * (1 + case.jitter * random.uniform(-(3**0.5), 3**0.5))
        step = plant.step(step.state, torch.tensor([sent[-1 - case.delay]]).float(), 0, generator)
        clock, last = clock + plant.time_step, now
        ended = bool(case.law and step.terminated)
    titles = ",".join(["time", "episode", *(one.name for one in (*plant.sensors, *plant.actuators))])
    np.savetxt(path, rows, "%.8g", ",", header=titles, comments="")


def report(name: str, seed: int, log: Path) -> None:
    case = CASES[name]
    record(log, case, seed)
    given = {key: getattr(case.simulator(), key) for key in case.truth}
    ranges, start = Ranges({key: [value / 3, value * 3] for key, value in given.items()}), time.process_time()
    fit = document_of(fit_log(log, lambda changes: case.simulator(**changes), given, ranges))
    seconds, found = time.process_time() - start, fit["parameters"]
    worst = max(abs(found[key]["value"] / value - 1) for key, value in case.truth.items())
    held = sum(found[key]["low"] <= value <= found[key]["high"] for key, value in case.truth.items())
    print(
        f"{name}, seed {seed}: worst error {worst:.1%}; {held} of {len(found)} intervals hold;",
        f"delay {case.delay} as {fit['fractional_delay']:.2f}; span {fit['span']}; {seconds:.0f} CPU s",
        *(f"\n    {warning}" for warning in fit["warnings"]),
        flush=True,
    )


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        for name in sys.argv[2:] or CASES:
            for seed in range(int(sys.argv[1]) if sys.argv[1:] else 2):
                report(name, seed, Path(folder, "log.csv"))
