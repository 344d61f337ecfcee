import io
from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import pytest
import torch

from mempi_torch import Memory, MempiError, exact_return, random_model, train
from mempi_torch.policy_iteration.learners import model_based
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.policy_iteration.learners.model_based import ModelBased, ModelBasedOptions
from mempi_torch.policy_iteration.learners.problem import Problem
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
    seen = train(tiger(horizon=3), "model_based", options={"effort": 0}).policy.seen
    assert seen.tolist() == [[False, False, True], [True, True, False], [True, True, False]]


def learner(horizon=8, **options):
    return ModelBased(Problem(random_model(6, 3, 3, horizon)), Settings(), ModelBasedOptions(**options))


def stored(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def test_a_stored_search_continues_as_if_never_interrupted():
    whole, resumed = learner(), learner()
    for _ in range(4):
        whole.step()
    resumed.restore(stored(whole.state()))
    assert [resumed.step() for _ in range(3)] == [whole.step() for _ in range(3)]
    assert torch.equal(*(one.state()["search_state"]["elite"] for one in (whole, resumed)))
    with pytest.raises(MempiError, match="does not fit this problem"):
        learner(horizon=7).restore(whole.state())


def test_a_time_limit_counts_across_an_interruption(monkeypatch):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(model_based, "time", clock)

    def rounds(one, most):
        while not one.finished and one.iteration < most:
            clock.now += 1
            one.step()
        return one.iteration

    first = learner(effort=1000, time_limit=5)
    assert rounds(first, 3) == 3
    state, clock.now = stored(first.state()), 100
    second = learner(effort=1000, time_limit=5)
    second.restore(state)
    assert rounds(second, 9) == 5
