from dataclasses import replace

import pytest
import torch
from pytest import approx

from mempi_torch.policy.declarations.memory import Memory
from mempi_torch.policy.table import Policy
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.exact.evaluation import exact_return, follow
from mempi_torch.runtime.errors import MempiError
from tests.models.brute_force import Definition
from tests.models.cases import random_tables, small_model

MODEL = small_model("after_action", horizon=4)
TABLE = random_tables(exact_dynamics(MODEL), 1)[..., 0]


def test_one_row_serves_every_stage():
    assert exact_return(TABLE[:1], MODEL) == approx(Definition(MODEL).expected_return(TABLE[[0] * 4]))


@pytest.mark.parametrize(("after_horizon", "rows"), [("repeat", [0, 1, 0, 1]), ("hold", [0, 1, 1, 1])])
def test_a_short_table_goes_on_as_its_policy_says(after_horizon, rows):
    policy = Policy(TABLE[:2], MODEL.interface(), after_horizon=after_horizon)
    assert exact_return(policy, MODEL) == approx(Definition(MODEL).expected_return(TABLE[rows]))


def test_a_policy_brings_its_own_memory():
    memory = Memory("learned", 2)
    table = random_tables(exact_dynamics(MODEL, memory), 1)[..., 0]
    expected = Definition(MODEL).expected_return(table, memory)
    assert exact_return(Policy(table, MODEL.interface(memory)), MODEL) == approx(expected)


def test_only_the_first_stage_sees_start():
    visits = follow(exact_dynamics(MODEL), TABLE)[1]
    assert visits[:, -1].tolist() == approx([1, 0, 0, 0])
    torch.testing.assert_close(visits.sum(1), torch.ones(4, dtype=torch.float64))


def test_a_policy_that_does_not_fit_is_refused():
    with pytest.raises(MempiError, match="ends after 2 steps"):
        exact_return(Policy(TABLE[:2], MODEL.interface(), after_horizon="safe"), MODEL)
    with pytest.raises(MempiError, match=r"2 actions, but the model has 3 \(with `start`\) and 3"):
        exact_return(Policy(TABLE, MODEL.interface()), small_model("after_action", actions=3))
    named = replace(MODEL, action_names=["left", "right"])
    with pytest.raises(MempiError, match="orders its labels"):
        exact_return(Policy(TABLE, named.interface()), replace(MODEL, action_names=["right", "left"]))
