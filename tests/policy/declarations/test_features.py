from math import pi

import pytest
import torch

from mempi_torch.policy.declarations.features import Features
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.runtime.errors import MempiError

BEARING = Sensor.learned("bearing", "deg", (0, 256))
CPU = torch.device("cpu")


def test_each_kind_of_feature_as_worked_by_hand():
    cases = [
        (Sensor.learned("height"), -2.5, [-2.5]),
        (BEARING, 256 + 160, [0.1875, 0.1875]),
        (Sensor.change("turn", BEARING), 250, [-6]),
        (Sensor("range", [0, 1]), 1, [2]),
        (Sensor("unused"), 7, []),
        (Sensor.discrete("wall", 2), 1, [1]),
        (Sensor("gear", values=[-1, 0, 5]), 5, [0, 0, 1]),
        (Sensor.discrete("code", 17), 9, [9]),
    ]
    sensors, signals, expected = zip(*cases, strict=True)
    found = Features(sensors, CPU)([torch.tensor([float(signal)]) for signal in signals])
    assert found.tolist() == [[number for numbers in expected for number in numbers]]


def test_the_arcs_stay_within_6_percent_of_the_sine_and_cosine():
    angles = torch.linspace(-20, 20, 1001)
    arcs = Features([Sensor.learned("tilt", wrap=(-pi, pi))], CPU)([angles])
    assert (4 * arcs - torch.stack([angles.sin(), angles.cos()], 1)).abs().max() <= 0.06


def test_a_change_is_learned_only_without_edges():
    assert Sensor.change("turn", BEARING).to_data()["is_learned"]
    assert "is_learned" not in Sensor.change("turn", BEARING, []).to_data()


@pytest.mark.parametrize("arguments", [{"edges": [0]}, {"count": 2}, {"labels": ["a"]}, {"is_learned": 1}])
def test_a_learned_sensor_has_no_bins(arguments):
    with pytest.raises(MempiError, match="learned"):
        Sensor("x", **{"is_learned": True} | arguments)
