from dataclasses import replace

import pytest
import torch
from hypothesis import given
from pytest import approx

from mempi_torch.models.random import random_model
from mempi_torch.policy_iteration.exact import bound
from mempi_torch.policy_iteration.exact.bound import affordable_bound, upper_bound
from tests.models.brute_force import Definition
from tests.models.cases import (
    KINDS,
    needs_public_models,
    public_model,
    public_references,
    repeatable,
    small_model,
    small_models,
)


def full_state_bound(model):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bound, "_AFFORDABLE_WORK", -1)
        return affordable_bound(model)[0]


@repeatable
@given(small_models(horizons=(1, 3)))
def test_bounds_are_ordered_above_the_optimum_over_histories(model):
    assert Definition(model).optimum_over_histories() - 1e-12 <= upper_bound(model)
    assert upper_bound(model) <= full_state_bound(model) + 1e-12


def test_the_bound_holds_on_a_hundred_sparse_models():
    for seed in range(100):
        model = small_model(KINDS[seed % 5], seed, states=6, horizon=4, support=2)
        assert affordable_bound(model)[0] >= Definition(model).optimum_over_histories() - 1e-12


@pytest.mark.parametrize("kind", KINDS)
def test_both_lookaheads_give_the_formula(kind, monkeypatch):
    model = small_model(kind, states=70, actions=3, observations=9, horizon=4, support=3)
    expected = Definition(model).fast_informed_bound()
    monkeypatch.setattr(bound, "_CHUNK", 2000)
    for lookahead in (
        lambda model, dynamics: (0, bound._over_all_outcomes(dynamics)),
        lambda model, dynamics: (0, bound._over_possible_outcomes(model)),
    ):
        monkeypatch.setattr(bound, "_cheaper_lookahead", lookahead)
        assert upper_bound(model) == approx(expected)


def test_a_large_sparse_model_gets_the_fast_informed_bound():
    model = small_model("sparse", states=600, actions=4, horizon=300)
    observed = replace(model, observations=torch.eye(600, dtype=torch.float64))
    assert affordable_bound(observed) == (approx(full_state_bound(observed)), "fast_informed")


def test_a_large_dense_model_gets_the_full_state_bound():
    model = random_model(200, 50, 50, 20)
    definition = Definition(model)
    expected = (definition.first.T @ definition.value_iteration()[0]).max(1).sum()
    assert affordable_bound(model) == (approx(expected), "full_state")


@needs_public_models
def test_every_public_model_gets_the_fast_informed_bound():
    for file, reference in public_references().items():
        model = public_model(file)
        value, kind = affordable_bound(model)
        slack = 1e-8 * max(abs(value), 1)
        assert kind == "fast_informed", file
        assert reference["best_known"] - slack <= value <= reference["full_state_bound"] + slack, file
