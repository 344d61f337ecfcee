import pytest
import torch

from mempi_torch import MempiError, exact_return, random_model, train
from mempi_torch.paper.baselines import reachable_pairs
from mempi_torch.paper.baselines.milp_formulation import solve_milp


@pytest.mark.parametrize("cuts", [False, True])
@pytest.mark.parametrize(("horizon", "stationary"), [(1, False), (4, False), (4, True)])
def test_equals_brute_force(make_model, brute_force, horizon, stationary, cuts):
    for seed in range(2):
        model = make_model(seed=seed, horizon=horizon)
        found, best = solve_milp(model, stationary=stationary, cuts=cuts), brute_force(model, stationary)
        assert found.optimal and found.table.dtype == torch.int64
        assert found.value == exact_return(found.table, model) == pytest.approx(best, abs=1e-6)
        assert found.bound == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("work", [0, 2000])
def test_cheaper_bounds_give_the_same_optimum(make_model, brute_force, monkeypatch, work):
    monkeypatch.setattr(reachable_pairs, "_BOUND_WORK", work)
    model = make_model(horizon=4)
    assert solve_milp(model).value == pytest.approx(brute_force(model), abs=1e-6)


def test_agrees_with_exhaustive_search_on_the_papers_first_instance():
    model = random_model(20, 2, 2, 5)
    solved, searched = train(model, "milp"), train(model, "exhaustive")
    assert solved.summary["milp_optimal"]
    assert torch.equal(solved.policy.table, searched.policy.table)


def test_no_time_gives_no_table():
    model = random_model(20, 4, 4, 5)
    assert solve_milp(model, time_limit=1e-9).table is None
    with pytest.raises(MempiError, match=r"raise algo\.time_limit"):
        train(model, "milp", options={"time_limit": 1e-9})
