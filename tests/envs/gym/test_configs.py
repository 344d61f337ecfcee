import pytest
import torch

from mempi_torch import train
from mempi_torch.cli.configuration import composed
from mempi_torch.simulation.checks.check import check_simulator
from mempi_torch.training.config import Config, build_source, typed


def built(name):
    return build_source(typed(Config, composed([f"env={name}"])), torch.device("cpu"))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["frozenlake", "taxi", "mountaincar", "acrobot", "inverted_pendulum"])
def test_shipped_configs_leave_nothing_open_and_pass_the_check(name):
    findings = check_simulator(built(name), horizon=20)
    assert [finding for finding in findings if finding.verdict == "FAILED"] == []


def test_frozenlake_is_learnt():
    """The optimum is 0.744, and a random policy gets 0.014."""
    result = train(built("frozenlake"), episodes=1000, iterations=4, scoring_episodes=50, batch=100)
    assert result.summary["return"] > 0.68
