from math import inf, nan, pi

import numpy as np
import pytest
import torch

from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.binning import Grid, Signals
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.sensors import Sensor

COMPASS = Sensor("heading", [90, 180, 270], wrap=(0, 360))


def bins(sensor, readings):
    """The bin of each reading, or None for a fault."""
    grid, signals = Grid([sensor], torch.device("cpu")), [torch.tensor(readings, dtype=torch.float64)]
    indices = grid.index(signals).tolist()
    assert all(0 <= index < sensor.bins for index in indices)
    return [None if fault else index for index, fault in zip(indices, grid.faults(signals), strict=True)]


def test_an_edge_belongs_to_the_bin_above_and_the_outer_bins_take_the_rest():
    readings = [-inf, -50, -1, -0.5, -0.0, 0, 1.9, 2, 1e300, inf, nan]
    assert bins(Sensor("x", [-1, 0, 2]), readings) == [0, 0, 1, 1, 2, 2, 2, 3, 3, 3, None]


def test_readings_and_edges_are_compared_in_float32():
    below_in_float32 = float(np.nextafter(np.float32(0.1), np.float32(0)))
    assert bins(Sensor("x", [0.1]), [0.1, 0.1 - 1e-12, below_in_float32]) == [1, 1, 0]


def test_a_wrapped_reading_moves_by_whole_turns():
    readings = [0, 89, 90, 359, 360, 450, -1, -90, -91, -360, 3600 + 181]
    assert bins(COMPASS, readings) == [0, 0, 1, 3, 0, 1, 3, 3, 2, 0, 2]


def test_the_two_ends_of_a_circle_share_a_bin():
    assert bins(Sensor.uniform("angle", -pi, pi, 4, wrap=True), [-pi, pi, 3.14, -3.15]) == [0, 0, 3, 3]


def test_infinity_is_nowhere_on_a_circle():
    assert bins(COMPASS, [inf, -inf, nan]) == [None] * 3


def test_a_discrete_sensor_takes_only_its_own_readings():
    assert bins(Sensor.discrete("floor", 3), [0, 1, 2, 3, -1, 0.5, inf, nan]) == [0, 1, 2, *[None] * 5]
    assert bins(Sensor("gear", values=[-1, 0.1, 4]), [-1, 0.1, 4, 0, 5, nan]) == [0, 1, 2, *[None] * 3]


def test_the_first_sensor_is_the_most_significant_digit():
    grid = Grid([Sensor.discrete("wall", 2), COMPASS, Sensor("x", [0, 1])], torch.device("cpu"))
    signals = [torch.tensor([0, 1, 1]), torch.tensor([100.0, 0, 300]), torch.tensor([5.0, -1, 0.5])]
    assert grid.size == 24
    assert grid.index(signals).tolist() == [0 + 3 + 2, 12 + 0 + 0, 12 + 9 + 1]
    assert signals[0].tolist() == [0, 1, 1]


@pytest.mark.parametrize(("lag", "expected"), [(1, [0, 1, 2, 4]), (2, [0, 1, 3, 6])])
def test_a_change_sensor_assumes_the_first_reading_before_the_start(lag, expected):
    height = Sensor("height")
    signals = Signals(Interface([Sensor.change("climb", height, [0], lag), height], [Actuator("u", [0])]))
    assert [signals.push(torch.tensor([[x]]))[0].item() for x in (1.0, 2.0, 4.0, 8.0)] == expected
    signals.reset()
    assert [signal.item() for signal in signals.push(torch.tensor([[50.0]]))] == [0, 50]


def test_the_change_in_an_angle_goes_the_short_way_round():
    assert bins(Sensor.change("turn", COMPASS, [-30, 0, 30]), [10 - 350, 350 - 10, 170, 190]) == [2, 1, 3, 0]
