import math
from copy import deepcopy
from pathlib import Path

import mujoco
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mempi_torch import MempiError, Randomized
from mempi_torch.robots import MujocoSimulator
from mempi_torch.simulation.checks.check import check_simulator
from mempi_torch.simulation.checks.influence import has_influence
from tests.envs.robots.files import ARM, BALANCER, PENDULUM, WHEELS, mjcf

IMU = {"gyro": {"gyro": "imu"}, "push": {"accelerometer": "imu", "axes": ["x", "z"]}}
PUSHES = np.random.default_rng(0).uniform(-1, 1, (12, 2)).astype(np.float32)


def plain_readings(text, start):
    model = mujoco.MjModel.from_xml_string(text)
    data, readings = mujoco.MjData(model), []
    data.qpos = start
    for data.ctrl in PUSHES:
        mujoco.mj_step(model, data, 10)
        mujoco.mj_forward(model, data)
        readings.append(data.sensordata.copy())
    return np.array(readings)


def our_readings(simulator, start):
    """[steps, B, K], with the delays' memory as a reset at 0 leaves it."""
    generator, readings = torch.Generator(), []
    state = torch.zeros_like(simulator.reset(len(start), generator).state, dtype=torch.float64)
    state[:, :2] = torch.tensor(start, dtype=torch.float64)
    for push in torch.tensor(PUSHES):
        state, reading, *_ = simulator.step(state, push.expand(len(start), -1), 0, generator)
        readings.append(reading.numpy())
    return np.array(readings)


def test_it_moves_and_reads_as_a_plain_mujoco_loop_does(load):
    assert our_readings(load(ARM), [[0.5, -1]])[:, 0] == pytest.approx(
        plain_readings(ARM, [0.5, -1]), abs=1e-6
    )


def test_delays_in_the_file_are_those_of_plain_mujoco(load):
    late = ARM.replace('<position name="bend"', '<position delay="0.04" nsample="30" name="bend"')
    assert our_readings(load(late), [[0, 0]])[:, 0, 0] == pytest.approx(
        plain_readings(late, 0)[:, 0], abs=2e-3
    )
    late = ARM.replace("<jointpos", '<jointpos delay="0.03" nsample="30"')
    ours, prompt = our_readings(load(late), [[0, 0]])[:, 0, 0], plain_readings(ARM, 0)[:, 0]
    assert ours == pytest.approx(plain_readings(late, 0)[:, 0], abs=5e-3) and abs(ours - prompt).max() > 0.1


@pytest.mark.parametrize(
    ("name", "value", "old", "new"),
    [
        ("shoulder.damping", 0.3, 'damping="0.02"', 'damping="0.3"'),
        ("shoulder.frictionloss", 0.4, 'damping="0.02"', 'damping="0.02" frictionloss="0.4"'),
        ("elbow.armature", 0.01, 'range="-2 2"/>', 'range="-2 2" armature="0.01"/>'),
        ("lower.mass", 0.9, '0.2 0 0" size', '0.2 0 0" mass="0.9" size'),
        ("lift.gear", 3, 'name="lift"', 'name="lift" gear="3"'),
        ("bend.gain", 5, 'kp="2"', 'kp="5"'),
        ("gravity", 3, "<option", '<option gravity="0 0 -3"'),
    ],
)
def test_a_parameter_does_what_editing_the_file_does(load, name, value, old, new):
    edited, arm = plain_readings(ARM.replace(old, new), [0.5, -1]), load(ARM)
    arm.set_parameters({name: torch.tensor([getattr(arm, name), value], dtype=torch.float64)})
    both = our_readings(arm, [[0.5, -1]] * 2)
    assert both[:, 0] == pytest.approx(plain_readings(ARM, [0.5, -1]), abs=1e-5)
    assert both[:, 1] == pytest.approx(edited, abs=1e-5)
    assert our_readings(load(ARM, parameters={name: value}), [[0.5, -1]])[:, 0] == pytest.approx(
        edited, abs=1e-5
    )


@pytest.mark.parametrize(
    "name", ["imu.mass", "torso.com_x", "left_tyre.inertia", "friction", "left_leg.com_z"]
)
def test_fused_links_and_contacts_have_parameters_too(load, name):
    assert has_influence(load(BALANCER, **WHEELS), name, 0.01, 0.05)


def test_setting_a_link_to_its_own_mass_keeps_what_is_fixed_to_it(load, generator):
    robot = load(BALANCER, **WHEELS)
    twin, state, push = deepcopy(robot), robot.reset(3, generator).state, torch.ones(3, 2)
    twin.set_parameters({"torso.mass": torch.full((3,), 2.0)})
    assert torch.allclose(*(one.step(state, push, 0, generator).state for one in (robot, twin)), atol=1e-3)
    with pytest.raises(MempiError, match=r"did you mean torso\.mass"):
        Randomized(robot, {"torso.mas": [1, 2]})


@pytest.fixture(scope="module")
def stepped(tmp_path_factory):
    path = tmp_path_factory.mktemp("robot") / "robot.urdf"
    path.write_text(BALANCER)
    nominal = MujocoSimulator(path, goal={"imu.tilt": 0}, sensors=IMU, threads=2, **WHEELS)
    robot, generator = Randomized(nominal, {"torso.mass": [1, 3]}), torch.Generator().manual_seed(1)
    state, commands = robot.exploring_starts(12, generator).state, torch.tensor(PUSHES)
    return robot, state, commands, robot.step(state, commands, 0, generator)


@settings(max_examples=10)
@given(st.lists(st.integers(0, 11), min_size=1, max_size=40))
def test_a_step_depends_on_its_own_row_alone(stepped, rows):
    robot, state, commands, whole = stepped
    part = robot.step(state[rows], commands[rows], 7, torch.Generator())
    assert torch.equal(part.state, whole.state[rows]) and torch.equal(part.readings, whole.readings[rows])
    assert torch.allclose(part.reward, whole.reward[rows])


def test_it_keeps_the_contract(stepped):
    assert {finding.verdict for finding in check_simulator(stepped[0], horizon=12)} == {"ok"}


def test_bodies_and_sites_are_where_mujoco_has_them(load):
    model, arm = mujoco.MjModel.from_xml_string(ARM), load(ARM)
    data, motion = mujoco.MjData(model), np.zeros(6)
    data.qpos, data.qvel = [0.5, -1], [2, 3]
    mujoco.mj_forward(model, data)
    mujoco.mj_objectVelocity(model, data, mujoco.mjtObj.mjOBJ_SITE, 0, motion, 0)
    robot = arm.snapshot(torch.tensor([[0.5, -1, 2, 3, 0]], dtype=torch.float64))
    tip = robot.site("tip")
    ours = [tip.position, tip.rotation, tip.angular_velocity, tip.velocity, robot.sensor("gyro")]
    theirs = [data.site_xpos[0], data.site_xmat[0], motion, data.sensor("gyro").data]
    assert torch.cat([one.flatten() for one in ours]).numpy() == pytest.approx(np.concatenate(theirs))
    assert float(robot.body("upper").tilt) == pytest.approx(0.5) and float(robot.joint("elbow").speed) == 3


def test_free_bodies_start_as_asked_and_on_the_floor(load, generator):
    start = {"imu.tilt": [0.2, 0.3], "torso.heading": 1, "torso.x": [1, 2], "left.speed": 4}
    robot = load(BALANCER, start=start, **WHEELS)
    state = robot.reset(200, generator).state
    now = robot.snapshot(state)
    torso = now.body("torso")
    assert 0.199 < torso.tilt.min() < 0.21 and 0.29 < torso.tilt.max() < 0.301
    assert (torso.heading - 1).abs().max() < 0.03 and (torso.position[:, 0] - 1.5).abs().max() <= 0.5
    assert (now.joint("left").speed == 4).all()
    # A disc of radius r and half width w, whose axis rises by s, reaches r √(1 - s²) + w |s| down.
    rise = torso.rotation[:, 2, 1]
    hubs = torch.minimum(*(now.body(f"{side}_tyre").position[:, 2] for side in ("left", "right")))
    clearance = hubs - 0.05 * (1 - rise**2).sqrt() - 0.01 * rise.abs()
    assert -5e-4 < clearance.min() < 5e-4


def test_exploring_starts_reach_the_goal_but_not_into_an_obstacle(load, generator):
    ball = '<body><joint name="x" type="slide" axis="1 0 0" range="-1 1"/><geom size="0.01"/></body>'
    text = mjcf(f'<geom pos="-0.6 0 0" size="0.4"/>{ball}')
    places = load(text, motors={"x": 1}, goal={"x": 0.5}).exploring_starts(500, generator).state[:, 0]
    assert ((places - 0.5).abs() < 0.05).sum() > 80 and places.max() > 0.9
    assert places.min() < -0.1 and not ((places + 0.6).abs() < 0.3).any()


@pytest.mark.parametrize(("goal", "reach"), [(0, 0.05), (math.pi, 0.2)])
def test_starts_vary_more_where_the_goal_is_far(load, generator, goal, reach):
    state = load(PENDULUM, motors={"hinge": 1}, goal={"hinge": goal}).reset(500, generator).state
    assert state.sin().abs().amax(0).tolist() == pytest.approx([reach, 0], rel=0.03)


def test_a_fallen_robot_ends_its_episode(load, generator):
    robot = load(BALANCER, goal={"torso.tilt": 0}, **WHEELS)
    step = robot.reset(4, generator)
    for stage in range(30):
        step = robot.step(step.state, torch.ones(4, 2), stage, generator)
        assert torch.equal(step.terminated, robot.snapshot(step.state).body("torso").tilt > 0.8)
    assert step.terminated.any()


def test_the_goal_pays_most_at_rest_there_and_an_angle_has_no_turns(load):
    pendulum = load(PENDULUM, motors={"hinge": 1}, goal={"hinge": math.pi})
    angles = torch.tensor([math.pi, -math.pi, 5 * math.pi, 3, 2, 1, 0, math.pi])
    state = torch.stack([angles, torch.tensor([0] * 7 + [3])], 1)
    rewards = pendulum.reward(pendulum.snapshot(state), None).tolist()
    assert rewards[:3] == pytest.approx([1] * 3) and 0.5 < rewards[7] < 0.8
    assert rewards[5] == pytest.approx(
        0.5 / (1 + (math.pi - 1) ** 2 / 2) + 0.5 / (1 + ((math.pi - 1) / 0.2) ** 2)
    )
    assert rewards[2:7] == sorted(rewards[2:7], reverse=True)


def test_whole_turns_are_dropped_only_where_they_do_not_matter(load, generator):
    def angle(text=PENDULUM, **settings):
        state = torch.tensor([[4 * math.pi, 0]])
        return float(
            load(text, motors={"hinge": 1}, **settings)
            .step(state, torch.zeros(1, 1), 0, generator)
            .state[0, 0]
        )

    spring = mjcf('<body><joint name="hinge" stiffness="1e-4"/><geom size="0.1"/></body>')
    assert abs(angle()) < 1e-3 and angle(spring) > 12 and angle(sensors={"hinge": {"wrap": False}}) > 12


def test_encoders_count_and_a_sensors_noise_is_real(load, generator):
    sensors = {"angle": {"encoder": "elbow", "counts": 100}, "gyro": {"axes": ["y"]}}
    arm = load(ARM.replace("<gyro", '<gyro noise="0.2"'), sensors=sensors, start={"elbow": [-1, 1]})
    state, readings, *_ = arm.reset(2000, generator)
    assert torch.allclose(readings[:, 0], (state[:, 1] * 100 / math.tau).round() * math.tau / 100)
    assert float(readings[:, 1].std()) == pytest.approx(0.2, rel=0.1)


def test_one_command_can_drive_several_motors(load, generator):
    apart = load(BALANCER, physics_step=0.002, **WHEELS)
    joined = load(
        BALANCER, commands={"turn": {"drives": {"left": 1, "right": -0.5}}}, physics_step=0.002, **WHEELS
    )
    state = apart.reset(1, generator).state
    expected = apart.step(state, torch.tensor([[0.4, -0.2]]), 0, generator).state
    assert torch.equal(joined.step(state, torch.tensor([[0.4]]), 0, generator).state, expected)


def test_a_servo_can_be_sent_to_its_goal(load):
    bend = load(ARM, goal={"elbow": 0.37}).actuators[1]
    assert 0.37 in bend.values and (min(bend.values), max(bend.values), bend.unit) == (-2, 2, "rad")


def test_a_diverged_episode_fails_and_never_returns_to_the_goal(
    load, generator, tmp_path, monkeypatch, capfd
):
    class Costly(MujocoSimulator):
        def reward(self, robot, commands):
            return -1 - robot.joint("hinge").position.square()

    monkeypatch.chdir(tmp_path)
    text = mjcf('<body><joint name="hinge" stiffness="1e8"/><geom size="0.1"/></body>')
    state, settings = torch.tensor([[1.0, 0], [0, 0]]), {"motors": {"hinge": 1}, "goal": {"hinge": 0}}
    for kind, rewards in ((MujocoSimulator, [0, 1]), (Costly, [-2 * 400, -1])):
        robot = load(text, kind, **settings)
        for _ in range(2):
            with pytest.warns(UserWarning, match="diverged"):
                step = robot.step(state, torch.zeros(2, 1), 0, generator)
            assert step.terminated.tolist() == [True, False] and step.reward.tolist() == rewards
            assert torch.equal(step.state, state)
    assert not Path("MUJOCO_LOG.TXT").exists() and capfd.readouterr() == ("", "")


def test_the_drawing_follows_the_robot(generator):
    robot = MujocoSimulator("example")
    frames = robot.draw(torch.tensor([[0, angle, 0, 0] for angle in (0, math.pi / 2, math.pi)]))
    poles = [next(shape for shape in frame if shape.width == 0.008) for frame in frames]
    heights = [sum(y for _, y in pole.points) / 2 for pole in poles]
    assert np.diff(heights) == pytest.approx([0.09, 0.09], rel=0.05)


def test_an_encoder_knows_its_joints_travel_and_an_entry_can_declare_limits(load):
    arm = '<body><joint name="j" axis="0 1 0" range="-2.5 2"/><geom size="0.1" pos="0 0 -0.2"/></body>'
    sensors = {"j": None, "rate": {"speed": "j", "limits": [-4, 5]}}
    robot = load(mjcf(arm, '<actuator><motor joint="j" ctrlrange="-1 1"/></actuator>'), sensors=sensors)
    assert [(one.travel, one.limits) for one in robot.sensors] == [((-2.5, 2), None), (None, (-4, 5))]
