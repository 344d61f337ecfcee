from math import inf, nan

import pytest
import torch

from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.memory import Memory
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.runtime.errors import MempiError

WALL = Sensor.discrete("wall", ["open", "blocked"])
MOTOR = Actuator("motor", [-1, 0.2, 3])


def test_uniform_bins_have_equal_widths_and_an_exact_zero():
    assert Sensor.uniform("x", -1, 1, 4).edges == (-0.5, 0, 0.5)
    assert Sensor.uniform("x", -0.3, 0.3, 6).edges[2] == 0


@pytest.mark.parametrize(
    ("sensor", "captions"),
    [
        (Sensor("x"), ["any"]),
        (Sensor("x", [-1, 0.5]), ["< -1", "-1 to 0.5", ">= 0.5"]),
        (Sensor("x", [90], wrap=(0, 360)), ["0 to 90", "90 to 360"]),
        (Sensor("x", values=[2, 7]), ["2", "7"]),
        (WALL, ["open", "blocked"]),
    ],
)
def test_describes_each_bin(sensor, captions):
    assert [sensor.describe_bin(k) for k in range(sensor.bins)] == captions


def test_the_safe_command_is_the_value_nearest_zero_unless_declared():
    assert (MOTOR.safe, Actuator("brake", [0, 1], safe=0.7).safe) == (0.2, 0.7)


def test_the_first_actuator_is_the_most_significant_digit():
    interface = Interface([WALL], [Actuator("lamp", [0, 1]), MOTOR])
    assert interface.commands() == [(0, -1), (0, 0.2), (0, 3), (1, -1), (1, 0.2), (1, 3)]


@pytest.mark.parametrize(
    ("memory", "columns", "entries"),
    [
        (Memory(), 2, 3),
        (Memory("learned", 4), 2 * 4, 3 * 4),
        (Memory("window", 3), 2 * 3**2, 3),
        (Memory("window", 3, actions=True), 2 * 7**2, 3),
    ],
)
def test_memory_sets_the_size_of_the_table(memory, columns, entries):
    interface = Interface([WALL], [MOTOR], memory)
    assert (interface.columns, interface.entries) == (columns, entries)


def test_a_window_drops_its_oldest_step():
    interface, window, windows = Interface([WALL], [MOTOR], Memory("window", 3, actions=True)), 0, []
    for observation, action in [(1, 2), (0, 0), (0, 1)]:  # the codes 6, 1 and 2, in base 7
        window = int(interface.shift_window(*torch.tensor([window, observation, action])))
        windows.append(window)
    assert windows == [6, 6 * 7 + 1, 1 * 7 + 2]


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: Sensor("", [0]), "the name must be text"),
        (lambda: Sensor("x", [1, 0]), "edges must increase"),
        (lambda: Sensor("x", [1, 1 + 1e-9]), "also in float32"),
        (lambda: Sensor("x", [nan]), "must be finite"),
        (lambda: Sensor("x", ["low"]), "must be a list of numbers"),
        (lambda: Sensor("x", [4], wrap=(0, 4)), "must lie inside wrap"),
        (lambda: Sensor("x", [0], count=2), "a discrete sensor has no edges"),
        (lambda: Sensor.discrete("x", ["a", "a"]), "2 different labels"),
        (lambda: Sensor.uniform("x", 1, 1, 3), "must be below high"),
        (lambda: Sensor.uniform("x", 0, 1, 0), "bins must be a whole number"),
        (lambda: Actuator("u", []), "give different values"),
        (lambda: Actuator("u", [inf]), "must be finite"),
        (lambda: Actuator("u", [0, 1], labels=["a", "b"], safe=2), "safe must be one of its values"),
        (lambda: Actuator.discrete("u", "up"), "labels must be a list"),
        (lambda: Memory("lstm"), "none, window, learned or filters"),
        (lambda: Memory("none", 2), "memory.size needs"),
        (lambda: Memory("learned", 2, actions=True), "needs memory=window"),
        (lambda: Interface([], [MOTOR]), "at least one Sensor"),
        (lambda: Interface([WALL, WALL], [MOTOR]), "different names"),
        (lambda: Interface([WALL, Sensor("d", change_of="wall")], [MOTOR]), "must name a continuous sensor"),
        (lambda: Interface([WALL], [MOTOR], Memory("window", 40)).require_table_fits(1), r"10\^19 cells"),
    ],
)
def test_a_bad_declaration_names_its_cause(declare, message):
    with pytest.raises(MempiError, match=message):
        declare()
