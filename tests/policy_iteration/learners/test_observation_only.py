from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from threading import Barrier

import pytest
import torch

from mempi_torch import Actuator, Memory, MempiError, Sensor, Simulator, Step, random_model, train
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.policy_iteration.learners.observation_only import (
    ObservationOnly,
    Probe,
    ProbeReturns,
    improved_rule,
)
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.policy_iteration.sweep import Sweep
from mempi_torch.runtime.ranks import Ranks
from mempi_torch.simulation import rollouts
from simulators.cartpole import CartPole


class Recall(Simulator):
    """Shows a cue, 0 or 1, then a blank, 2. Naming the cue at the second step pays 1. It bins no state."""

    sensors = (Sensor.discrete("cue", 3),)
    actuators = (Actuator.discrete("answer", 2),)
    horizon = 2

    def reset(self, episodes, generator):
        cue = torch.randint(2, (episodes, 1), generator=generator)
        return Step(cue, cue)

    def step(self, state, commands, stage, generator):
        return Step(state, torch.full_like(state, 2), (commands == state)[:, 0] * float(stage == 1))


def probed(problem, probe, episodes):
    returns = ProbeReturns(probe, problem.interface, problem.discount)
    chunks = list(problem.rollouts.chunks(probe, episodes, torch.Generator().manual_seed(0)))
    for chunk in chunks:
        returns.add(chunk)
    return returns.sums.view(problem.interface.columns, -1, 3), chunks


@pytest.fixture
def example(monkeypatch):
    """A discounted model whose episodes are split over chunks, a table, and its exact sweep."""
    monkeypatch.setattr(rollouts, "CHUNK_STEPS", 3 * rollouts.DEFAULT_BATCH)
    model = replace(random_model(3, 2, 2, 4), discount=0.7)
    table = torch.tensor([[0, 1]])
    return Problem(model), table, Sweep(exact_dynamics(model), table[..., None].expand(4, -1, -1))


@pytest.mark.parametrize("stage", [0, 2, 3])
def test_estimates_converge_to_the_observation_values(example, stage):
    problem, table, sweep = example
    sums, _ = probed(problem, Probe(table, 0.8, first=stage), 60_000)
    exact = sweep.observation_values(stage)[..., 0] / (problem.model.observations.T @ sweep.mass(stage)[:, 0])
    torch.testing.assert_close(sums[..., 1] / sums[..., 0], exact, atol=0.015, rtol=0)


def test_a_stationary_probe_estimates_the_discounted_sum_of_advantages(example):
    problem, table, sweep = example
    sums, _ = probed(problem, Probe(table, 1.0, span=4), 200_000)
    exact = sum(0.7**t * sweep.observation_values(t)[..., 0] for t in range(4)).diff()[:, 0]
    visits = 4 * sums[..., 0].sum(1) / 200_000
    torch.testing.assert_close((sums[..., 1] / sums[..., 0]).diff()[:, 0] * visits, exact, atol=0.01, rtol=0)


def test_explores_at_one_stage_only():
    table = torch.zeros(4, 2, dtype=torch.int64)
    _, (chunk,) = probed(Problem(random_model(3, 2, 2, 4)), Probe(table, 0.5, first=2), 4000)
    assert chunk.entries.double().mean(1).tolist() == [0, 0, pytest.approx(0.25, abs=0.03), 0]


def test_episodes_that_ended_before_the_stage_are_left_out():
    problem = Problem(CartPole(), horizon=80)
    table = torch.zeros(1, problem.interface.columns, dtype=torch.int64)
    sums, (chunk,) = probed(problem, Probe(table, 1.0, first=9), 500)
    assert 0 < sums[..., 0].sum() == chunk.alive[9].sum() < 500
    assert sums[..., 1].sum() == chunk.rewards[9:].sum()


def test_only_a_tried_action_that_wins_by_the_margin_is_taken():
    def sums(*returns):
        return [[len(values), sum(values), sum(v * v for v in values)] for values in returns]

    columns = [sums([-1, -1], []), sums([], []), sums([0, 2], [1, 3]), sums([0, 2], [3, 5]), sums([1], [1])]
    columns, rule = torch.tensor(columns, dtype=torch.float64), torch.tensor([0, 1, 0, 0, 1])
    assert improved_rule(columns, rule, 0.0)[0].tolist() == [0, 1, 1, 1, 1]
    assert improved_rule(columns, rule, 1.0)[0].tolist() == [0, 1, 0, 1, 1]  # the standard error is √2


def test_approaches_algorithm_1_on_the_papers_example():
    result = train(random_model(5, 5, 5, 10), "observation_only", episodes=5000, iterations=20)
    assert result.summary["return"] > 7.05
    assert result.policy.seen.all()


@pytest.mark.parametrize("stationary", [False, True])
@pytest.mark.parametrize("memory", [Memory("window", 2), Memory("learned", 2)], ids=lambda m: m.kind)
def test_uses_memory_without_any_state(memory, stationary):
    assert train(Recall(), "observation_only", memory=memory, stationary=stationary).summary["return"] == 1


def test_seen_marks_the_cells_met():
    seen = train(Recall(), "observation_only", iterations=1).policy.seen
    assert seen.tolist() == [[True, True, False], [False, False, True]]


def test_a_stationary_table_never_scores_lower():
    result = train(
        random_model(5, 5, 5, 10), "observation_only", stationary=True, episodes=100, iterations=10
    )
    scores = [row["return/greedy"] for row in result.history]
    assert scores == sorted(scores) and scores[-1] > scores[0]


def test_ranks_improve_from_each_others_episodes():
    barrier, posted = Barrier(2, timeout=60), [None, None]

    @dataclass(frozen=True)
    class Threads(Ranks):
        def gather(self, data):
            posted[self.rank] = data
            barrier.wait()
            everyone = list(posted)
            barrier.wait()
            return everyone

    def run(rank):
        settings = Settings(episodes=2000, scoring_episodes=10)
        learner = ObservationOnly(Problem(random_model(5, 5, 5, 4)), settings, ranks=Threads(rank, 2))
        learner.on_chunk = chunks.append
        learner.step()
        return learner

    chunks = []
    with ThreadPoolExecutor(2) as pool:
        learners = list(pool.map(run, range(2)))
    returns = ProbeReturns(Probe(learners[0].table, first=3), learners[0].problem.interface, 1.0)
    for chunk in chunks:
        returns.add(chunk)
    expected, _ = improved_rule(returns.sums.view(5, 5, 3), torch.zeros(5, dtype=torch.int64), 1.0)
    assert expected.any() and not torch.equal(chunks[0].columns, chunks[1].columns)
    for learner in learners:
        assert torch.equal(learner.table[3], expected) and learner.simulator_steps == 2010 * 4


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"epsilon": 0}, "epsilon must be above 0"), ({"options": {"schedule": [0]}}, "cover every stage")],
)
def test_refusals(settings, message):
    with pytest.raises(MempiError, match=message):
        train(Recall(), "observation_only", **settings)
