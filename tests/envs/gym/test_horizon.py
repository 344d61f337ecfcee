"""Environments that are registered without a time limit."""

import pytest
import torch

from mempi_torch.envs.gym.simulator import GymSimulator

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("length", [1, 30, 1010])
def test_an_end_by_the_clock_becomes_the_horizon(lift, length):
    assert GymSimulator(lift(None, over=lambda self: self.clock == length)).horizon == length


def test_a_reward_at_the_very_end_is_earned(lift, solved):
    id = lift(
        None, over=lambda self: self.clock == 210, pay=lambda self: self.clock == 210 and self.floor == 4
    )
    simulator = GymSimulator(id)
    assert simulator.drive(solved(simulator, episodes=20)[1], 3, 0) == [1] * 3


def test_late_ends_of_differing_length_all_fit(lift):
    def start(self):
        self.length = self.np_random.integers(220, 280)
        return 0

    assert 280 <= GymSimulator(lift(None, start=start, over=lambda s: s.clock == s.length)).horizon <= 400


def test_a_goal_that_random_actions_find_late_leaves_the_default():
    assert GymSimulator("CliffWalking-v1").horizon == 200


def test_episodes_that_outlast_the_pilots_are_reported(lift):
    id = lift(None, start=lambda _: 2, pay=lambda _: 1, over=lambda self: self.floor in (0, 4))
    simulator, generator = GymSimulator(id), torch.Generator()
    state = simulator.reset(1, generator).state
    with pytest.warns(UserWarning, match="episodes now outlast horizon=200"):
        for stage in range(200):
            simulator.step(state, torch.ones(1, 1), stage, generator)
