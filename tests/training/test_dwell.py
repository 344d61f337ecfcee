"""Dwell limits of signals whose longest stays are known beforehand."""

import numpy as np
import pytest

from mempi_torch import Actuator, Sensor
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.envelope import OPEN
from mempi_torch.training.dwell import dwell_limits

MOTOR, HEATER = Actuator("volts", [-8, -4, 0, 4, 8]), Actuator("power", [0, 0.5, 1])


def pulse(level, steps):
    """Three episodes of 400 steps at 0, of which one has a pulse, and one ends early."""
    signal = np.zeros((400, 3, 1))
    signal[50 : 50 + steps, 1], signal[200:, 2] = level, np.nan
    return signal


def limits(readings, commands, actuator=MOTOR, time_step=0.02):
    return dwell_limits(Interface([Sensor.learned("x")], [actuator]), readings, commands, time_step)


def test_a_limit_is_five_times_the_longest_stay_and_at_least_four_tenths_of_a_second():
    assert limits(10 + pulse(-6, 6), pulse(8, 12)) == [(7, 13, 30), (-6, 6, 60)]
    assert limits(10 + pulse(-6, 2), pulse(8, 1)) == [(7, 13, 20), (-6, 6, 20)]


def test_a_reading_that_stays_far_for_longer_than_a_jolt_has_none():
    assert limits(pulse(6, 7), pulse(0, 0))[0] is None


def test_being_off_is_never_stuck():
    assert limits(pulse(0, 0), pulse(1, 8), HEATER) == [None, (-OPEN, 0.75, 40)]


@pytest.mark.parametrize(
    ("steps", "command", "time_step"),
    [(60, 1, 0.02), (300, 0.5, 0.002), (2, 1, 1.0), (2, 1, None)],
    ids=["long at full power", "holds a position", "a slow process", "no time step"],
)
def test_what_is_rightly_held_for_long_has_no_limit(steps, command, time_step):
    assert not any(limits(pulse(1, min(steps, 150)), pulse(command, steps), HEATER, time_step))


def test_a_reading_that_is_only_noise_has_none_but_one_with_jolts_of_noise_has():
    noise = np.random.default_rng(0).normal(size=(400, 3, 1))
    assert limits(noise, pulse(0, 0))[0] is None
    assert limits(noise * (1 + np.nan_to_num(pulse(20, 100))), pulse(0, 0))[0] is not None
