from dataclasses import replace

import pytest
import torch
from pytest import approx

from mempi_torch.models.random import random_model
from mempi_torch.policy.declarations.memory import Memory
from mempi_torch.policy_iteration.exact import dynamics as model_dynamics
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.search.rounds import search
from mempi_torch.policy_iteration.speedups import dense
from mempi_torch.policy_iteration.speedups.dense import ActionsInUse, Float32Transitions
from mempi_torch.policy_iteration.speedups.q_cache import shares_passes
from tests.models.brute_force import Definition

MODEL = replace(random_model(12, 8, 3, 40), discount=0.97)
FLAT = MODEL.transitions.flatten(0, 1)


@pytest.fixture
def large(monkeypatch):
    """Every dense model takes the paths meant for large ones."""
    monkeypatch.setattr(model_dynamics, "LARGE", 0)
    monkeypatch.setattr(dense, "BEYOND_CACHE", 0)


@pytest.mark.parametrize("width", [1, 3])
def test_the_float32_error_does_not_grow_with_the_size_of_the_values(width):
    values = 1e6 + MODEL.rewards[0, :, :width]
    torch.testing.assert_close(
        Float32Transitions(MODEL.transitions) @ values, FLAT @ values, rtol=0, atol=1e-6
    )


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("used", [[], [1, 6], range(8)])
def test_the_forward_product_skips_only_zeros(used, width):
    flow = torch.zeros(12, 8, width, dtype=torch.float64)
    flow[:, list(used)] = MODEL.rewards[:width, :, list(used)].permute(1, 2, 0)
    flow = flow.flatten(0, 1)
    torch.testing.assert_close(ActionsInUse(MODEL.transitions) @ flow, FLAT.T @ flow)


@pytest.mark.parametrize("schedule", ["forward_backward", "forward", "backward"])
def test_shared_passes_reach_the_same_table_and_a_float64_return(large, schedule):
    fast = exact_dynamics(MODEL)
    assert shares_passes(fast)
    (ours,) = search(fast, effort=0, schedule=schedule)
    (exact,) = search(exact_dynamics(MODEL, full_precision=True), effort=0, schedule=schedule)
    assert torch.equal(ours.table, exact.table)
    assert ours.value == approx(exact.value, rel=1e-13)


@pytest.mark.parametrize("memory", [Memory(), Memory("learned", 2)], ids=str)
def test_a_search_works_on_the_float32_copy(large, memory):
    model = random_model(6, 4, 2, 7)
    states = list(search(exact_dynamics(model, memory), effort=0.4))
    assert len(states) > 4
    assert states[-1].value == approx(Definition(model).expected_return(states[-1].table, memory), rel=1e-13)
