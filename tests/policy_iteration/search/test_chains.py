"""Stationary rules on chains, against the recursions stage by stage and against the definition."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from mempi_torch import Memory, train
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.policy_iteration.learners.state_informed import StateInformed
from mempi_torch.policy_iteration.search import chains
from mempi_torch.policy_iteration.search.chains import Chains
from mempi_torch.policy_iteration.search.stationary import summed_values
from mempi_torch.policy_iteration.sweep import Sweep
from simulators.pendulum import Pendulum
from tests.models.brute_force import Definition
from tests.models.cases import random_tables, repeatable, small_model, small_models

STEADY = ["plain", "sparse", "after_action", "sparse_after_action"]
long_models = small_models((34, 90), STEADY, states=(2, 6), actions=(2, 3), discounts=(1.0, 0.9))
memories = st.sampled_from([Memory(), Memory("learned", 2), Memory("window", 2)])


@repeatable
@given(long_models, memories, st.booleans())
def test_returns_equal_those_of_the_recursion(model, memory, squared):
    dynamics = exact_dynamics(replace(model, horizon=model.horizon + 8), memory)
    rules = random_tables(dynamics, 3)[0]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chains, "_MOST_SQUARED", 10**6 * squared)
        found = Chains.of(dynamics)
        assert found.returns(rules).tolist() == approx(dynamics.returns([rules]).tolist(), abs=1e-9)
        assert found.summed_values(rules[:, :1])[0] == approx(float(found.returns(rules)[0]), abs=1e-9)


@repeatable
@given(long_models, st.sampled_from([Memory(), Memory("learned", 2)]))
def test_the_gradient_in_blocks_is_near_the_exact_one(model, memory):
    dynamics = exact_dynamics(replace(model, horizon=300, discount=0.9), memory)
    rule = random_tables(dynamics, 1)[0]
    _, values, visits = Chains.of(dynamics).summed_values(rule)
    assert torch.allclose(values, summed_values(Sweep(dynamics, [rule] * 300)), atol=1e-7)
    assert float(visits.sum()) == approx(1 / (1 - 0.9))


def test_stages_that_differ_or_are_few_make_no_chain():
    assert Chains.of(exact_dynamics(small_model("staged", horizon=60))) is None
    assert Chains.of(exact_dynamics(small_model("plain", horizon=20))) is None


@pytest.mark.parametrize(("episodes", "unknown", "within"), [(2000, False, 1e-9), (30, True, 0.02)])
def test_gaps_in_the_estimates_are_filled_as_a_sweep_fills_them(episodes, unknown, within):
    """A state in which nothing was tried has the worst value of its block of stages, not of its stage."""
    learner = StateInformed(Problem(Pendulum()), Settings(episodes=episodes))
    learner.step()
    dynamics = learner.estimates.dynamics
    assert len(dynamics.gaps[0].rows) and bool(dynamics.linear_back_up(0)[2].any()) == unknown
    rules = learner.table[[0, 50], :][:, learner.estimates.columns].T
    assert Chains.of(dynamics).returns(rules).tolist() == approx(
        dynamics.returns([rules]).tolist(), rel=within
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_search_on_chains_finds_the_best_of_all_rules(seed):
    model = small_model("sparse", seed, states=6, actions=3, observations=3, horizon=50)
    rules = torch.cartesian_prod(*[torch.arange(3)] * 3)
    best = max(Definition(model).expected_return(rule.expand(50, -1)) for rule in rules)
    result = train(model, "model_based", stationary=True, options={"effort": 0.2})
    assert result.summary["return"] == approx(best)
