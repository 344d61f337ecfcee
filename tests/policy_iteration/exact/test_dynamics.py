from dataclasses import replace

import pytest
import torch
from hypothesis import given
from pytest import approx

from mempi_torch.policy.declarations.memory import Memory
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.exact.evaluation import follow
from mempi_torch.policy_iteration.speedups import matrices
from mempi_torch.policy_iteration.sweep import Sweep
from tests.models.brute_force import Definition
from tests.models.cases import KINDS, random_tables, repeatable, small_model, small_models

MEMORIES = [
    Memory(),
    Memory("learned", 3),
    Memory("window", 1),
    Memory("window", 2),
    Memory("window", 3),
    Memory("window", 2, actions=True),
    Memory("window", 3, actions=True),
]


def assert_returns_match_trajectories(model, memory):
    dynamics = exact_dynamics(model, memory)
    tables = random_tables(dynamics, 3)
    expected = [Definition(model).expected_return(table, memory) for table in tables.unbind(2)]
    assert dynamics.returns(tables).tolist() == approx(expected)
    assert Sweep(dynamics, tables).returns().tolist() == approx(expected)
    assert Sweep(dynamics, tables[..., :1]).returns().tolist() == approx(expected[:1])
    assert [follow(dynamics, table)[0] for table in tables.unbind(2)] == approx(expected)


@pytest.mark.parametrize("memory", MEMORIES, ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_returns_match_a_sum_over_trajectories(kind, memory):
    assert_returns_match_trajectories(small_model(kind, seed=1, states=4, horizon=6), memory)


@repeatable
@given(small_models())
def test_returns_match_at_the_smallest_sizes(model):
    for memory in (Memory(), Memory("learned", 2), Memory("window", 2, actions=True)):
        assert_returns_match_trajectories(model, memory)


@pytest.mark.parametrize("memory", [MEMORIES[0], MEMORIES[1], MEMORIES[5]], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_sparse_kernels_give_the_same_returns(kind, memory, monkeypatch):
    monkeypatch.setattr(matrices, "_SMALL", 0)
    model = small_model(kind, states=16, observations=12, support=2)
    assert isinstance(exact_dynamics(model, memory).stages[1].backward, matrices.CompressedRows)
    assert_returns_match_trajectories(model, memory)


def test_many_actions_are_followed_by_indexing():
    assert_returns_match_trajectories(small_model(actions=20, observations=3), Memory())


def test_actions_that_observe_alike_share_their_nodes():
    model = small_model("after_action", actions=3)
    for ways, most_nodes in (([0, 0, 0], 3), ([0, 1, 0], 6)):
        alike = replace(model, observations=model.observations[ways])
        assert len(exact_dynamics(alike).stages[1].floor) <= most_nodes
        assert_returns_match_trajectories(alike, Memory())


@pytest.mark.parametrize("memory", [MEMORIES[0], MEMORIES[1], MEMORIES[5]], ids=str)
@pytest.mark.parametrize("kind", ["staged", "sparse_after_action"])
def test_observation_values_give_the_effect_of_changing_one_cell(kind, memory):
    model, stage = small_model(kind, seed=2), 1
    dynamics, definition = exact_dynamics(model, memory), Definition(model)
    tables = random_tables(dynamics, 2)
    batch = Sweep(dynamics, tables).observation_values(stage)[..., 0]
    alone = Sweep(dynamics, tables[..., :1]).observation_values(stage)[..., 0]
    torch.testing.assert_close(alone, batch)
    table = tables[..., 0]
    before = definition.expected_return(table, memory)
    for column, values in enumerate(alone):
        changed = table.clone()
        changed[stage, column] = (table[stage, column] + 1) % dynamics.entries
        gain = model.discount**stage * float(values[changed[stage, column]] - values[table[stage, column]])
        assert definition.expected_return(changed, memory) - before == approx(gain, abs=1e-12)


@pytest.mark.parametrize("memory", [MEMORIES[0], MEMORIES[1], MEMORIES[3]], ids=str)
@pytest.mark.parametrize("kind", ["staged", "sparse_after_action"])
def test_a_cell_of_probabilities_mixes_the_returns_of_its_choices(kind, memory):
    model = small_model(kind, seed=3)
    dynamics = exact_dynamics(model, memory)
    table = random_tables(dynamics, 1)[..., 0]
    column = int(follow(dynamics, table)[1][1].argmax())
    soft = torch.nn.functional.one_hot(table, dynamics.entries).double()
    soft[1, column] = 1 / dynamics.entries
    returns = []
    for entry in range(dynamics.entries):
        table[1, column] = entry
        returns.append(Definition(model).expected_return(table, memory))
    assert follow(dynamics, soft)[0] == approx(sum(returns) / len(returns))
    assert float(dynamics.returns(soft.unsqueeze(3))) == approx(sum(returns) / len(returns))
