"""The tuned sweeps against the paper's listings, and the listings against the paper's numbers."""

import pkgutil
import re
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from mempi_torch import MempiError, random_model, train
from mempi_torch.models.random import random_models
from mempi_torch.paper import published
from mempi_torch.policy_iteration.algorithm_1 import algorithm_1
from mempi_torch.policy_iteration.algorithm_2 import Samples, algorithm_2
from mempi_torch.policy_iteration.declared_bins.counting import count_chunk
from mempi_torch.policy_iteration.declared_bins.counts import Layout
from mempi_torch.policy_iteration.declared_bins.estimates import Estimates
from mempi_torch.policy_iteration.exact import dynamics as exact
from mempi_torch.policy_iteration.learners.options import StateInformedOptions
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.policy_iteration.learners.sweeping import swept_table
from mempi_torch.policy_iteration.schedules import schedule_period
from mempi_torch.policy_iteration.speedups.q_cache import shares_passes
from mempi_torch.policy_iteration.sweep import Sweep
from mempi_torch.simulation.behaviour import Behaviour
from tests.models.brute_force import Definition
from tests.models.cases import random_tables, repeatable, small_model, small_models

papers_models = small_models(
    (2, 7),
    ["plain", "staged", "sparse"],
    states=(2, 7),
    actions=(2, 4),
    observations=(1, 4),
    discounts=(1.0, 0.9),
)


def first_action(model):
    return torch.zeros(model.horizon, model.observation_count, dtype=torch.int64)


def test_algorithm_1_gives_the_papers_table_of_returns():
    returns = [algorithm_1(model, first_action(model))[1] for model in random_models(published.SERIES)]
    assert tuple(round(value, 4) for value in returns) == published.RETURNS["policy iteration"]


@repeatable
@given(papers_models, st.integers(1, 3), st.booleans())
def test_tuned_sweeps_give_the_tables_of_algorithm_1(model, batch, notice_unchanged):
    dynamics = exact.exact_dynamics(model)
    starts = random_tables(dynamics, batch)
    sweep = Sweep(dynamics, starts, notice_unchanged)
    sweep.run(schedule_period("forward_backward", model.horizon))
    tables, returns = zip(*(algorithm_1(model, start) for start in starts.unbind(2)), strict=True)
    assert torch.equal(sweep.tables, torch.stack(tables, 2))
    assert sweep.returns().tolist() == approx(returns)
    assert Definition(model).expected_return(tables[0]) == approx(returns[0])


def test_so_does_training_through_the_kernels_of_large_models(monkeypatch):
    monkeypatch.setattr(exact, "LARGE", 0)
    monkeypatch.setattr("mempi_torch.policy_iteration.speedups.dense.BEYOND_CACHE", 0)
    model = random_model(*published.MID_SIZE)
    assert shares_passes(exact.exact_dynamics(model))
    table, value = algorithm_1(model, first_action(model))
    result = train(model, "model_based", options={"effort": 0})
    assert torch.equal(result.policy.table, table) and result.summary["return"] == approx(value, abs=1e-12)


def test_algorithm_1_refuses_observations_that_follow_the_action():
    model = small_model("after_action")
    with pytest.raises(MempiError, match="depend on the state alone"):
        algorithm_1(model, first_action(model))


def sampled(model, table, episodes):
    """The same ε-soft episodes as the paper's data sets and as counts."""
    problem, generator = Problem(model, batch=episodes), torch.Generator().manual_seed(0)
    (chunk,) = problem.rollouts.chunks(Behaviour(table, 0.5), episodes, generator, True)
    states, seen, rewards = chunk.states, chunk.columns, chunk.rewards.double()
    stages = zip(states, seen, chunk.entries, rewards, states[1:], seen[1:], strict=False)
    layout = Layout(
        model.state_count, model.observation_count, model.action_count, model.horizon, False, False
    )
    return [Samples(*stage) for stage in stages], count_chunk(chunk, layout, problem.interface)


@repeatable
@given(papers_models, st.sampled_from([4, 30, 300]), st.integers(1, 3))
def test_tuned_estimates_give_the_table_of_algorithm_2(model, episodes, sweeps):
    """With 4 or 30 episodes, many cells have no samples of their own."""
    model = replace(model, discount=1.0)
    start = random_tables(exact.exact_dynamics(model), 1)[..., 0]
    samples, counts = sampled(model, start, episodes)
    estimates = Estimates(counts, model.interface(), 1.0, by_state=True, unvisited="zero")
    options = StateInformedOptions(schedule="forward_backward", sweeps=sweeps)
    tuned, seen = swept_table(estimates, start, options, 0.0, False, 0)[0], estimates.columns
    plain = algorithm_2(samples, start, model.terminal, model.action_count, sweeps)
    assert torch.equal(tuned[:, seen], plain[:, seen])


def test_with_enough_samples_algorithm_2_reaches_the_return_of_algorithm_1():
    model = random_model(*published.MODEL_FREE)
    start, returns = first_action(model), Definition(model).expected_return
    table = algorithm_2(sampled(model, start, 20_000)[0], start, model.terminal, model.action_count, 3)
    assert returns(start) + 1 < returns(table) == approx(algorithm_1(model, start)[1], abs=0.01)


def test_each_equation_in_the_manual_names_functions_that_exist():
    page = (Path(__file__).parents[2] / "docs" / "reference" / "method.md").read_text(encoding="utf-8")
    section = page.partition("## The paper in the code")[2].partition("\n## ")[0]
    rows = [line for line in section.splitlines() if line.startswith("|")][2:]
    for row in rows:
        names = re.findall(r"`([\w.]+)`", row)
        assert names and all(callable(pkgutil.resolve_name(f"mempi_torch.{name}")) for name in names), row
    assert {int(n) for row in rows for n in re.findall(r"\((\d+)\)", row)} == set(range(1, 13))
