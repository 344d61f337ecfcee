"""What a run tells a newcomer who has made one mistake in a simulator of a pole on a cart.

python -m benchmarks.trust.mistakes [--seed 0]
"""

import argparse
import warnings

import torch

from mempi_torch import Actuator, MempiError, Sensor, Simulator, Step, train


class Sound(Simulator):
    """The cart's acceleration is commanded. State: its position and speed, the pole's angle and rate."""

    horizon, time_step = 200, 0.02
    sensors = tuple(map(Sensor.learned, ("position", "speed", "angle", "rate")))
    actuators = (Actuator("push", [-8, -2, 0, 2, 8], "m/s^2"),)
    lean, limit, strength = 0.1, 0.5, 1.0

    def reset(self, episodes, generator):
        state = (2 * torch.rand(episodes, 4, generator=generator) - 1) * torch.tensor([0.5, 0, self.lean, 0])
        return Step(state, self.sense(state))

    def step(self, state, commands, stage, generator):
        position, speed, angle, rate = state.T
        push, dt = self.strength * commands[:, 0], self.time_step
        speed, rate = speed + push * dt, rate + (9.81 * angle.sin() - push * angle.cos()) / 0.5 * dt
        state = torch.stack([position + speed * dt, speed, angle + rate * dt, rate], 1)
        return Step(state, self.sense(state), self.reward(state), self.fallen(state))

    def sense(self, state):
        return state

    def reward(self, state):
        return 1 / (1 + state[:, 0].square() + 10 * state[:, 2].square())

    def fallen(self, state):
        return (state[:, 2].abs() > self.limit) | (state[:, 0].abs() > 2)


class WrongSign(Sound):
    """The reward is negated, as if it were a cost."""

    def reward(self, state):
        return -super().reward(state)


class RewardsTheError(Sound):
    """The reward is the squared error itself."""

    def reward(self, state):
        return state[:, 0].square() + 10 * state[:, 2].square()


class DegreesForRadians(Sound):
    """It starts within 6 degrees and falls at 30, but the physics is in radians."""

    lean, limit = 6.0, 30.0


class WeakMotor(Sound):
    strength = 0.01


class IgnoresTheState(Sound):
    """A constant reward, and no end to an episode whose pole has fallen."""

    def reward(self, state):
        return torch.ones(len(state))

    def fallen(self, state):
        return None


class Milliseconds(Sound):
    time_step = 20.0


class WrongColumn(Sound):
    """The cart's readings are given twice, in place of the pole's."""

    def sense(self, state):
        return state[:, [0, 1, 0, 1]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", help="class names")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for robot in (Sound, *Sound.__subclasses__()):
        if given.only and robot.__name__ not in given.only:
            continue
        try:
            summary = train(robot(), seed=given.seed).summary
        except MempiError as error:
            print(f"{robot.__name__}: refused: {error}", flush=True)
            continue
        figures = "return {return:.4g}, held {held_return:.4g}, {episode_length:.3g} steps".format(**summary)
        print(f"{robot.__name__}: {figures}", *summary["warnings"], sep="\n    ", flush=True)


if __name__ == "__main__":
    main()
