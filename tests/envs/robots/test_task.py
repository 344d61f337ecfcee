"""Starts that respect the mechanism, and tasks that do not contradict themselves."""

import math

import pytest
import torch

from mempi_torch import MempiError
from mempi_torch.robots import MujocoSimulator
from tests.envs.robots.files import ARM, ARM_BODIES, ARM_MOTORS, ROD, joint, link, mjcf, puck, rotor, urdf
from tests.envs.robots.trials import told, warned

BAR = '<geom type="capsule" fromto="0 0 0 {} 0" size="0.004" contype="0"/>'
SLIDER_CRANK = mjcf(
    f"""<body><joint name="crank"/>{BAR.format("0.1 0")}
      <body name="rod" pos="0.1 0 0"><joint name="rod"/>{BAR.format("0.3 0")}</body></body>
    <body name="piston" pos="0.4 0 0"><joint name="piston" type="slide" axis="1 0 0"/>
      {BAR.format("0.05 0")}</body>""",
    '<equality><connect body1="piston" body2="rod" anchor="0 0 0"/></equality>',
)
QUATERNION = '<sensor><framequat name="attitude" objtype="site" objname="top"/></sensor>'
PLACE = '<sensor><framepos name="place" objtype="site" objname="top"/></sensor>'


def test_starts_close_a_loop_in_the_way_that_the_file_assembles_it(load, generator):
    robot = load(SLIDER_CRANK, motors={"crank": 0.1}, goal={"crank": 2}, start={"crank": [1, 1.5]})
    usual, wide = robot.reset(200, generator).state, robot.exploring_starts(200, generator).state
    assert 0.999 < usual[:, 0].min() < usual[:, 0].max() < 1.501 and wide[:, 0].std() > 0.7
    state = torch.cat([usual, wide])
    angle = state[:, 0].clone().requires_grad_()
    piston = 0.1 * angle.cos() + (0.3**2 - (0.1 * angle.sin()) ** 2).sqrt() - 0.4
    (slope,) = torch.autograd.grad(piston.sum(), angle)
    assert torch.allclose(state[:, 2], piston, atol=1e-4) and wide[:, 3].std() > 0.1
    assert torch.allclose(state[:, 5], slope * state[:, 3], atol=1e-3)


def test_a_mimic_joint_begins_where_its_leader_puts_it(load, generator):
    follower = joint("gear", "stand", "gear", extra='<mimic joint="hinge" multiplier="50" offset="0.2"/>')
    text = urdf(link("stand"), ROD, link("gear"), joint("hinge", "stand", "rod"), follower)
    state = load(text, motors={"hinge": 1}, start={"hinge": 0.5}).reset(2, generator).state
    assert state[0].tolist() == pytest.approx([0.5, 25.2, 0, 0], abs=1e-4)
    assert "is out of reach" in told(load(text, motors={"hinge": 1}, start={"hinge": 0.5, "gear": 0}))


def test_episodes_begin_at_the_home_keyframe_even_with_a_joint_locked(load, generator):
    keys = '<keyframe><key name="folded" qpos="2 2"/><key name="home" qpos="0.8 -1.2" act="0.5"/></keyframe>'
    text = mjcf(ARM_BODIES, ARM_MOTORS + keys)
    whole, locked = load(text), load(text, lock=["shoulder"])
    assert whole.reset(99, generator).state.mean(0).tolist() == pytest.approx(
        [0.8, -1.2, 0, 0, 0.5], abs=0.01
    )
    assert whole.actuators[1].safe == pytest.approx(-1.2) and "and not: folded" in told(whole)
    tips = [
        one.snapshot(one.reset(99, generator).state).site("tip").position.mean(0) for one in (whole, locked)
    ]
    assert torch.allclose(*tips, atol=0.01)


@pytest.mark.parametrize(
    ("text", "settings", "varied"),
    [
        (puck(rest=QUATERNION), {}, [False, False, True]),
        (puck(rest=PLACE), {}, [True, True, False]),
        (puck(rest=PLACE), {"goal": {"puck.x": 0}}, [False, True, False]),
        (puck(rest=QUATERNION), {"start": {"puck.heading": 0}}, [False] * 3),
        (puck(rest=PLACE, scene='<geom size="0.1" pos="1 0 0"/>'), {}, [False] * 3),
        (puck(), {"sensors": {"a": {"gyro": "top"}, "b": {"accelerometer": "top"}}}, [False] * 3),
    ],
)
def test_what_only_a_sensor_depends_on_is_varied(load, generator, text, settings, varied):
    robot = load(text, **{"goal": {"puck.tilt": 0}} | settings)
    body = robot.snapshot(robot.reset(99, generator).state).body("puck")
    spreads = torch.stack([body.position[:, 0], body.position[:, 1], body.heading], 1).std(0)
    assert (spreads > 1).tolist() == varied and not warned(robot)


def test_a_task_in_python_is_warned_of_what_it_ignores(load):
    class Upright(MujocoSimulator):
        def reward(self, robot, commands):
            return robot.body("puck").tilt.cos()

    text = puck(rest=QUATERNION)
    assert "'env.start={puck.heading: [" in warned(load(text, Upright))
    turned = {"start": {"puck.heading": [-math.pi, math.pi]}}
    assert not warned(load(text, Upright, **turned))
    assert "env.goal only shapes the starts" in warned(load(text, Upright, goal={"puck.x": 1}, **turned))


@pytest.mark.parametrize(
    ("settings", "finding"),
    [
        ({"goal": {"elbow": 1.5}, "bounds": {"elbow": [-1, 1]}}, "FAILED env.goal.elbow is 1.5, outside"),
        (
            {"goal": {"shoulder": 3}, "bounds": {"shoulder": [-1, 1]}},
            "FAILED env.goal.shoulder is 3, outside",
        ),
        (
            {"start": {"shoulder": [2, 3]}, "bounds": {"shoulder": [-1, 1]}},
            "FAILED every episode would start",
        ),
        (
            {"start": {"elbow": [0, 2]}, "bounds": {"elbow": [-1, 1]}},
            "warning env.start.elbow reaches outside",
        ),
        ({"goal": {"shoulder": 180}}, "looks like degrees; that would be 3.142"),
        ({"bounds": {"tip.tilt": [0, 30]}}, "looks like degrees; that would be 0 to 0.5236"),
        ({"lock": {"elbow": 3}}, "FAILED env.lock.elbow is 3, outside its limits"),
    ],
)
def test_a_task_that_contradicts_itself_is_named(load, settings, finding):
    assert finding in told(load(ARM, **settings))


def test_the_task_is_printed_and_whole_turns_are_no_contradiction(load):
    said = told(load(rotor(), goal={"hinge": 6.2}, start={"hinge": [-0.5, 0.5]}, bounds={"hinge": [-1, 1]}))
    assert "ok hinge 6.2 rad\nok hinge -0.5 to 0.5 rad\nok hinge -1 to 1 rad" in said and "FAILED" not in said


def test_a_goal_on_a_locked_joint_names_the_lock(load):
    with pytest.raises(MempiError, match=r"env\.goal\.elbow: that joint is locked, as env\.lock names it"):
        load(ARM, goal={"elbow": 1}, lock=["elbow"])
