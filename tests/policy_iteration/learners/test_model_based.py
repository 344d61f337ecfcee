from dataclasses import replace
from itertools import product

import pytest
import torch

from mempi_torch import Memory, exact_return, random_model, train
from simulators.tiger import tiger


def test_effort_zero_is_algorithm_1():
    summary = train(random_model(40, 10, 20, 20), "model_based", options={"effort": 0}).summary
    assert summary["return"] == pytest.approx(12.139369, abs=1e-5)
    assert summary["gap"] == pytest.approx(summary["upper_bound"] - summary["return"])
    assert summary["gap"] > 0


@pytest.mark.parametrize("seed", range(8))
def test_the_stationary_table_is_the_best_of_all_single_rows(seed):
    model = random_model(6, 3, 4, 8, seed)
    sharp, seen = model.transitions**12, model.observations**4
    model = replace(
        model,
        transitions=sharp / sharp.sum(-1, keepdim=True),
        observations=seen / seen.sum(-1, keepdim=True),
        discount=0.9,
    )
    result = train(model, "model_based", stationary=True, options={"effort": 0.2})
    best = max(exact_return(torch.tensor([row]), model) for row in product(range(3), repeat=4))
    assert result.policy.table.shape == (1, 4)
    assert result.summary["return"] == pytest.approx(best)


def test_a_stationary_table_can_count_with_learned_memory():
    assert train(tiger(), "model_based", stationary=True, memory=Memory("learned", 5)).summary["return"] > 0


def test_cells_that_the_policy_cannot_reach_are_marked():
    seen = train(tiger(horizon=3), "model_based").policy.seen
    assert seen.tolist() == [[False, False, True], [True, True, False], [True, True, False]]
