from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from mempi_torch.policy.declarations.memory import Memory
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.exact.evaluation import follow
from mempi_torch.policy_iteration.improvement import greedy
from mempi_torch.policy_iteration.schedules import schedule_period
from mempi_torch.policy_iteration.sweep import Sweep
from tests.models.brute_force import Definition
from tests.models.cases import KINDS, random_tables, repeatable, small_model, small_models
from tests.policy_iteration.strategies import schedules


@repeatable
@given(st.data(), small_models(), st.integers(0, 99))
def test_theorem_1_every_schedule_is_monotone_and_ends_locally_optimal(data, model, seed):
    period = schedule_period(data.draw(schedules(model.horizon)), model.horizon)
    dynamics, definition = exact_dynamics(model), Definition(model)
    sweep = Sweep(dynamics, random_tables(dynamics, 1, seed))
    value = definition.expected_return(sweep.tables[..., 0])
    for stage in period * 3:
        sweep.improve(stage)
        before, value = value, definition.expected_return(sweep.tables[..., 0])
        assert value >= before - 1e-12
    assert sweep.run(period, 50)

    table = sweep.tables[..., 0]
    value = definition.expected_return(table)
    assert float(sweep.returns()) == approx(value)
    for stage, column, step in np.ndindex(*table.shape, model.action_count - 1):
        changed = table.clone()
        changed[stage, column] = (table[stage, column] + step + 1) % model.action_count
        assert definition.expected_return(changed) <= value + 1e-10


@pytest.mark.parametrize("memory", [Memory(), Memory("learned", 2), Memory("window", 2, True)], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_no_improvement_lowers_any_return_in_a_batch(kind, memory):
    dynamics = exact_dynamics(small_model(kind, states=5, actions=3, horizon=5), memory)
    sweep = Sweep(dynamics, random_tables(dynamics, 8))
    history = [dynamics.returns(sweep.tables)]
    for stage in schedule_period("forward_backward", 5) * 2:
        sweep.improve(stage)
        history.append(dynamics.returns(sweep.tables))
    assert torch.stack(history).diff(dim=0).min() >= -1e-12
    assert (history[-1] > history[0]).all()


@repeatable
@given(st.data(), st.sampled_from(["plain", "staged", "sparse"]), st.integers(0, 999), st.integers(1, 6))
def test_full_observation_gives_value_iterations_actions(data, kind, seed, horizon):
    model = small_model(kind, seed, states=5, actions=3, horizon=horizon)
    model = replace(model, observations=torch.eye(5, dtype=torch.float64))
    dynamics, optimal = exact_dynamics(model), torch.from_numpy(Definition(model).value_iteration())
    sweep = Sweep(dynamics, random_tables(dynamics, 1, seed))
    assert sweep.run(schedule_period(data.draw(schedules(horizon)), horizon))
    assert torch.equal(sweep.tables[..., 0], optimal.argmax(2))  # unreachable states included
    torch.testing.assert_close(torch.stack([sweep.action_values(t)[..., 0] for t in range(horizon)]), optimal)


@pytest.mark.parametrize("kind", KINDS)
def test_one_stage_is_solved_outright(kind):
    model = small_model(kind, actions=3, horizon=1)
    dynamics = exact_dynamics(model)
    sweep = Sweep(dynamics, random_tables(dynamics, 4))
    assert sweep.run(schedule_period("forward_backward", 1))
    assert sweep.returns().tolist() == approx([Definition(model).best_table_return()] * 4)


@pytest.mark.parametrize("notice_unchanged", [True, False])
def test_a_batch_sweeps_each_table_as_if_alone(notice_unchanged):
    dynamics = exact_dynamics(small_model("after_action", states=6, actions=3, observations=3, horizon=6))
    tables, period = random_tables(dynamics, 5), schedule_period("forward_backward", 6)
    together = Sweep(dynamics, tables, notice_unchanged)
    together.run(period)
    for k in range(5):
        alone = Sweep(dynamics, tables[..., k : k + 1])
        alone.run(period)
        assert torch.equal(alone.tables[..., 0], together.tables[..., k])


def test_a_settled_table_costs_no_further_evaluation():
    dynamics = exact_dynamics(small_model(horizon=5))
    sweep, period = Sweep(dynamics, random_tables(dynamics, 1)), schedule_period("forward", 5)
    sweep.run(period)
    before = (sweep.mass_updates, sweep.value_updates)
    assert sweep.run(period) and (sweep.mass_updates, sweep.value_updates) == before


def test_a_gain_within_rounding_keeps_the_current_action():
    values = torch.tensor([[1, 1 + 1e-14], [-1, -1 + 1e-14], [0, 0], [1, 1 + 1e-9]], dtype=torch.float64)
    current = torch.tensor([[0], [0], [1], [0]])
    assert greedy(values.unsqueeze(2), current, 1e-12).view(-1).tolist() == [0, 0, 1, 1]


def test_softening_is_a_softmax_of_the_observation_values():
    dynamics = exact_dynamics(small_model(seed=4, states=5, actions=3))
    tables = random_tables(dynamics, 1).repeat(1, 1, 2)
    sweep = Sweep(dynamics, tables)
    q_bar = sweep.observation_values(1)[..., 0] / follow(dynamics, tables[..., 0])[1][1].unsqueeze(1)
    sweep.soften(1, torch.tensor([0.5, 0.5], dtype=torch.float64), by_cell=torch.tensor([False, True]))
    spread = q_bar.amax(1, keepdim=True) - q_bar.mean(1, keepdim=True)
    torch.testing.assert_close(sweep.rules[1][..., 0], (q_bar / 0.5).softmax(1))
    torch.testing.assert_close(sweep.rules[1][..., 1], (q_bar / (0.5 * spread)).softmax(1))


def test_softening_leaves_an_impossible_observation_uniform():
    dynamics = exact_dynamics(small_model("after_action"))
    sweep = Sweep(dynamics, random_tables(dynamics, 1))
    sweep.soften(1, torch.zeros(1, dtype=torch.float64), torch.tensor([False]))
    assert sweep.rules[1][-1, :, 0].tolist() == [0.5, 0.5]
