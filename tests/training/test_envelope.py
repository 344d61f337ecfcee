"""The envelope of readings whose ranges are known beforehand."""

from math import pi

import pytest
import torch

from mempi_torch import Actuator, Policy, Sensor, Simulator, Step, train
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.envelope import OPEN, outside
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.training.envelope import measured_envelope
from simulators.pendulum import Pendulum


class Gauges(Simulator):
    """Only `lean` follows the command, and an episode ends when that passes 1."""

    horizon, max_batch = 200, 100
    actuators = (Actuator("push", [-1, 0, 1]),)
    sensors = (
        *map(Sensor, ["lean", "shake", "count", "walk", "setpoint", "constant"]),
        Sensor("hanging", wrap=(-pi, pi)),
        Sensor("spinning", wrap=(-pi, pi)),
        Sensor.discrete("switch", 2),
    )

    def reset(self, episodes, generator):
        state = torch.rand(episodes, 4, generator=generator) * torch.tensor([0.0, 1000, 0, 1])
        return Step(state, self.read(state, generator))

    def step(self, state, commands, stage, generator):
        lean, count, walk, setpoint = state.unbind(1)
        noise, jump, wish = torch.rand(3, len(state), generator=generator)
        lean, setpoint = lean + commands[:, 0] * 0.05 * noise, torch.where(jump < 1 / 75, wish, setpoint)
        state = torch.stack([lean, count + 0.1, walk + noise - 0.5, setpoint], 1)
        return Step(state, self.read(state, generator), noise, lean > 1)

    def read(self, state, generator):
        shake = torch.rand(len(state), generator=generator) * 2 - 1
        others = [shake * 0 + 5, pi + 0.2 * shake, pi * shake, shake > 0]
        return torch.stack([state[:, 0], 10 + shake, *state.T[1:], *others], 1)


AT_REST = Policy(torch.ones(1, 2, dtype=torch.int64), Interface(Gauges.sensors, Gauges.actuators), True)


@pytest.mark.parametrize("seed", range(4))
def test_has_a_margin_or_the_limit_that_ends_episodes_and_none_for_what_drifts(seed):
    envelope = measured_envelope(Problem(Gauges()), AT_REST, seed, 10**7)
    lean, shake, count, walk, setpoint, constant, hanging, spinning, switch = envelope
    assert lean[0] == -OPEN and 1 < lean[1] < 1.05
    assert shake == pytest.approx((7, 13), abs=0.08) and setpoint == pytest.approx((-1, 2), abs=0.2)
    assert [end % (2 * pi) for end in hanging] == pytest.approx([pi - 0.6, pi + 0.6], abs=0.02)
    assert count is walk is constant is spinning is switch is None
    assert outside(envelope, Gauges.sensors, [-9, 10, 1e9, 1e9, 0, 0, 0.3 - pi, 0, 0]) == []


def test_a_simulator_that_fails_leaves_no_envelope():
    broken = Gauges()
    broken.read = lambda *_: 1 / 0
    assert measured_envelope(Problem(broken), AT_REST, 0, 0) == ()


def test_training_on_declared_bins_stores_one():
    quick = {"episodes": 50, "iterations": 1, "scoring_episodes": 4, "evaluation_episodes": 4, "horizon": 40}
    angle, (low, high) = train(Pendulum(state_resolution=8), **quick).policy.envelope
    assert angle is None and -30 < low < -8 and 8 < high < 30  # its speed is clipped at 8
