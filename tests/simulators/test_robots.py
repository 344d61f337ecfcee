"""The three robots against MuJoCo models built from their masses and lengths, and their declarations."""

from math import pi, sqrt

import mujoco
import numpy as np
import pytest
import torch
import yaml

from mempi_torch import MempiError, Randomized
from mempi_torch.runtime.config_folder import CONFIG_FOLDER
from simulators.balancer import Balancer
from simulators.cartpole import CartPole
from simulators.furuta import Furuta
from simulators.quadrotor import Quadrotor

ROBOTS = {"furuta": Furuta, "balancer": Balancer, "quadrotor": Quadrotor}
FINE = 0.0002  # s, MuJoCo's step


def rod(mass, length, centre):
    """Its own axis is z."""
    across = mass * length**2 / 12
    return f'<inertial pos="0 0 {centre}" mass="{mass}" diaginertia="{across} {across} 1e-12"/>'


def world(bodies, rest=""):
    model = mujoco.MjModel.from_xml_string(
        f'<mujoco><option timestep="{FINE}" integrator="RK4"/><worldbody>{bodies}</worldbody>{rest}</mujoco>'
    )
    return model, mujoco.MjData(model)


def advance(model, data, robot, forces):
    for _ in range(round(robot.time_step / FINE)):
        forces()
        mujoco.mj_step(model, data)


def step(robot, state, commands):
    commands = torch.tensor([commands], dtype=torch.float64)
    return robot.step(state, commands, 0, torch.Generator()).state


def row(*numbers):
    return torch.tensor([numbers], dtype=torch.float64)


@pytest.mark.parametrize("start", [(0.3, 0.2, 1.0, -2.0), (-0.5, 2.5, -6.0, 9.0)])
@pytest.mark.parametrize(("time_step", "in_one_go"), [(0.004, True), (0.02, False)])
def test_furuta_moves_as_a_mujoco_model(start, time_step, in_one_go):
    """The motion is chaotic, so at the default step each step starts again from MuJoCo's state."""
    robot = Furuta(motor_lag=0, time_step=time_step, arm_damping=2e-4, pole_damping=3e-5, pole_mass=0.03)
    turning = robot.arm_mass * robot.arm_length**2 / 12
    model, data = world(f"""
        <body><joint axis="0 0 1" damping="{robot.arm_damping}"/>
          <inertial pos="0 0 0" mass="{robot.arm_mass}" diaginertia="1e-12 {turning} {turning}"/>
          <body pos="{robot.arm_length} 0 0"><joint axis="-1 0 0" damping="{robot.pole_damping}"/>
            {rod(robot.pole_mass, robot.pole_length, robot.pole_length / 2)}</body></body>""")
    data.qpos, data.qvel, state, errors = start[:2], start[2:], row(*start, 0), []
    for voltage in np.repeat([4, -2, 0, -4, 2], round(0.1 / time_step)).tolist():

        def motor(voltage=voltage):
            current = (voltage - robot.motor_constant * data.qvel[0]) / robot.resistance
            data.qfrc_applied[0] = robot.motor_constant * current

        advance(model, data, robot, motor)
        state = step(robot, state, [voltage])
        pole = (data.qpos[1] + pi) % (2 * pi) - pi
        errors.append(np.abs(state[0, :4].numpy() - [data.qpos[0], pole, *data.qvel]))
        state = state if in_one_go else row(*data.qpos, *data.qvel, 0)
    assert (np.median(errors, 0) < [0.002, 0.002, 0.03, 0.03]).all()
    assert (np.max(errors, 0) < [0.02, 0.02, 0.6, 0.6]).all()  # the pole reaches 30 rad/s


def test_a_free_furuta_keeps_its_energy_at_the_default_step():
    robot = Furuta(motor_constant=1e-9, arm_damping=0, pole_damping=0)
    mass, half, reach = robot.pole_mass, robot.pole_length / 2, robot.arm_length
    state, energies = row(0, 2.0, 0, 0, 0), []
    for _ in range(150):
        _, pole, turn, swing, _ = state[0].tolist()
        sine, cosine = np.sin(pole), np.cos(pole)
        centre = (reach * turn + half * cosine * swing) ** 2 + (half * sine) ** 2 * (turn**2 + swing**2)
        spinning = mass * half**2 / 3 * (swing**2 + (sine * turn) ** 2)
        spinning += robot.arm_mass * reach**2 / 12 * turn**2
        energies.append((mass * centre + spinning) / 2 + mass * robot.g * half * (1 + cosine))
        state = step(robot, state, [0])
    assert np.ptp(energies) < 0.02 * energies[0]


def test_the_furuta_s_lag_is_that_of_a_first_order_filter():
    """With a weightless pole and a weak motor, the arm's speed is the integral of the voltage."""
    robot = Furuta(motor_lag=0.03, pole_mass=1e-9, pole_damping=0, arm_damping=0, motor_constant=1e-4)
    state = step(robot, step(robot, row(0, pi, 0, 0, 0), [4]), [4])
    reached = 1 - np.exp(-0.04 / 0.03)
    gain = robot.motor_constant / robot.resistance / (robot.arm_mass * robot.arm_length**2 / 12)
    assert state[0, [2, 4]].tolist() == pytest.approx([4 * gain * (0.04 - 0.03 * reached), 4 * reached], 1e-4)
    assert state[0, 0] == pytest.approx(4 * gain * (0.04**2 / 2 - 0.03 * 0.04 + 0.03**2 * reached), 1e-3)


def test_balancer_moves_as_a_mujoco_model():
    """Both wheels are one body, which a constraint makes roll. A rotor turns with the wheel on the body."""
    robot = Balancer(motor_lag=0, time_step=0.004, motor_inertia=1e-4)
    radius, wheels = robot.wheel_radius, 2 * robot.wheel_mass
    disc = wheels * radius**2 / 2
    model, data = world(
        f"""<body><joint name="x" type="slide" axis="1 0 0"/><joint name="tilt" axis="0 1 0"/>
          {rod(robot.body_mass, 2 * robot.centre_height, robot.centre_height)}
          <body><joint name="motor" axis="0 1 0" armature="{2 * robot.motor_inertia}"
                  damping="{2 * robot.motor_friction}"/>
            <inertial pos="0 0 0" mass="{wheels}" diaginertia="{disc} {disc} {disc}"/></body></body>""",
        f"""<tendon><fixed name="slip"><joint joint="x" coef="-1"/><joint joint="tilt" coef="{radius}"/>
              <joint joint="motor" coef="{radius}"/></fixed></tendon>
            <equality><tendon tendon1="slip" solref="0.0005 1" solimp="0.9999 0.9999 0.001"/></equality>""",
    )
    data.qpos, data.qvel = (0, 0.1, -0.1), (0.2, -0.5, 0.2 / radius + 0.5)
    state = row(0, 0.1, 0.2, -0.5, 0)
    for voltage in np.repeat([4, 8, -1.5, -8, 4], 15).tolist():

        def motors(voltage=voltage):
            current = (voltage - robot.back_emf * data.qvel[2]) / robot.resistance
            data.qfrc_applied[2] = 2 * robot.torque_constant * current

        advance(model, data, robot, motors)
        state = step(robot, state, [voltage])
        assert state[0, :2].tolist() == pytest.approx(data.qpos[:2], abs=0.003)
        assert state[0, 2:4].tolist() == pytest.approx(data.qvel[:2], abs=0.05)


def test_quadrotor_moves_as_a_mujoco_model():
    """A free body with four rotors on the diagonals, each behind a first-order filter."""
    robot = Quadrotor(time_step=0.002)
    side, inertia = robot.arm / sqrt(2), robot.inertia
    places = [(x * side, y * side) for x in (-1, 1) for y in (-1, 1)]
    sites = "".join(f'<site name="r{k}" pos="{x} {y} 0"/>' for k, (x, y) in enumerate(places))
    rotor = f'gear="0 0 {robot.full_thrust / 4} 0 0 0" dyntype="filter" dynprm="{robot.motor_lag}"'
    model, data = world(
        f"""<body><freejoint/>{sites}
          <inertial pos="0 0 0" mass="{robot.mass}" diaginertia="{inertia} {inertia} {inertia}"/></body>""",
        "<actuator>" + "".join(f'<general site="r{k}" {rotor}/>' for k in range(4)) + "</actuator>",
    )
    data.qvel[[0, 2, 4]], data.act = (0.3, -0.2, 0.5), 0.4
    state = row(0, 0, 0, 0.3, -0.2, 0.5, 0.4, 0.4)
    for left, right in np.repeat([[0.51, 0.445], [0.38, 0.51], [0.64, 0.51]], 60, 0).tolist():
        data.ctrl = left, left, right, right
        advance(model, data, robot, lambda: None)
        state = step(robot, state, [left, right])
        tilt = 2 * np.arctan2(data.qpos[5], data.qpos[3])
        assert state[0, :3].tolist() == pytest.approx([*data.qpos[[0, 2]], tilt], abs=0.01)
        assert state[0, 3:6].tolist() == pytest.approx(data.qvel[[0, 2, 4]], abs=0.05)


@pytest.mark.parametrize("name", ROBOTS)
def test_the_config_holds_the_defaults(name):
    settings = yaml.safe_load((CONFIG_FOLDER / "env" / f"{name}.yaml").read_text(encoding="utf-8"))
    del settings["_target_"]
    configured, default = ROBOTS[name](**settings), ROBOTS[name]()
    assert configured.actuators == default.actuators
    for key in settings.keys() & vars(default).keys():
        assert getattr(configured, key) == pytest.approx(getattr(default, key), rel=1e-5)


@pytest.mark.parametrize("name", ROBOTS)
def test_each_episode_can_have_its_own_parameters(name):
    robot, scales = ROBOTS[name](noise=0), torch.tensor([0.8, 1.0, 1.3])
    numbers = {key: value for key, value in vars(robot).items() if isinstance(value, float)}
    robot.set_parameters({key: value * scales for key, value in numbers.items()})
    start = robot.reset(3, torch.Generator().manual_seed(0)).state
    commands = torch.tensor([[actuator.values[-k] for k, actuator in enumerate(robot.actuators, 1)]] * 3)
    together = robot.step(start, commands, 0, torch.Generator())
    for k, scale in enumerate(scales.tolist()):
        one = ROBOTS[name](**{key: value * scale for key, value in numbers.items()})
        alone = one.step(start[k : k + 1], commands[:1], 0, torch.Generator())
        for mine, ours in zip(alone, together, strict=True):
            torch.testing.assert_close(mine[0], ours[k], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", ROBOTS)
def test_the_preset_surrounds_the_defaults_and_each_range_matters(name):
    preset = yaml.safe_load((CONFIG_FOLDER / "randomize" / f"{name}.yaml").read_text(encoding="utf-8"))
    del preset["defaults"]
    robot = ROBOTS[name]()
    assert all(low < getattr(robot, key) < high for key, (low, high) in preset["parameters"].items())
    assert Randomized(robot, **preset).idle_parameters() == []


@pytest.mark.parametrize("robot", [*ROBOTS.values(), CartPole])
def test_a_negative_argument_is_refused_by_name(robot):
    for key in {key for key, value in vars(robot()).items() if isinstance(value, float)} - {"g"}:
        with pytest.raises(MempiError, match=f"env.{key} must be a number .* 0, not -0.1"):
            robot(**{key: -0.1})
