"""The shipped configs, scored in Gymnasium's own environments. benchmarks/bins/targets.py uses more seeds."""

from statistics import mean

import pytest

from mempi_torch import load_policy


@pytest.mark.parametrize(
    ("words", "readings", "target"),
    [
        ("env=pendulum epsilon=0.5", 2, -150),
        ("env=pendulum stationary=true iterations=2", 2, -150),
        ("env=pendulum_encoder iterations=4", 1, -190),
    ],
)
def test_pendulum(mempi, gymnasium_returns, tmp_path, words, readings, target):
    mempi("train", *words.split(), "evaluation_episodes=20", "hydra.run.dir=run")
    assert mean(gymnasium_returns(tmp_path / "run", "Pendulum-v1", readings=readings)) >= target
    assert "stationary" not in words or load_policy(tmp_path / "run").table.numel() <= 150


def test_cartpole(mempi, gymnasium_returns, tmp_path):
    mempi("train", "env=cartpole", "iterations=4", "evaluation_episodes=20", "hydra.run.dir=run")
    assert mean(gymnasium_returns(tmp_path / "run", "CartPole-v1", range(30))) >= 490
