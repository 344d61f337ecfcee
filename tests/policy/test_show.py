from dataclasses import replace

import pytest
import torch

from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.memory import Memory
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.show import describe_policy
from mempi_torch.policy.table import Policy
from mempi_torch.runtime.errors import MempiError
from tests.deploy.export.cases import MOVE, POLICIES, RANGE, TORQUE, WALL, random_policy


def lines(policy, stage=None):
    return [" ".join(line.split()) for line in describe_policy(policy, stage).splitlines()]


def test_two_sensors_make_a_grid():
    table = torch.tensor([[0, 0, 0, 0, 0, 0], [0, 1, 2, 2, 1, 0]])
    policy = Policy(table, Interface([WALL, RANGE], [MOVE]), after_horizon="hold", seen=table != 1)
    assert lines(policy, 1) == [
        "sensors wall: one of open, blocked",
        "range [m]: 3 bins",
        "actuators move: left, stay, right (safe: right)",
        "memory none",
        "table 6 cells a stage; 2 stages, then holds the last",
        "coverage training saw 83.3% of the cells",
        "",
        "Stage 1 of 0 to 1 (see --stage); ? marks a cell that training never saw",
        "move, by wall (down) and range [m] (across)",
        "< -0.1 -0.1 >= 0.7",
        "to 0.7",
        "open | left stay? right",
        "blocked | right stay? left",
    ]
    assert lines(policy)[-1] == "blocked | left left left"


def test_a_window_is_listed_step_by_step():
    interface = Interface([WALL], [MOVE], Memory("window", 3, actions=True))
    table = torch.zeros(1, 98, dtype=torch.int64)
    table[0, 49 + 3 * 7 + 5] = 2
    shown = lines(Policy(table, interface, stationary=True, seen=table > 0))
    assert shown[-3:] == [
        "wall 2 steps ago 1 step ago move",
        "blocked open; did right blocked; did stay -> right",
        "1 of 98 cells; mempi export --format csv lists them all",
    ]


def test_learned_memory_is_both_an_input_and_an_output():
    policy = Policy(torch.tensor([[5, 0, 3, 2]]), Interface([WALL], [MOVE], Memory("learned", 2)))
    assert lines(policy)[-2:] == ["open | right,1 left,0", "blocked | stay,1 stay,0"]


def test_control_characters_are_spelled_out():
    policy = replace(POLICIES["awkward"], training={"\x1b]0;title\x07": "a\rb"})
    text = describe_policy(policy)
    assert text.replace("\n", "").isprintable()
    for spelled in (r"two\nlines\r\nthree", r"\x1b[2J\u202e", r"\x1b]0;title\x07: a\rb", "température °C 角"):
        assert spelled in text


@pytest.mark.parametrize(
    "policy",
    [
        *POLICIES.values(),
        random_policy([Sensor.uniform("x" * 9000, 0, 1, 500), Sensor.discrete("y", 400)], [TORQUE]),
        random_policy([Sensor(f"s{k}") for k in range(300)], [Actuator.discrete("a", 60_000)]),
    ],
)
def test_stays_within_a_few_screens(policy):
    shown = describe_policy(policy).splitlines()
    assert 6 < len(shown) <= 130 and max(map(len, shown)) <= 240


@pytest.mark.parametrize(("stage", "message"), [(4, "from 0 to 3, not 4"), (-1, "0 or more")])
def test_refuses_a_stage_that_the_table_lacks(stage, message):
    with pytest.raises(MempiError, match=message):
        describe_policy(POLICIES["repeat"], stage)


def test_a_stationary_policy_is_the_same_at_any_stage():
    assert describe_policy(POLICIES["pendulum"], 500) == describe_policy(POLICIES["pendulum"])
