"""Whole default runs, held to what PPO earns on the same robots; see docs/results/learned-cells.md."""

import pytest

from mempi_torch import Memory, Randomized, evaluate, train
from simulators.balancer_imu import BalancerImu
from simulators.quadrotor import Quadrotor


@pytest.mark.parametrize(
    ("robot", "memory", "ppo"),
    [(Quadrotor, "none", 185), (BalancerImu, "filters", 377)],
    ids=["plain", "filters"],
)
def test_a_default_run_earns_nearly_what_ppo_does(robot, memory, ppo):
    result = train(robot(), memory=Memory(memory))
    summary = result.summary
    assert evaluate(result.policy, Randomized(robot(), delay=1), episodes=200).mean > 0.9 * ppo
    assert summary["return"] > 0.96 * ppo and summary["export_agrees"] and not summary["warnings"]
