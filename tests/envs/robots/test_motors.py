"""Actuators are understood by what they do, and every parameter acts."""

import numpy as np
import pytest
import torch

from tests.envs.robots.files import rotor
from tests.envs.robots.trials import after, told, warned

ON = 'name="drive" joint="hinge"'
DC = f'<dcmotor {ON} motorconst="0.1" resistance="2"'
SERVOS = [
    f'<general {ON} ctrlrange="1000 2000" gainprm="0.004" biastype="affine" biasprm="-6 -2 -0.2"/>',
    f'<position {ON} kp="1" kv="0.1" gear="-1.5" timeconst="0.05"/>',
    f'<position {ON} kp="2" kv="0.2" delay="0.04" nsample="30"/>',
    f'<pid {ON} kp="2" kv="0.2" ki="0.01" slewmax="5"/>',
    f'{DC} input="pos vel" controller="2 0 0.2 5" inductance="0.01"/>',
]


def torque(robot, command):
    """At rest, on a wheel of 0.01 kg m²."""
    return after(robot, [0, 0], [command])[1] * 0.01 / robot.time_step


@pytest.mark.parametrize("servo", SERVOS)
def test_a_servo_of_any_kind_has_a_command_that_holds_its_goal_and_begins_holding(load, generator, servo):
    robot = load(rotor(servo, 'range="-1 1"'), goal={"hinge": 0.37}, start={"hinge": 0.37})
    start, middle = robot.reset(1, generator).state[0].tolist(), robot.actuators[0].values[3]
    assert after(robot, start, [middle], 4)[:2] == pytest.approx([0.37, 0], abs=1e-4) and not warned(robot)
    assert after(robot, start, [robot.actuators[0].safe], 60)[0] == pytest.approx(0, abs=0.01)


def test_an_integrating_servo_begins_where_its_joint_is(load, generator):
    robot = load(rotor(f'<intvelocity {ON} kp="2" ctrlrange="-1 1" actrange="-2 2"/>'), start={"hinge": 1})
    assert after(robot, robot.reset(1, generator).state[0].tolist(), [0], 4) == pytest.approx([1, 0, 1])


def test_a_voltage_motor_is_told_volts(load):
    text = rotor(f'{DC} saturation="0.3"/>')
    robot = load(text, time_step=0.002)
    assert (max(robot.actuators[0].values), robot.actuators[0].unit) == (6, "V")  # 3 A through 2 ohm
    assert max(load(rotor(f'<dcmotor {ON} nominal="7.4 0.5 100"/>')).actuators[0].values) == 7.4
    for name, value in (("drive.gain", 0.2), ("drive.resistance", 1)):
        assert torque(load(text, time_step=0.002, parameters={name: value}), 1) == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("limit", "hinge"), [('forcerange="-0.1 0.1"', ""), ("", 'actuatorfrcrange="-0.2 0.2"')]
)
def test_commands_stay_within_a_limit_on_the_force(load, limit, hinge):
    text = rotor(f'<motor {ON} gear="2" ctrlrange="-9 9" {limit}/>', hinge)
    robot = load(text)
    torques = [torque(robot, command) for command in robot.actuators[0].values]
    assert torques == pytest.approx(0.2 * np.array([-1, -0.4, -0.12, 0, 0.12, 0.4, 1]))
    assert "makes values alike" in warned(load(text, commands={"drive": [0, 1, 2]}))


def test_a_ctrlrange_in_degrees_is_converted_with_a_warning(load):
    robot = load(rotor(f'<position {ON} ctrlrange="0 180"/>'))
    assert max(robot.actuators[0].values) == pytest.approx(np.pi) and "looks like degrees" in warned(robot)


def test_a_motor_that_does_nothing_cannot_be_trained(load):
    for name in ("drive.gear", "drive.gain"):
        assert "FAILED a motor whose gear or gain is 0" in told(load(rotor(), parameters={name: 0}))


TIP = '<body name="tip" pos="0.1 0 0"/></body>'
WEIGHT = (
    '<body pos="0.1 0 0"><inertial pos="0 0 0" mass="0.3" diaginertia="1e-12 1e-12 1e-12"/></body></body>'
)


@pytest.mark.parametrize(
    ("name", "value", "text", "old", "new"),
    [
        ("wheel.com_x", 0.05, rotor(), 'pos="0 0 0"', 'pos="0.05 0 0"'),
        ("tip.mass", 0.3, rotor().replace("</body>", TIP), TIP, WEIGHT),
        ("hinge.damping", 0.1, rotor(), "axis", 'damping="0.1" axis'),
        ("hinge.frictionloss", 0.1, rotor(), "axis", 'frictionloss="0.1" axis'),
        ("hinge.armature", 0.1, rotor(), "axis", 'armature="0.1" axis'),
        ("hinge.stiffness", 0.1, rotor(), "axis", 'stiffness="0.1" axis'),
        ("drive.gear", 2, rotor().replace(ON, f'{ON} gear="0"'), 'gear="0"', 'gear="2"'),
        (
            "drive.gain",
            3,
            rotor(SERVOS[3].replace('slewmax="5"', "").replace('ki="0.01"', "")),
            'kp="2"',
            'kp="3"',
        ),
        ("drive.gain", 3, rotor(f'{DC} input="pos" controller="2"/>'), 'controller="2"', 'controller="3"'),
        ("drive.gain", 3, rotor(f'<damper {ON} kv="1" ctrlrange="0 1"/>'), 'kv="1"', 'kv="3"'),
    ],
)
def test_a_parameter_does_what_editing_the_file_does_also_from_0(load, name, value, text, old, new):
    varied = load(text)
    varied.set_parameters({name: torch.tensor([value])})
    expected = after(load(text.replace(old, new)), [0.3, 1], [0.5])
    assert expected != pytest.approx(after(load(text), [0.3, 1], [0.5]), abs=1e-5)
    for robot in (varied, load(text, parameters={name: value})):
        assert after(robot, [0.3, 1], [0.5]) == pytest.approx(expected, abs=1e-6)


def test_a_range_of_masses_may_start_at_0(load):
    robot = load(rotor(hinge='armature="0.01"'))
    robot.set_parameters({"wheel.mass": torch.zeros(1)})
    assert torque(robot, 1) == pytest.approx(1)
