"""Stored runs on robot files: a file that has changed, and one that is now read otherwise."""

from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest

from mempi_torch import load_policy
from mempi_torch.deploy.recording.log import _titles
from mempi_torch.envs.legacy import as_recorded
from tests.envs.robots.files import ROD, joint, link, mjcf, rotor, urdf
from tests.envs.robots.trials import told

BRIEF = (
    "horizon=3",
    "episodes=8",
    "scoring_episodes=2",
    "evaluation_episodes=2",
    "cells=2",
    "env.physics_step=0.02",
)
SMALL = "learner.points=64", "learner.updates=1", "learner.samples=64", "learner.fewest_grown=2"
SERVO = (
    '<general name="servo" joint="ось" ctrlrange="0 60" gainprm="0.01" biastype="affine" biasprm="0 -1 0"/>'
)
SENSORS = '<sensor><clock name="time"/><jointpos name="angle" joint="ось"/></sensor>'
TEXT = rotor(SERVO, rest=SENSORS).replace('"hinge"', '"ось"')
ROBOT = "env=mujoco", "env.path=robot.xml", "env.goal={ось: 0.25}"


def test_a_run_resumes_only_while_its_file_says_the_same(mempi, refusal):
    Path("robot.xml").write_text('<mujoco><include file="part.xml"/></mujoco>')
    Path("part.xml").write_text(TEXT, encoding="utf-8")
    assert mempi("train", *ROBOT, *BRIEF, *SMALL, "iterations=1", "hydra.run.dir=run").returncode == 0
    assert 25 in load_policy("run").interface.actuators[0].values
    Path("part.xml").write_text(f"<!-- a remark -->\r\n{TEXT}\r\n", encoding="utf-8")
    assert mempi("train", "resume=run").returncode == 0
    Path("part.xml").write_text(TEXT.replace('mass="1"', 'mass="2"'), encoding="utf-8")
    assert "its robot file changed" in refusal("train", "resume=run")


def test_a_run_without_a_checksum_keeps_its_readings_and_commands(mempi, monkeypatch):
    Path("robot.xml").write_text(TEXT, encoding="utf-8")
    with monkeypatch.context() as patch, as_recorded({}):
        patch.setattr("mempi_torch.training.run.as_recorded", nullcontext)
        mempi("train", *ROBOT, *BRIEF, *SMALL, "iterations=1", "hydra.run.dir=run")
    for iterations in (2, 3):
        assert mempi("train", "resume=run", f"iterations={iterations}").returncode == 0
    interface = load_policy("run").interface
    assert [sensor.name for sensor in interface.sensors] == ["time", "angle"]
    assert interface.actuators[0].values == (0, 10, 20, 30, 40, 50, 60)
    assert mempi("evaluate", "run", *ROBOT, "episodes=2").returncode == 0


def test_a_run_without_a_checksum_keeps_its_joints(load):
    pin = joint("hinge", "stand", "rod", "revolute", extra='<limit lower="0.4" upper="0.4"/>')
    with as_recorded({}):
        robot = load(urdf(link("stand"), ROD, pin), motors={"hinge": 1})
    assert robot.sensors[0].wrap and "hinge, without limits" in told(robot)


def test_a_run_without_a_checksum_keeps_a_plain_servo_and_a_clipped_motor(load):
    motors = '<position joint="hinge" ctrlrange="-90 90"/><motor joint="hinge" forcerange="-2 2"/>'
    with as_recorded({}):
        robot = load(rotor(motors, 'actuatorfrcrange="-1 1"'))
    assert [(max(one.values), one.unit) for one in robot.actuators] == [(90, "rad"), (2, "N m")]


@pytest.mark.parametrize(("joints", "finding"), [(32, ""), (33, "FAILED the robot has 33 commands")])
def test_too_many_motors_are_refused_before_training(load, joints, finding):
    text = mjcf(
        "".join(f'<body><joint name="j{k}"/><geom size="0.1" contype="0"/></body>' for k in range(joints))
    )
    said = told(load(text, motors={f"j{k}": 1 for k in range(joints)}, goal={"j0": 0}, contacts=False))
    assert finding in said and ("FAILED" in said) == bool(finding)


def test_a_recorded_log_tells_an_encoder_from_the_motor_on_its_joint():
    board = SimpleNamespace(readings=["hinge"], commands=["hinge", "fan"], starts_stopped=False)
    assert _titles(board)[2:5] == ["hinge", "hinge_command", "fan"]
