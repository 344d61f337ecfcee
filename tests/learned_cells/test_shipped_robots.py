"""Whole runs, held to what PPO earns on the same robots; see docs/results/learned-cells.md."""

import pytest

from mempi_torch import Memory, Randomized, evaluate, train
from simulators.balancer_imu import BalancerImu
from simulators.quadrotor import Quadrotor


def test_a_default_run_earns_nearly_what_ppo_does_also_with_late_commands():
    result = train(Quadrotor())
    assert result.summary["return"] > 0.96 * 185 and result.summary["export_agrees"]
    assert evaluate(result.policy, Randomized(Quadrotor(), delay=1), episodes=200).mean > 0.9 * 185


def test_filters_do_as_well_as_a_recurrent_ppo_and_without_doubt_are_warned_of():
    with pytest.warns(UserWarning, match="thin margins: .* delay .* train with robust=1"):
        summary = train(BalancerImu(), memory=Memory("filters"), robust=0).summary
    assert summary["return"] > 0.98 * 377 and summary["export_agrees"] and len(summary["warnings"]) == 1
