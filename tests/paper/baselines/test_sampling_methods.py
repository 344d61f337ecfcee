import pytest
import torch

from mempi_torch import train
from mempi_torch.paper.baselines.lspi import Lspi
from mempi_torch.paper.baselines.reinforce import sampled_gradient
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.simulation import rollouts
from mempi_torch.simulation.behaviour import Behaviour
from simulators.cartpole import CartPole


@pytest.mark.parametrize("rows", [1, 3])
def test_reinforce_estimates_the_exact_gradient_under_any_baseline(model, plain_return, monkeypatch, rows):
    monkeypatch.setattr(rollouts, "CHUNK_STEPS", 2 * rollouts.DEFAULT_BATCH)
    generator, episodes = torch.Generator().manual_seed(0), 100_000
    logits = torch.randn(rows, model.observation_count, 2, dtype=torch.float64, generator=generator)
    baseline = torch.randn(3, model.observation_count, dtype=torch.float64, generator=generator)
    exact = torch.autograd.functional.jacobian(lambda theta: plain_return(model, theta.softmax(2)), logits)
    chunks = list(Problem(model).rollouts.chunks(Behaviour(logits.softmax(2)), episodes, generator))
    gradient, sums = sampled_gradient(chunks, logits.softmax(2), baseline, model.discount)
    assert exact.abs().max() > 0.02
    torch.testing.assert_close(gradient / episodes, exact, atol=0.007, rtol=0)
    assert sums[0].sum(1).tolist() == [episodes] * 3


@pytest.mark.parametrize("stationary", [False, True])
def test_lspi_ends_at_a_fixed_point_of_lstdq_on_its_samples(model, stationary):
    learner, chunks = Lspi(Problem(model), Settings(episodes=200, stationary=stationary)), []
    learner.on_chunk = chunks.append
    learner.step()
    learner.step()
    table, cells = learner.table, learner.table.numel()

    def features(t, columns, actions):
        index = (t % len(table) * table.shape[1] + columns) * 2 + actions
        return torch.nn.functional.one_hot(index, 2 * cells).double()

    system, target = learner.options.ridge * torch.eye(2 * cells).double(), torch.zeros(2 * cells).double()
    for chunk in chunks:
        for t in range(3):
            now, following = features(t, chunk.columns[t], chunk.entries[t]), chunk.columns[t + 1]
            later = features(t + 1, following, table[(t + 1) % len(table), following]) * (t < 2)
            system += now.T @ (now - model.discount * later)
            target += now.T @ (chunk.rewards[t] + model.discount * chunk.terminal_values * (t == 2))
    weights = torch.linalg.solve(system, target).view(*table.shape, 2)
    assert torch.equal(weights.masked_fill(learner.counts == 0, -torch.inf).argmax(2), table)


def test_lspi_counts_no_move_past_an_episodes_end():
    learner = Lspi(Problem(CartPole(), horizon=40), Settings(episodes=50, scoring_episodes=2))
    learner.step()
    assert 50 < learner.counts.sum() < 50 * 40
    assert learner.move_counts.sum() == learner.counts.sum() - 50


def test_reinforce_learns_from_episodes_that_end_early():
    result = train(CartPole(), "reinforce", horizon=60, stationary=True, episodes=1000, iterations=4)
    assert result.summary["stochastic_return"] > result.history[0]["return/behaviour"] + 10
