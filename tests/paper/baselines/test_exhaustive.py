from itertools import product

import pytest
import torch

from mempi_torch import Memory, MempiError, Policy, exact_return, random_model, train
from mempi_torch.models.random import random_models
from mempi_torch.paper.baselines import exhaustive


@pytest.mark.parametrize("stationary", [False, True])
@pytest.mark.parametrize("horizon", [1, 2, 4])
def test_equals_brute_force(make_model, brute_force, horizon, stationary):
    for seed in range(3):
        model = make_model(seed=seed, horizon=horizon)
        found = train(model, "exhaustive", stationary=stationary).summary["return"]
        assert found == pytest.approx(brute_force(model, stationary), abs=1e-12)


@pytest.mark.parametrize("stationary", [False, True])
def test_chunks_do_not_change_the_result(make_model, brute_force, monkeypatch, stationary):
    monkeypatch.setattr(exhaustive, "_CHUNK", 70)
    model = make_model(horizon=4)
    found = train(model, "exhaustive", stationary=stationary).summary["return"]
    assert found == pytest.approx(brute_force(model, stationary), abs=1e-12)


def test_learned_memory_equals_the_same_search_over_every_cell(make_model):
    model, memory = make_model(horizon=2), Memory("learned", 2)
    interface = model.interface(memory)
    best = -torch.inf
    # At stage 0 the memory is 0, and what the last stage stores is never read.
    first_cells = [-2] if model.observes_after_action else [0, 2]
    for first, last in product(product(range(4), repeat=len(first_cells)), product((0, 2), repeat=4)):
        table = torch.zeros(2, interface.columns, dtype=torch.int64)
        table[0, first_cells], table[1, :4] = torch.tensor(first), torch.tensor(last)
        best = max(best, exact_return(Policy(table, interface), model))
    assert train(model, "exhaustive", memory=memory).summary["return"] == pytest.approx(best, abs=1e-12)


def test_a_window_is_at_least_as_good_as_the_search_finds(model):
    memory = Memory("window", 2)
    found = train(model, "exhaustive", memory=memory).summary["return"]
    assert found >= train(model, "model_based", memory=memory).summary["return"] - 1e-12


def test_the_papers_optima():
    found = [train(m, "exhaustive").summary["return"] for m in random_models([(20, 2, 2, 5), (20, 3, 3, 5)])]
    assert found == pytest.approx([3.212473, 3.213962], abs=1e-6)


def test_refuses_what_is_too_large():
    with pytest.raises(MempiError, match=r"10\^380.0 candidates, but algo.max_candidates"):
        train(random_model(40, 10, 20, 20), "exhaustive")
