from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.schedules import cost_index, schedule_period
from mempi_torch.policy_iteration.sweep import Sweep
from mempi_torch.runtime.errors import MempiError
from tests.models.cases import random_tables, repeatable, small_model
from tests.policy_iteration.strategies import schedules

weights = st.floats(0.1, 10)


def test_named_schedules():
    assert schedule_period("forward_backward", 4) == [0, 1, 2, 3, 2, 1]
    assert schedule_period("forward", 3) == [0, 1, 2]
    assert schedule_period("backward", 3) == [2, 1, 0]
    assert [schedule_period("forward_backward", horizon) for horizon in (1, 2)] == [[0], [0, 1]]


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        ("sideways", "must be forward_backward, forward, backward or a list"),
        (7, "must be forward_backward"),
        ([], "leaves out stage 0"),
        ([0, 2], "leaves out stage 1"),
        ([0, 1, 1, 2], "stage 1 twice in a row"),
        ([0, 1, 2, 0], "stage 0 twice in a row"),
        ([0, 1, 2, 3], "3 is not a stage"),
        ([0, 1.0, 2], "1.0 is not a stage"),
    ],
)
def test_an_invalid_schedule_is_refused(schedule, message):
    with pytest.raises(MempiError, match=message):
        schedule_period(schedule, 3)


@repeatable
@given(st.data(), st.integers(2, 7), weights, weights)
def test_counted_evaluation_steps_match_the_cost_index(data, horizon, mass_cost, value_cost):
    period = schedule_period(data.draw(schedules(horizon)), horizon)
    dynamics = exact_dynamics(small_model(horizon=horizon))
    sweep = Sweep(dynamics, random_tables(dynamics, 1), notice_unchanged=False)

    def cost_after_a_period():
        sweep.run(period, 1)
        return mass_cost * sweep.mass_updates + value_cost * sweep.value_updates

    first, second = cost_after_a_period(), cost_after_a_period()
    assert (second - first) / len(period) == approx(cost_index(period, horizon, mass_cost, value_cost))


@repeatable
@given(st.data(), st.integers(2, 7), weights, weights)
def test_theorem_2_exactly_the_schedules_without_jumps_cost_least(data, horizon, mass_cost, value_cost):
    period = schedule_period(data.draw(schedules(horizon)), horizon)
    least = cost_index("forward_backward", horizon, mass_cost, value_cost)
    assert least == approx((mass_cost + value_cost) / 2)
    jumps = any(abs(period[k] - period[k - 1]) > 1 for k in range(len(period)))
    cost = cost_index(period, horizon, mass_cost, value_cost)
    assert cost > least * (1 + 1e-9) if jumps else cost == approx(least)


def test_theorem_2_forward_backward_is_the_shortest_of_those():
    cheapest = []
    for period in (list(p) for length in range(1, 7) for p in product(range(4), repeat=length)):
        valid = len(set(period)) == 4 and all(period[k] != period[k - 1] for k in range(len(period)))
        if valid and period[0] == 0 and cost_index(period, 4) == 1:
            cheapest.append(period)
    assert cheapest == [schedule_period("forward_backward", 4)]
