"""Training steps the physics that the user's own tests see."""

import math

import pytest
import torch

from mempi_torch import Actuator, Randomized, Sensor, Simulator, Step
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.simulation.behaviour import Rule
from mempi_torch.simulation.checks.check import check_simulator
from mempi_torch.simulation.score import score_behaviour
from mempi_torch.training.source import warn_of_parameters


class Spring(Simulator):
    """It starts at 2, and its reward is its force there: the slope of stiffness * x² / 2."""

    horizon = 1
    sensors = (Sensor.learned("x"),)
    actuators = (Actuator("u", [0, 1]),)

    def __init__(self, way="grad", stiffness=3.0):
        self.way, self.stiffness = way, stiffness

    def reset(self, episodes, generator):
        return Step(*torch.full((2, episodes, 1), 2.0))

    def step(self, state, commands, stage, generator):
        def energy(x):
            return (self.stiffness * x * x / 2).sum()

        x = state[:, 0]
        if self.way == "jacobian":
            return Step(state, state, torch.autograd.functional.jacobian(energy, x))
        x = x.detach().requires_grad_()
        return Step(state, state, torch.autograd.grad(energy(x), x, create_graph=True)[0])


class Careless(Spring, autograd=False):
    pass


def earned(simulator):
    rule = Rule(lambda features: torch.zeros(len(features), 1, dtype=torch.int64))
    return score_behaviour(Problem(simulator).rollouts, rule, 4, torch.Generator()).mean


@pytest.mark.parametrize("way", ["grad", "jacobian"])
def test_autograd_works_inside_a_step(way):
    assert earned(Spring(way)) == 6 and earned(Randomized(Spring(way), {"stiffness": 5})) == 10
    verdicts = [
        {f.topic: f.verdict for f in check_simulator(kind(way))}["autograd"] for kind in (Spring, Careless)
    ]
    assert verdicts == ["ok", "FAILED"]


class Rod(Simulator):
    """Its reward is what its constructor works out."""

    horizon, sensors, actuators = 1, Spring.sensors, Spring.actuators

    def __init__(self, mass=2.0, length=3.0, grams=1000.0, drop=1.0):
        self.mass, self.length, self.drop = mass, length, drop
        self.inertia, self.load, self.time = mass * length**2, grams / 1000, math.sqrt(drop)

    reset = Spring.reset

    def step(self, state, commands, stage, generator):
        return Step(state, state, self.inertia * self.load * self.time + 0 * state[:, 0])


def test_a_drawn_parameter_is_the_robot_that_the_constructor_would_build():
    simulator, generator = Randomized(Rod(5.0), {"length": [1, 2], "grams": [500, 900]}), torch.Generator()
    state = simulator.reset(6, generator).state.flip(0)
    rewards = simulator.step(state, torch.zeros(6, 1), 0, generator).reward
    torch.testing.assert_close(rewards, 5 * state[:, 1] ** 2 * state[:, 2] / 1000)
    assert earned(Randomized(Rod(), {"mass": 4})) == 36
    assert not simulator.stale_attributes() and not simulator.idle_parameters()


def test_a_parameter_that_cannot_be_followed_is_named():
    with pytest.warns(
        UserWarning, match=r"parameters\.drop is not the same robot as env\.drop: .* works out time"
    ):
        warn_of_parameters(Randomized(Rod(), {"drop": [1, 4], "mass": [1, 2]}), torch.device("cpu"))
