"""The three robots with raw sensors, against the physics that they share and formulas worked by hand."""

from math import cos, exp, pi, sin
from pathlib import Path

import pytest
import torch

from mempi_torch import Randomized
from mempi_torch.cli.configuration import composed
from mempi_torch.training.config import Config, build_source, typed
from simulators.balancer import Balancer
from simulators.balancer_imu import BalancerImu
from simulators.furuta import Furuta
from simulators.furuta_encoders import FurutaEncoders
from simulators.heater import Heater

NAMES = "furuta_encoders", "balancer_imu", "heater"


def played(robot, commands, state=None):
    generator = torch.Generator().manual_seed(0)
    steps = [robot.reset(1, generator)]
    state = steps[0].state if state is None else torch.tensor([state])
    for command in commands:
        steps.append(robot.step(state, torch.tensor([[float(command)]]), 0, generator))
        state = steps[-1].state
    return steps


def test_the_encoders_count_the_angles_of_a_pendulum_whose_commands_are_late():
    late, prompt = (
        played(FurutaEncoders(delay=2), [4, -2, 1, 9, 9])[-1],
        played(Furuta(), [0, 0, 4, -2, 1])[-1],
    )
    torch.testing.assert_close(late.state[:, :5], prompt.state)
    counts = late.readings[0] * 2048 / (2 * pi)
    assert counts.tolist() == pytest.approx(
        (prompt.state[0, :2] * 2048 / (2 * pi)).round().tolist(), abs=1e-3
    )


def test_at_rest_the_imu_reads_gravity_and_its_bias():
    (start,) = played(BalancerImu(noise=0, counts=0), [])
    position, tilt, _, rate, _, bias = start.state[0].tolist()
    expected = [-9.81 * sin(tilt), 9.81 * cos(tilt) - 0.05 * rate**2, rate + bias, position / 0.04 - tilt]
    assert start.readings[0].tolist() == pytest.approx(expected, abs=1e-4) and 0 < abs(bias) < 0.05


def test_the_accelerometer_feels_the_motion_of_its_own_place():
    start, quick = [0.0, 0.2, 0, 0, 0], {"noise": 0, "time_step": 0.001}
    plain = played(Balancer(**quick), [8] * 61, start)
    places = [
        torch.tensor([x + 0.05 * sin(tilt), 0.05 * cos(tilt)], dtype=torch.float64)
        for x, tilt in (plain[k].state[0, :2].tolist() for k in (51, 56, 61))
    ]
    (ahead, up), tilt = (
        ((places[0] - 2 * places[1] + places[2]) / 0.005**2).tolist(),
        float(plain[56].state[0, 1]),
    )
    felt = [ahead * cos(tilt) - (up + 9.81) * sin(tilt), ahead * sin(tilt) + (up + 9.81) * cos(tilt)]
    assert played(BalancerImu(**quick), [8] * 56, [*start, 0])[-1].readings[0, :2].tolist() == pytest.approx(
        felt, abs=0.06
    )
    assert abs(ahead) > 0.3


def test_the_heater_waits_out_its_dead_time_and_then_rises_as_a_first_order_lag():
    heater = Heater(element_lag=0, noise=0, setpoint_time=1e9)
    steps = played(heater, [0.5] * 34, [20.0, 0, 1.25, 40, 0, 0, 0, 0])
    assert steps[4].state[0, 0] == 20 < steps[5].state[0, 0]
    expected = 20 + 40 / 1.25 * (1 - exp(-30 * 1.25 / 60))
    assert steps[-1].readings[0].tolist() == [round(expected * 4) / 4, 40]
    assert float(steps[-1].reward) == pytest.approx(1 / (1 + (40 - expected) ** 2), rel=1e-3)


def test_the_setpoint_jumps_as_often_as_declared():
    heater, generator = Heater(setpoint_time=10), torch.Generator().manual_seed(0)
    state = heater.reset(20000, generator).state
    after = heater.step(state, torch.zeros(20000, 1), 0, generator).state
    assert float((after[:, 3] != state[:, 3]).float().mean()) == pytest.approx(0.1, abs=0.007)


@pytest.mark.parametrize("name", NAMES)
def test_the_config_chooses_filters_and_each_range_of_the_preset_matters(name):
    config = typed(Config, composed([f"env={name}", f"randomize={name}"]))
    assert config.controller_memory.kind == "filters"
    assert typed(Config, composed([f"env={name}", "memory=none"])).controller_memory.kind == "none"
    source = build_source(config, torch.device("cpu"))
    assert isinstance(source, Randomized) and source.idle_parameters() == []
    default = type(source.nominal)()
    assert vars(source.nominal)["actuators"] == default.actuators and source.sensors == default.sensors


@pytest.mark.parametrize("name", NAMES)
def test_a_users_own_file_of_the_same_name_is_the_one_that_trains(mempi, name):
    Path("conf/env").mkdir(parents=True)
    Path(f"conf/env/{name}.yaml").write_text("_target_: simulators.tiger.tiger")
    result = mempi("train", "--config-dir", "conf", f"env={name}", "algo=model_based", "horizon=2")
    assert result.returncode == 0 and "(exact)" in result.stdout
    assert composed([f"env={name}"], Path("conf")).env._target_ == "simulators.tiger.tiger"
    assert composed([f"env={name}"]).memory.kind == "filters"
