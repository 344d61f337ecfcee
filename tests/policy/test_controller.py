from math import nan

import pytest
import torch

from mempi_torch.policy.controller import Controller
from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.memory import Memory
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.table import Policy
from mempi_torch.runtime.errors import MempiError

SIGN = Sensor("x", [0])
MOTOR = Actuator("motor", [10, 20, 30], safe=-1)


def commands(policy, readings):
    controller = Controller(policy)
    return [controller.step([reading])[0] for reading in readings]


@pytest.mark.parametrize(("rule", "tail"), [("repeat", [10, 20]), ("hold", [20, 20]), ("safe", [-1, -1])])
def test_after_the_last_stage(rule, tail):
    policy = Policy(torch.tensor([[0, 2], [1, 2]]), Interface([SIGN], [MOTOR]), after_horizon=rule)
    assert commands(policy, [-1] * 4) == [10, 20, *tail]


def test_a_fault_uses_up_its_step():
    policy = Policy(torch.tensor([[0, 0], [1, 1], [2, 2]]), Interface([SIGN], [MOTOR]))
    assert commands(policy, [1, nan, 1]) == [10, -1, 30]


def test_a_fault_leaves_the_memory_as_it_was():
    # A latch: 30 from the first positive reading on.
    latch = Policy(torch.tensor([[0, 5, 5, 5]]), Interface([SIGN], [MOTOR], Memory("learned", 2)), True)
    assert commands(latch, [-1, 1, nan, -1]) == [10, 30, -1, 30]


def test_a_fault_restarts_change_sensors():
    height = Sensor("height")
    interface = Interface([height, Sensor.change("climb", height, [-0.5, 0.5])], [MOTOR])
    policy = Policy(torch.tensor([[0, 1, 2]]), interface, stationary=True)
    assert commands(policy, [5, 6, nan, 0, -1]) == [20, 30, -1, 20, 10]


def test_the_wrong_number_of_readings_is_an_error():
    with pytest.raises(MempiError, match=r"\['x'\], but got 2"):
        Controller(Policy(torch.tensor([[0, 1]]), Interface([SIGN], [MOTOR]))).step([1, 2])
