"""The filters against SciPy and figures worked by hand."""

from math import pi

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from mempi_torch import Actuator, Memory, MempiError, Sensor
from mempi_torch.policy.declarations.filters import Filter, Filters, filter_bank
from mempi_torch.policy.declarations.interface import Interface

SENSORS = Sensor.learned("height"), Sensor.learned("angle", wrap=(-pi, pi))
MOTOR = (Actuator("motor", [-1, 0, 3], safe=1.0),)


def followed(filters, readings, commands):
    """[steps, filters]. commands[t] is applied between readings t and t + 1."""
    bank, readings = Filters(filters, SENSORS, MOTOR, torch.device("cpu")), torch.tensor(readings)
    memories = [bank.start(readings[:1])]
    for now, sent in zip(readings[1:], torch.tensor(commands).float(), strict=False):
        memories.append(bank.advance(memories[-1], now[None], sent.view(1, 1)))
    return bank.values(torch.cat(memories)).numpy()


@given(st.integers(0, 2**31), st.integers(0, 8))
@settings(max_examples=15)
def test_they_are_scipys_linear_filters_and_go_the_short_way_round(seed, shift):
    random, decay = np.random.default_rng(seed), 1 - 2.0**-shift
    changes, commands = random.uniform(-3, 3, (40, 2)), random.choice([-1.0, 0, 3], 40)
    readings = np.vstack([[5, 0], changes.cumsum(0) + np.array([5, 0])])
    readings[:, 1] += 2 * pi * random.integers(-3, 4, 41)
    filters = (
        Filter("change", "height", shift),
        Filter("change", "angle", shift),
        Filter("command", "motor", shift),
    )
    drives = np.column_stack([changes, (1 - decay) * (commands - 1)])
    expected = np.vstack([np.zeros(3), lfilter([1], [1, -decay], drives, axis=0)])
    np.testing.assert_allclose(followed(filters, readings, commands), expected, atol=2e-4)


def test_a_slow_filter_comes_back_to_rest_and_no_reading_overflows_one():
    readings = [[0.0, 0.0], [3e38, 0.0], [-3e38, 0.0], *[[7.0, 1.0]] * 1500]
    values = followed([Filter("change", "height", 4), Filter("command", "motor", 4)], readings, [3] * 1502)
    assert np.isfinite(values).all() and abs(values[1:4, 0]).max() > 1e29
    assert values[-1] == pytest.approx([0, 2], abs=1e-5)


@pytest.mark.parametrize(
    ("horizon", "shifts"), [(5, [0, 1, 3]), (300, [0, 1, 3, 5]), (2000, [0, 1, 2, 4, 6, 8])]
)
def test_the_bank_reaches_back_further_in_a_faster_loop(horizon, shifts):
    sensors = [
        SENSORS[0],
        Sensor.change("speed", SENSORS[0]),
        Sensor.discrete("switch", 2),
        Sensor("far", [1]),
    ]
    bank = filter_bank(sensors, MOTOR, horizon)
    assert [(one.of, one.shift) for one in bank] == [(of, k) for of in ("height", "motor") for k in shifts]


@pytest.mark.parametrize(
    ("sensors", "memory", "one", "message"),
    [
        (SENSORS, "none", ("change", "height", 1), "need memory=filters"),
        (SENSORS, "filters", ("change", "motor", 1), "needs a learned reading"),
        (SENSORS, "filters", ("command", "height", 1), "needs an actuator"),
        (SENSORS, "filters", ("change", "height", 17), "from 0 to 16"),
        (SENSORS, "filters", ("median", "height", 1), "a change or a command"),
        ([Sensor("far", [1])], "filters", ("command", "motor", 1), "needs a learned sensor"),
    ],
)
def test_a_filter_that_cannot_be_is_refused(sensors, memory, one, message):
    with pytest.raises(MempiError, match=message):
        Interface(sensors, MOTOR, Memory(memory), [Filter(*one)])
