import math

import pytest
import torch

from mempi_torch import MempiError
from tests.envs.robots.files import (
    ARM,
    ARM_BODIES,
    ARM_MOTORS,
    BALANCER,
    BOX,
    DRONE,
    PENDULUM,
    ROD,
    WHEELS,
    cube_stl,
    joint,
    link,
    mjcf,
    urdf,
)
from tests.envs.robots.trials import after, told

MOTOR = {"motors": {"hinge": 0.5}}


def test_a_pendulum_stays_on_its_stand_and_obeys_its_equation(load):
    pendulum = load(PENDULUM, time_step=0.002, **MOTOR)
    assert "2.5 kg in all, of which 0.5 kg can move" in told(pendulum) and "stand is fixed" in told(pendulum)
    _, speed = after(pendulum, [0.4, 0], [0.3])
    assert speed == pytest.approx((0.3 - 0.5 * 9.81 * 0.2 * math.sin(0.4)) / 0.03 * 0.002)


def test_a_robot_on_wheels_gets_a_free_base_and_rests_on_a_floor(load, generator):
    robot = load(BALANCER, start={"torso.tilt": 0}, **WHEELS)
    assert "3.1 kg in all, of which 3.1 kg can move" in told(robot)
    assert "stands on wheels" in told(load(BALANCER, **WHEELS))
    assert [sensor.name for sensor in robot.sensors] == ["left", "right"]
    assert after(robot, robot.reset(1, generator).state[0].tolist(), [0, 0], 3)[2] == pytest.approx(
        0.25, abs=1e-3
    )
    assert "of which 0.4 kg" in told(load(BALANCER, base="fixed", **WHEELS))


def test_a_task_that_moves_the_base_frees_it(load):
    assert "as the task moves stand" in told(load(PENDULUM, goal={"stand.tilt": 0}, **MOTOR))


def test_a_body_without_joints_is_free_and_takes_propellers(load):
    drone = load(
        DRONE, motors={"prop0": 5, "prop1": [5, 0.1]}, sensors={"gyro": {"gyro": "frame"}}, time_step=0.002
    )
    *_, climb, _, pitch, yaw = after(drone, [0, 0, 1, 1, *[0] * 9], [0, 5])
    assert [climb, pitch, yaw] == pytest.approx(
        [(5 / 0.5 - 9.81) * 0.002, 0.5 / 0.01 * 0.002, 0.1 / 0.01 * 0.002]
    )


def test_an_undeclared_world_and_limits_of_0_to_0_are_mended(load):
    limit = '<limit lower="0" upper="0" effort="0" velocity="0"/>'
    robot = load(urdf(joint("hinge", "world", "rod", "revolute", extra=limit), ROD), **MOTOR)
    assert "does not declare" in told(robot) and "0 to 0" in told(robot) and robot.sensors[0].wrap
    assert after(robot, [0, 0], [0.5], 10)[0] > 0.25


def test_a_motor_above_the_files_effort_is_not_clipped_in_silence(load):
    text = urdf(link("stand"), ROD, joint("hinge", "stand", "rod", extra='<limit effort="0.1"/>'))
    robot = load(text, time_step=0.002, **MOTOR)
    assert after(robot, [0, 0], [0.5])[1] == pytest.approx(0.5 / 0.03 * 0.002)
    assert "warning env.motors.hinge is 0.5, above the limit of 0.1" in told(robot)


@pytest.mark.parametrize(
    "name", ["package://kit/meshes/a.stl", "../meshes/a.dae", r"C:\Users\me\meshes\a.stl"]
)
def test_meshes_are_found(load, tmp_path, generator, name):
    (tmp_path / "kit" / "meshes").mkdir(parents=True)
    (tmp_path / "kit" / "meshes" / "a.stl").write_bytes(cube_stl(0.07))
    text = urdf(link("cube", shape=f'<mesh filename="{name}"/>'))
    settings = {"motors": {"cube": 1}, "sensors": {"g": {"gyro": "cube"}}, "start": {"cube.tilt": 0}}
    robot = load(text, name="kit/urdf/robot.urdf", **settings)
    assert robot.reset(1, generator).state[0, 2] == pytest.approx(0.07, abs=1e-5)


def test_missing_and_unreadable_meshes_are_left_out(load, tmp_path):
    (tmp_path / "text.stl").write_text("solid nothing\nendsolid nothing\n")
    rod = link("rod", shape='<mesh filename="package://gone/rod.stl"/>')
    text = urdf(link("stand", shape='<mesh filename="text.stl"/>'), rod, joint("hinge", "stand", "rod"))
    assert "left out: text.stl, rod.stl" in told(load(text, **MOTOR))
    assert "warning without their meshes" in told(load(text, base="free", **MOTOR))


def test_an_mjcf_file_does_without_a_mesh_unless_it_gives_the_mass(load):
    def text(inertial):
        body = f'<body name="rod"><joint name="hinge"/>{inertial}<geom type="mesh" mesh="rod"/></body>'
        return mjcf(body, '<asset><mesh file="rod.stl"/><texture type="2d" file="gone.png"/></asset>')

    assert "3 kg in all" in told(load(text('<inertial pos="0 0 0" mass="3" diaginertia="1 1 1"/>'), **MOTOR))
    with pytest.raises(MempiError, match=r"rod\.stl is missing, and the mass of body 'rod'"):
        load(text(""), **MOTOR)


def test_inertias_are_mended_and_the_mass_stays_the_files(load):
    text = urdf(
        link("stand", None, shape=BOX),
        link("cross", None, extra='<visual><geometry><box size="0 0 0"/></geometry></visual>'),
        link("rod", 0.5, inertia=(0, 0.02, 0)),
        joint("swivel", "stand", "cross").replace("0 1 0", "1 0 0"),
        joint("hinge", "cross", "rod"),
    )
    robot = load(text, time_step=0.002, **MOTOR)
    assert all(part in told(robot) for part in ("0.5 kg in all", "1 mg: cross", "the inertia of rod"))
    assert after(robot, [0] * 4, [0.5])[3] == pytest.approx(0.5 / 0.02 * 0.002)


@pytest.mark.parametrize(
    "data",
    [
        b"\xef\xbb\xbf\r\n" + PENDULUM.replace("\n", "\r\n").encode(),
        PENDULUM.encode("utf-16"),
        PENDULUM.replace("</robot>", "<!-- 5 \xb0, ${x} --><drake:tag/></robot>").encode("latin-1"),
    ],
)
def test_a_urdf_is_read_however_it_was_saved(load, data):
    assert "2.5 kg in all" in told(load(data, **MOTOR))


def test_a_needlessly_tiny_physics_step_is_replaced_but_a_needed_one_stays(load):
    def robot(stiffness, **settings):
        body = f'<body><joint name="hinge" stiffness="{stiffness}"/><geom size="0.05" pos="0.1 0 0"/></body>'
        return load(mjcf(body, option='timestep="5e-5"'), **MOTOR, **settings)

    assert "which is 10 of 0.002 s" in told(robot(0.01))
    assert "which is 400 of" in told(robot(0.01, physics_step=5e-5))
    assert "training is slow" in told(robot(3000))
    assert "which is 3 of 0.00167 s" in told(load(ARM, time_step=0.005))


def test_shapes_that_jam_a_joint_are_named(load):
    text = mjcf('<geom size="0.1"/><body name="rod"><joint name="hinge"/><geom size="0.1"/></body>')
    assert "may jam a joint: world and rod" in told(load(text, **MOTOR))
    assert "may jam" not in told(load(text, contacts=False, **MOTOR)) + told(load(PENDULUM, **MOTOR))


def test_a_locked_joint_leaves_its_body_where_it_was_put(load):
    whole, locked = load(ARM), load(ARM, lock={"shoulder": 0.7})
    assert [one.name for one in locked.actuators] == ["bend"] and locked.sensors[0].name == "gyro_x"
    expected = whole.snapshot(torch.tensor([[0.7, 0.5, 0, 0, 0]])).site("tip").position
    assert torch.allclose(locked.snapshot(torch.tensor([[0.5, 0]])).site("tip").position, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "settings", "remedy"),
    [
        (urdf('<xacro:include filename="legs.xacro"/>'), {}, r"`xacrodoc .*robot\.xml -o .*robot\.urdf`"),
        ('<sdf version="1.6"/>', {}, "export the robot as URDF"),
        ("solid cube", {}, "neither MJCF"),
        (PENDULUM[:-10], {}, "not well-formed"),
        (PENDULUM.replace('"0.5"', '"1,500"'), {}, 'line 4: write value="1,500" with a decimal point'),
        (PENDULUM.replace('child link="rod"', 'child link="rot"'), {}, "no such link"),
        (urdf(link("a"), link("b", 0), joint("hinge", "a", "b")), {}, "'b' moves, but has no mass"),
        (mjcf("<body><wheel/></body>"), {}, "wheel"),
        (BALANCER, {}, "env.motors=.*left \\(effort 1\\)"),
        (DRONE, {}, "BODY: most thrust"),
        (DRONE, {"motors": {"prop0": 1}}, "env.sensors="),
        (mjcf(ARM_BODIES, '<actuator><velocity joint="elbow"/></actuator>'), {}, "env.commands={elbow: "),
        (PENDULUM, {"motors": {"hing": 1}}, "did you mean hinge"),
        (PENDULUM, {"motors": {"hinge": -1}}, "above 0"),
        (PENDULUM, {"motors": [1]}, "values by name"),
        (ARM, {"goal": {"elbow": 90}}, "outside its limits of -2 to 2 rad"),
        (ARM, {"goal": {"lower": 1}}, "lower.tilt"),
        (ARM, {"goal": {"elbow": "pi"}}, "must be a number"),
        (ARM, {"start": {"elbow": [1, 0]}}, "low"),
        (ARM, {"start": {"tip.x": 0}}, "not a free body"),
        (ARM, {"bounds": {"elbow": [1, 2]}}, "start outside"),
        (ARM, {"commands": {"lift": [-5, 5]}}, "would clip"),
        (ARM, {"sensors": {"a": {"gyro": "tip", "axes": ["w"]}}}, "no axis 'w'"),
        (ARM, {"sensors": {"a": {"encoder": "elbow", "count": 8}}}, "unknown key"),
        (ARM, {"parameters": {"lower.mass": -1}}, "cannot be -1"),
        (
            mjcf(ARM_BODIES, ARM_MOTORS),
            {"lock": ["shoulder", "elbow"], "base": "fixed"},
            "nothing in it can move",
        ),
    ],
)
def test_what_cannot_be_guessed_is_refused_in_one_line(load, text, settings, remedy):
    with pytest.raises(MempiError, match=remedy) as refusal:
        load(text, **settings)
    assert "\n" not in str(refusal.value)
