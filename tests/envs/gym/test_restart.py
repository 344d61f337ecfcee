"""Episodes that start singly, in a batch that goes on for ever."""

import pytest
import torch

from mempi_torch import MempiError
from mempi_torch.envs.gym.simulator import GymSimulator

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_each_episode_meets_the_horizon_at_its_own_age():
    simulator = GymSimulator("EndlessCorridor-v0", {"truncate_at_step": 5}, cells=4)
    generator, commands = torch.Generator(), torch.tensor([[1.0], [0.0]])
    step, ages, walked = simulator.reset(2, generator), torch.zeros(2), []
    for _ in range(15):
        step, ages = simulator.step(step.state, commands, 0, generator), ages + 1
        assert step.reward.tolist() == [1, 1] and not step.terminated[1]
        walked.append((step.state[0, 0].item(), step.terminated[0].item()))
        over = step.terminated | (ages == simulator.horizon)
        step, ages = simulator.restart(over, generator), ages * ~over
        assert step.state[:, 0].tolist() == [ages[0], 0]
    assert walked == [(1, False), (2, False), (3, True)] * 5


def test_a_restart_follows_the_seed_and_leaves_the_others_alone():
    def run(seed):
        simulator, generator = GymSimulator("CartPole-v1", cells=4), torch.Generator().manual_seed(0)
        before = simulator.reset(3, generator).state
        after = simulator.restart(torch.tensor([True, False, True]), generator.manual_seed(seed)).state
        assert (before == after).all(1).tolist() == [False, True, False]
        return after

    assert torch.equal(run(1), run(1)) and not torch.equal(run(1), run(2))


def test_declared_bins_do_not_restart():
    with pytest.raises(MempiError, match="only where the cells are learned"):
        GymSimulator("Corridor-v0").restart(torch.tensor([True]), torch.Generator())
