"""What a file says is simulated, or named as left out, however the file was saved."""

import math
import re

import pytest
import torch

from mempi_torch import MempiError
from tests.envs.robots.files import ARM, BALANCER, BOX, PENDULUM, ROD, WHEELS, joint, link, puck, rotor, urdf
from tests.envs.robots.trials import after, told, warned

MOTOR = {"motors": {"hinge": 0.5}}
GYRO = {"sensors": {"gyro": {"gyro": "puck"}}}


def with_tags(tags, text=PENDULUM):
    return text.replace("</robot>", f"{tags}</robot>")


def hinged(kind, extra):
    return urdf(link("stand"), ROD, joint("hinge", "stand", "rod", kind, extra=extra))


def friction_shown(robot, height):
    """From how much a slide at 1 m/s slows in 0.2 s."""
    return (1 - after(robot, [0, 0, height, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0], [0], 10)[7]) / 0.2 / 9.81


@pytest.mark.parametrize(
    ("inside", "outside"),
    [
        ("", '<gazebo reference="puck"><mu1>0.2</mu1><mu2 value="0.2"/></gazebo>'),
        ("", '<gazebo reference="puck"><collision><surface><mu>0,2</mu></surface></collision></gazebo>'),
        ('<contact><lateral_friction value="0.2"/></contact>', ""),
    ],
)
def test_a_urdfs_friction_holds_against_the_floor(load, inside, outside):
    text = urdf(link("puck", shape='<box size="0.2 0.02 0.2"/>', extra=inside), outside)
    robot = load(text, motors={"puck": 1}, **GYRO)
    assert friction_shown(robot, 0.01) == pytest.approx(0.2, abs=0.02) and not warned(robot)


@pytest.mark.parametrize(
    ("text", "parameters", "friction"),
    [
        (puck('friction="0.1"'), {}, 0.1),
        (puck(), {"sole.friction": 0.1}, 0.1),
        (puck(), {"floor.friction": 0.1}, 0.1),
        (puck(scene='<geom type="plane" size="0 0 1"/>'), {"sole.friction": 0.1}, 0.1),
        (puck('friction="0"'), {"friction": 0.3}, 0.3),
    ],
)
def test_no_other_friction_hides_the_one_that_was_given(load, text, parameters, friction):
    assert friction_shown(load(text, parameters=parameters, **GYRO), 0.01) == pytest.approx(
        friction, abs=0.02
    )


def test_a_rotor_adds_its_inertia_through_the_gears(load):
    def geared(tags):
        actuator = f"<actuator><mechanicalReduction>20</mechanicalReduction>{tags}</actuator>"
        text = with_tags(f'<transmission><joint name="hinge"/>{actuator}</transmission>')
        return load(text, time_step=0.002, **MOTOR)

    speed = after(geared('<drake:rotor_inertia value="1e-4"/>'), [0, 0], [0.5])[1]
    assert speed == pytest.approx(0.5 / (0.03 + 20**2 * 1e-4) * 0.002)
    assert "no rotor inertia in the file: hinge 20:1" in told(geared(""))


def test_tags_that_are_left_out_are_named_and_only_grave_ones_are_warned_of(load):
    harmless = '<gazebo reference="rod"><material>Red</material><gravity>true</gravity><kp>1e6</kp></gazebo>'
    robot = load(
        with_tags(harmless, hinged("continuous", '<limit velocity="3" drake:acceleration="9"/>')), **MOTOR
    )
    assert "not simulated: <limit drake_acceleration>, <kp>\n" in told(robot) and not warned(robot)
    assert "velocity limits are not simulated: hinge 3" in told(robot)
    grave = '<gazebo><joint name="loop"/><springStiffness>2</springStiffness><gravity>0</gravity></gazebo>'
    assert "<gazebo><joint>, <springStiffness>, <gravity>" in warned(load(with_tags(grave), **MOTOR))


@pytest.mark.parametrize(
    ("text", "limits", "warning"),
    [
        (hinged("revolute", '<limit lower="-0.7"/>'), "from -0.7 to 0 rad", ""),
        (hinged("revolute", '<limit lower="1" upper="-2"/>'), "from -2 to 1 rad", "swapped"),
        (hinged("revolute", '<limit lower="-1e16" upper="1e16"/>'), "without limits", ""),
        (hinged("continuous", '<limit lower="-3.14" upper="3.14"/>'), "without limits", ""),
        (hinged("revolute", '<limit lower="-90" upper="90"/>'), "from -90 to 90 rad", "look like degrees"),
        (rotor(hinge='range="1 -1"'), "from -1 to 1 rad", "swapped"),
        (rotor(hinge='range="-1.57 1.57"').replace("radian", "degree"), "to 0.0274 rad", "look like rad"),
    ],
)
def test_odd_limits(load, text, limits, warning):
    robot = load(text, **MOTOR)
    assert limits in told(robot) and warning in warned(robot) and bool(warning) == bool(warned(robot))


def test_equal_limits_hold_a_joint_there(load):
    pin = joint("pin", "stand", "flap", "revolute", extra='<limit lower="0.4" upper="0.4"/>')
    text = with_tags(link("flap") + pin)
    assert load(text, **MOTOR).snapshot(torch.zeros(1, 2)).body("flap").rotation[0, 0, 0] == pytest.approx(
        math.cos(0.4)
    )
    with pytest.raises(MempiError, match="locked, as its two limits in the file are the same"):
        load(text, goal={"pin": 0}, **MOTOR)


@pytest.mark.parametrize(("moment", "fault"), [(0, "is 0"), (1, "is too large")])
def test_a_suspect_inertia_is_named_with_a_remedy_that_works(load, moment, fault):
    cube = link("cube", 0.6, inertia=(moment,) * 3, shape=BOX)
    text = urdf(link("stand"), cube, joint("hinge", "stand", "cube"))
    warning = warned(load(text, **MOTOR))
    value = float(re.search(r"cube\.inertia: (.+)}", warning)[1])
    assert fault in warning and value == pytest.approx(0.6 * 0.1**2 / 6)
    mended = load(text, parameters={"cube.inertia": value}, **MOTOR)
    assert after(mended, [0, 0], [0.5])[1] == pytest.approx(0.5 / value * 0.02) and not warned(mended)


def test_other_suspects(load):
    assert "in mm" in warned(load(PENDULUM.replace("0 0 -0.2", "0 0 -200"), **MOTOR))
    wheels = (link(side) + joint(side, "stand", side, at=f"0 0 {z}") for side, z in (("a", 0), ("b", 0.2)))
    on_its_side = urdf(link("stand"), *wheels).replace("0 1 0", "0 0 1")
    assert "may lie on its side" in warned(load(on_its_side, motors={"a": 1}))


def test_sound_files_draw_no_warning(load):
    point_mass = PENDULUM.replace(ROD, link("rod", 0.5, "0 0 -0.2", (0, 0, 0), '<sphere radius="0.02"/>'))
    for text, settings in ((point_mass, MOTOR), (ARM, {"goal": {"elbow": 1}}), (BALANCER, WHEELS)):
        assert not warned(load(text, **settings))


@pytest.mark.parametrize("text", [PENDULUM.partition("\n")[2], rotor("")])
@pytest.mark.parametrize(
    ("name", "saved", "declared"),
    [
        ("вал", "cp1251", "windows-1251"),
        ("軸", "shift_jis", "Shift_JIS"),
        ("вал", "utf-8", "windows-1251"),
        ("Öse", "cp1252", "utf-8"),
        ("вал", "utf-16-be", "utf-16"),
    ],
)
def test_names_survive_any_encoding(load, text, name, saved, declared):
    data = f'<?xml version="1.0" encoding="{declared}"?>{text.replace("hinge", name)}'.encode(saved)
    robot = load(data, motors={name: 1})
    assert robot.sensors[0].name == name and ("save it as UTF-8" in warned(robot)) == (saved == "cp1252")


def test_a_file_that_includes_others_may_have_any_name_and_encoding(load, tmp_path):
    (tmp_path / "part.xml").write_text(rotor())
    text = '<mujoco><include file="part.xml"/></mujoco>'
    assert load(text.encode("utf-16"), name="robot.MJCF").sensors[0].name == "hinge"


def test_an_included_file_in_another_encoding_is_named_as_the_cause(load, tmp_path):
    (tmp_path / "part.xml").write_bytes(rotor().replace("hinge", "Öse").encode("cp1252"))
    with pytest.raises(MempiError, match="includes is not UTF-8"):
        load('<mujoco><include file="part.xml"/></mujoco>')


@pytest.mark.parametrize("text", [PENDULUM, rotor("", 'damping="0.25"')])
def test_decimal_commas_are_read(load, text):
    with_commas = load(re.sub(r"(?<=\d)\.(?=\d)", ",", text), **MOTOR)
    assert after(with_commas, [0.3, 1], [0.5]) == after(load(text, **MOTOR), [0.3, 1], [0.5])


def test_a_clock_is_no_reading(load):
    text = rotor(rest='<sensor><clock name="time"/><jointvel name="speed" joint="hinge"/></sensor>')
    assert [sensor.name for sensor in load(text).sensors] == ["speed"]
    with pytest.raises(MempiError, match="a clock only grows"):
        load(text, sensors=["time"])
