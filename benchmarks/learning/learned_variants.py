"""Learned cells against an expert's bins, under other units, and with a cost on switching.

python -m benchmarks.learning.learned_variants [--only bins units smooth] [--seed 0]
"""

import argparse
import sys
import tempfile
from math import pi
from pathlib import Path
from statistics import mean

import torch

from benchmarks.bins.gymnasium_score import exported_returns
from mempi_torch import Sensor, Simulator, export_policy, train
from simulators.balancer import Balancer
from simulators.cartpole import CartPole
from simulators.pendulum import Pendulum

FRESH = range(10_000, 11_000)
SWITCH_COST = 0.1


class LearnedPendulum(Pendulum):
    def __init__(self):
        super().__init__()
        self.state_bins = ()
        self.sensors = [Sensor.learned("angle", wrap=(-pi, pi)), Sensor.learned("angular_velocity")]


class LearnedCartPole(CartPole):
    """The state's drift is blanked. The physics never reads it."""

    def __init__(self):
        super().__init__()
        self.state_bins, self.sensors = (), [Sensor.learned(sensor.name) for sensor in self.sensors]

    def _state(self, position, velocity, angle, spin):
        return torch.stack([position, 0 * velocity, angle, spin, velocity]).T


class Rescaled(Balancer):
    def __init__(self, tilt_units=1.0, pay=1.0):
        super().__init__()
        self.units, self.pay = torch.tensor([1, tilt_units, 1, 1]), pay

    def _sense(self, state, generator):
        return super()._sense(state, generator) * self.units

    def step(self, *arguments):
        step = super().step(*arguments)
        return step._replace(reward=step.reward * self.pay)


def in_gymnasium(simulator: Simulator, task: str, seed: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        export_policy(train(simulator, seed=seed, robust=0).policy, "python", Path(folder) / "export")
        return mean(exported_returns(Path(folder), task, FRESH))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parts = ["bins", "units", "smooth"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    seed, met = arguments.seed, []
    if "bins" in arguments.only:
        declared, learned = (
            in_gymnasium(build(), "Pendulum-v1", seed) for build in (Pendulum, LearnedPendulum)
        )
        cart = in_gymnasium(LearnedCartPole(), "CartPole-v1", seed)
        print(f"pendulum: declared {declared:.1f}, learned {learned:.1f}; cart-pole: {cart:.1f}", flush=True)
        met += [learned >= declared - 3, cart >= 495]
    if {"units", "smooth"} & set(arguments.only):
        plain = train(Balancer(), seed=seed, robust=0).summary
        print(f"balancer: {plain['return']:.1f}, switch_rate {plain['switch_rate']:.3f}", flush=True)
    if "units" in arguments.only:
        for name, robot in (("tilt in mrad", Rescaled(tilt_units=1000)), ("reward x 100", Rescaled(pay=100))):
            change = train(robot, seed=seed, robust=0).summary["return"] / robot.pay / plain["return"] - 1
            print(f"{name}: {change:+.2%}", flush=True)
            met.append(abs(change) < 0.03)
    if "smooth" in arguments.only:
        calm = train(Balancer(), seed=seed, robust=0, switch_cost=SWITCH_COST).summary
        print(f"switch_cost={SWITCH_COST}: {calm['return']:.1f}, switch_rate {calm['switch_rate']:.3f}")
        met += [calm["switch_rate"] <= plain["switch_rate"] / 3, calm["return"] >= 0.95 * plain["return"]]
    sys.exit(0 if all(met) else "a target was missed")


if __name__ == "__main__":
    main()
