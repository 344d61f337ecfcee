"""The torch simulators against Gymnasium's own, step by step, and the tiger against sums done by hand."""

import gymnasium
import numpy as np
import pytest
import torch

from mempi_torch import exact_return
from simulators.cartpole import CartPole
from simulators.pendulum import Pendulum
from simulators.tiger import tiger


@pytest.mark.parametrize(("g", "mass"), [(10.0, 1.0), (12.0, 0.7)])
def test_pendulum_steps_as_gymnasiums(g, mass):
    generator, env = torch.Generator().manual_seed(0), gymnasium.make("Pendulum-v1", g=g).unwrapped
    env.m = mass
    states = (torch.rand(200, 2, generator=generator) * 2 - 1) * torch.tensor([np.pi, 8])
    torques = torch.rand(200, 1, generator=generator) * 4 - 2
    step = Pendulum(g, mass).step(states, torques, 0, generator)
    assert step.readings[:, 0].abs().max() <= np.pi + 1e-6
    for k, (angle, speed) in enumerate(step.readings.tolist()):
        env.state = states[k].double().numpy()
        observation, reward, *_ = env.step(torques[k].numpy())
        assert [np.cos(angle), np.sin(angle), speed] == pytest.approx(observation, abs=1e-5)
        assert float(step.reward[k]) == pytest.approx(reward, abs=1e-5)


def test_cartpole_runs_and_falls_as_gymnasiums():
    generator, simulator = torch.Generator().manual_seed(0), CartPole()
    env = gymnasium.make("CartPole-v1").unwrapped
    for episode in range(20):
        step, terminated = simulator.reset(1, generator), False
        env.reset(seed=episode)
        env.state = step.readings[0].double().numpy()
        while not terminated:
            right = int(torch.randint(2, (), generator=generator))
            step = simulator.step(step.state, torch.tensor([[20.0 * right - 10]]), 0, generator)
            observation, reward, terminated, *_ = env.step(right)
            assert step.readings[0].tolist() == pytest.approx(observation, abs=1e-3)
            assert (float(step.reward), bool(step.terminated)) == (reward, terminated)


def test_sensors_are_coarse():
    assert np.prod([sensor.bins for sensor in Pendulum().sensors]) <= 150
    assert np.prod([sensor.bins for sensor in CartPole().sensors]) <= 256


def test_tiger_listen_once_then_open_the_other_door():
    listen, open_left, open_right = range(3)
    table = torch.tensor([[listen] * 3, [open_right, open_left, listen]])
    assert exact_return(table, tiger(horizon=2)) == pytest.approx(-1 + 0.95 * (0.85 * 10 - 0.15 * 100))
