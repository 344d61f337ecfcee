import pytest
import torch

from mempi_torch import Actuator, Sensor, Simulator, Step, evaluate, train
from mempi_torch.policy_iteration.learners.endurance import at_ceiling
from mempi_torch.simulation.score import Score


class Ledge(Simulator):
    """Creeping goes over the edge in 32 steps, far past the horizon. Jumping does so at once."""

    horizon = 10
    sensors = (Sensor("position", []),)
    state_bins = (Sensor("position", [0.5]),)
    actuators = (Actuator.discrete("move", ["creep", "stand", "jump"]),)

    def reset(self, episodes, generator):
        return Step(torch.zeros(episodes, 1), torch.zeros(episodes, 1))

    def step(self, state, commands, stage, generator):
        assert self.runs_past_horizon or stage < self.horizon
        position = state + (commands == 0) / 32 + (commands == 2)
        return Step(position, position, (position[:, 0] < 1).float(), position[:, 0] >= 1)


@pytest.mark.parametrize("seed", range(3))
def test_a_stationary_table_is_trained_to_last_past_the_horizon(seed):
    policy = train(Ledge(), stationary=True, seed=seed, device="cpu").policy
    assert evaluate(policy, Ledge(), horizon=500, episodes=2, device="cpu").mean == 500


def test_a_simulator_can_forbid_steps_past_its_horizon():
    ledge = Ledge()
    ledge.runs_past_horizon = False
    result = train(ledge, stationary=True, device="cpu")
    assert result.summary["return"] == 10


def test_only_rewarded_survival_is_a_ceiling():
    lasted, fell = Score(4, 10.0, 0.0, 40), Score(4, 5.0, 9.0, 20)
    assert at_ceiling(lasted, fell, 10)
    assert not at_ceiling(lasted, lasted, 10)  # nothing ever ends early
    assert not at_ceiling(Score(4, -10.0, 0.0, 40), fell, 10)  # a goal that is never reached
    assert not at_ceiling(Score(4, 10.0, 1.0, 40), fell, 10)  # returns still differ
