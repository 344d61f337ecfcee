from dataclasses import replace

import pytest
import torch

from mempi_torch import Actuator, Memory, MempiError, Sensor, Simulator, Step, random_model, train
from simulators.pendulum import Pendulum
from simulators.tiger import tiger


def test_the_same_seed_gives_the_same_table_and_another_seed_does_not():
    first, again, other = (
        train(Pendulum(state_resolution=16), episodes=100, iterations=2, horizon=30, seed=seed).policy.table
        for seed in (1, 1, 2)
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_the_papers_example_is_solved_in_three_iterations_and_stays_so():
    runs = [train(random_model(5, 5, 5, 10), episodes=5000, iterations=5, seed=seed) for seed in range(5)]
    means = torch.tensor([[row["return/exact"] for row in run.history] for run in runs]).mean(0)
    assert (means[2:] > 7.193756 - 0.001).all()


def test_stage_dependent_dynamics_are_not_pooled():
    stages = [random_model(3, 2, 2, 4, seed) for seed in range(4)]
    sharp = torch.stack([stage.transitions for stage in stages]) ** 6
    model = replace(
        stages[0],
        transitions=sharp / sharp.sum(-1, keepdim=True),
        observations=torch.stack([stage.observations for stage in stages]),
    )
    result = train(model, episodes=20_000, iterations=2)
    assert result.summary["return"] == pytest.approx(train(model, "model_based").summary["return"], abs=2e-3)
    assert torch.allclose(result.estimates(2).observation_model, model.observations[2], atol=0.03)


@pytest.mark.parametrize("stationary", [False, True])
def test_one_stage(stationary):
    model = random_model(4, 3, 2, 1)
    values = model.rewards[0] + model.transitions @ model.terminal
    best = ((model.start[:, None] * model.observations).T @ values).amax(1).sum()
    result = train(model, episodes=20_000, iterations=2, stationary=stationary)
    assert result.summary["return"] == pytest.approx(float(best), abs=1e-3)


@pytest.mark.parametrize("memory", [Memory("learned", 3), Memory("window", 3, actions=True)])
def test_memory_makes_the_tiger_pay(memory):
    assert train(tiger(horizon=6), iterations=2, options={"effort": 0}).summary["return"] < 0
    assert train(tiger(horizon=6), memory=memory, iterations=3).summary["return"] > 3


class Lock(Simulator):
    """The one reward lies behind 14 right choices in a row, which random actions make once in 3¹⁴ tries."""

    horizon = 16
    sensors = state_bins = (Sensor.discrete("depth", 15),)
    actuators = (Actuator.discrete("key", 3),)

    def reset(self, episodes, generator):
        depth = torch.zeros(episodes, 1, device=generator.device)
        return Step(depth, depth)

    def step(self, state, commands, stage, generator):
        depth = torch.where(commands == 1 + state % 2, state + 1, 0).clamp(max=14)
        return Step(depth, depth, (depth[:, 0] == 14).float(), depth[:, 0] == 14)


def test_optimism_finds_a_distant_goal_that_caution_misses():
    assert train(Lock(), episodes=300, epsilon=0.3).summary["return"] == 1
    assert train(Lock(), episodes=300, epsilon=0.3, options={"optimism": False}).summary["return"] == 0


def test_the_best_iterate_is_kept():
    small = {"episodes": 20, "horizon": 40, "evaluation_episodes": 4}

    def run(keep_best):
        options = {"keep_counts": False, "keep_best": keep_best}
        return train(Pendulum(state_resolution=8), iterations=8, options=options, **small)

    kept, last = run(True), run(False)
    scores = [row["return/greedy"] for row in kept.history]
    best = scores.index(max(scores)) + 1
    assert best < 8
    shorter = train(
        Pendulum(state_resolution=8), iterations=best, options=last.policy.training["options"], **small
    )
    assert torch.equal(kept.policy.table, shorter.policy.table)
    assert not torch.equal(kept.policy.table, last.policy.table)


def test_training_stops_by_itself_and_counts_its_steps():
    result = train(random_model(3, 2, 2, 5), episodes=1000, scoring_episodes=100)
    assert 4 < result.summary["iterations"] < 40
    assert result.summary["simulator_steps"] == result.summary["iterations"] * 1100 * 5


def test_a_simulator_without_a_state_is_sent_to_the_other_learner():
    simulator = Lock()
    simulator.state_bins = ()
    with pytest.raises(MempiError, match="algo=observation_only"):
        train(simulator)
