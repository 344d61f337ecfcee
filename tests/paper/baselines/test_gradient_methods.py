from dataclasses import replace
from itertools import pairwise

import pytest
import torch

from mempi_torch import Memory, MempiError, Model, random_model, train
from mempi_torch.paper.baselines.stochastic_table import StochasticTable
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics

METHODS = [("policy_gradient", {}), ("policy_gradient", {"natural": True}), ("geometric", {})]


def random_logits(*shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(1))


@pytest.mark.parametrize("rows", [1, 3])
def test_gradients_equal_autograd(model, plain_return, rows):
    logits = random_logits(rows, model.observation_count, 2).requires_grad_()
    probabilities = logits.softmax(2)
    value = plain_return(model, probabilities)
    by_probability, by_logit = torch.autograd.grad(value, [probabilities, logits])
    evaluation = StochasticTable(exact_dynamics(model), probabilities.detach())
    assert evaluation.value == pytest.approx(value.item(), abs=1e-12)
    torch.testing.assert_close(evaluation.gradient, by_probability)
    torch.testing.assert_close(evaluation.logit_gradient(), by_logit)


@pytest.mark.parametrize("memory", [Memory("window", 2), Memory("learned", 2)])
def test_gradient_with_memory_equals_finite_differences(model, memory):
    dynamics = exact_dynamics(model, memory)
    logits, direction = random_logits(2, 3, dynamics.columns, dynamics.entries)
    above, below = (
        StochasticTable(dynamics, (logits + h * direction).softmax(2)).value for h in (1e-5, -1e-5)
    )
    slope = (StochasticTable(dynamics, logits.softmax(2)).logit_gradient() * direction).sum()
    assert float(slope) == pytest.approx((above - below) / 2e-5, abs=1e-8)


@pytest.mark.parametrize(("algo", "options"), [*METHODS, ("policy_gradient", {"growth": 1, "max_steps": 30})])
def test_no_step_lowers_the_return(model, algo, options):
    returns = [row["return/stochastic"] for row in train(model, algo, options=options).history]
    assert all(later >= earlier for earlier, later in pairwise(returns))


@pytest.mark.parametrize(("algo", "options"), METHODS)
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_reaches_the_small_examples_optimum_at_any_reward_scale(algo, options, scale):
    model = random_model(20, 2, 4, 6)
    model = replace(model, rewards=scale * model.rewards, terminal=scale * model.terminal)
    summary = train(model, algo, options=options).summary
    assert summary["return"] / scale == pytest.approx(3.598463, abs=1e-6)
    assert summary["stochastic_return"] / scale == pytest.approx(3.598463, abs=1e-6)


@pytest.mark.parametrize(("algo", "options"), METHODS)
def test_reports_a_stochastic_policy_that_beats_its_rounding(algo, options):
    """Action a leads to state a, which is not observed, and a change of state pays 1."""
    eye = torch.eye(2, dtype=torch.float64)
    model = Model(eye.expand(2, 2, 2), eye.new_ones(2, 1), 1 - eye, eye[0], horizon=3)
    summary = train(model, algo, options=options, stationary=True).summary
    # With p = Pr(action 1), L = p + 4 p (1 - p), which peaks at p = 5/8.
    assert summary["stochastic_return"] == pytest.approx(25 / 16, abs=1e-5)
    assert summary["return"] == 1


@pytest.mark.parametrize(("algo", "options"), METHODS)
def test_stops_where_there_is_nothing_to_gain(model, algo, options):
    flat = replace(model, rewards=torch.zeros_like(model.rewards), terminal=None)
    summary = train(flat, algo, options=options).summary
    assert summary["stochastic_return"] == 0 and summary["iterations"] <= 5


def test_geometric_refuses_what_is_too_large():
    with pytest.raises(MempiError, match=r"4,000 variables, but algo\.max_variables"):
        train(random_model(40, 10, 20, 20), "geometric")
