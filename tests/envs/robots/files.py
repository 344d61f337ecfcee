"""Small robot files, each with a fault or a feature that published ones have."""

import struct
from itertools import product


def link(name, mass=1.0, centre="0 0 0", inertia=(0.01, 0.01, 0.01), shape="", extra=""):
    xx, yy, zz = inertia
    inertial = (
        f'<inertial><origin xyz="{centre}"/><mass value="{mass}"/>'
        f'<inertia ixx="{xx}" iyy="{yy}" izz="{zz}" ixy="0" ixz="0" iyz="0"/></inertial>'
    )
    collision = f'<collision><origin rpy="1.5707963 0 0"/><geometry>{shape}</geometry></collision>'
    return f'<link name="{name}">{inertial * (mass is not None)}{collision * bool(shape)}{extra}</link>'


def joint(name, parent, child, kind="continuous", at="0 0 0", extra=""):
    ends = f'<parent link="{parent}"/><child link="{child}"/>'
    return f'<joint name="{name}" type="{kind}">{ends}<origin xyz="{at}"/><axis xyz="0 1 0"/>{extra}</joint>'


def urdf(*parts):
    return f'<?xml version="1.0"?>\n<robot name="test">\n{chr(10).join(parts)}\n</robot>\n'


def mjcf(bodies, rest="", option=""):
    return (
        f'<mujoco><compiler angle="radian"/><option {option}/><worldbody>{bodies}</worldbody>{rest}</mujoco>'
    )


def cube_stl(half):
    corners = list(product((-half, half), repeat=3))
    quads = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
    faces = [face for a, b, c, d in quads for face in ((a, b, c), (a, c, d))]
    packed = [struct.pack("<12fH", 0, 0, 0, *(x for k in face for x in corners[k]), 0) for face in faces]
    return bytes(80) + struct.pack("<I", len(faces)) + b"".join(packed)


BOX, WHEEL = '<box size="0.1 0.1 0.1"/>', '<cylinder radius="0.05" length="0.02"/>'
ROD = link("rod", 0.5, "0 0 -0.2", shape=BOX)  # 0.03 kg m² about its hinge; its shape overlaps the stand's
PENDULUM = urdf(link("stand", 2, shape=BOX), ROD, joint("hinge", "stand", "rod"))
BALANCER = urdf(
    link("torso", 2, "0 0 0.1", shape=BOX),
    link("imu", 0.1),
    joint("imu_mount", "torso", "imu", "fixed", "0.02 0 0.05"),
    *(
        part
        for side, y in (("left", 0.1), ("right", -0.1))
        for part in (
            link(f"{side}_leg", 0.3, "0 0 -0.1"),
            joint(
                f"{side}_hip", "torso", f"{side}_leg", "revolute", f"0 {y} 0", '<limit lower="-1" upper="1"/>'
            ),
            link(f"{side}_tyre", 0.2, inertia=(2e-4, 3e-4, 2e-4), shape=WHEEL),
            joint(side, f"{side}_leg", f"{side}_tyre", "revolute", "0 0 -0.2", '<limit effort="1"/>'),
        )
    ),
)
WHEELS = {"motors": {"left": 1, "right": 1}, "lock": ["left_hip", "right_hip"]}
DRONE = urdf(
    link("frame", 0.5, shape=BOX),
    *(link(f"prop{k}", 0, f"{x} 0 0", (0, 0, 0)) for k, x in enumerate((0.1, -0.1))),
    *(joint(f"mount{k}", "frame", f"prop{k}", "fixed") for k in range(2)),
)


def rotor(actuator='<motor name="drive" joint="hinge" ctrlrange="-1 1"/>', hinge="", rest=""):
    """A wheel of 0.01 kg m² on a level axle."""
    inertial = '<inertial pos="0 0 0" mass="1" diaginertia="0.01 0.01 0.01"/>'
    body = f'<body name="wheel"><joint name="hinge" axis="0 1 0" {hinge}/>{inertial}</body>'
    return mjcf(body, f"<actuator>{actuator}</actuator>{rest}")


def puck(geom="", rest="", scene=""):
    """0.5 kg, which a command of 1 pushes along its own x with 1 N."""
    shape = f'<geom name="sole" type="box" size="0.1 0.1 0.01" mass="0.5" {geom}/>'
    body = f'<body name="puck" pos="0 0 0.01"><freejoint/>{shape}<site name="top"/></body>'
    motor = '<actuator><motor site="top" gear="1 0 0 0 0 0" ctrlrange="-9 9"/></actuator>'
    return mjcf(body + scene, motor + rest, 'cone="elliptic"')


ARM_BODIES = """
<body name="upper" pos="0 0 1" euler="0 0.3 0">
  <joint name="shoulder" axis="0 1 0" damping="0.02"/>
  <geom type="capsule" fromto="0 0 0 0.3 0 0" size="0.02"/>
  <body name="lower" pos="0.3 0 0">
    <joint name="elbow" axis="0 0 1" pos="0.01 0 0" range="-2 2"/>
    <geom type="capsule" fromto="0 0 0 0.2 0 0" size="0.02"/>
    <site name="tip" pos="0.2 0 0" euler="0.2 0 0.4"/>
  </body>
</body>"""
ARM_MOTORS = """<actuator>
  <general name="lift" joint="shoulder" ctrlrange="-2 2" dyntype="filter" dynprm="0.03"/>
  <position name="bend" joint="elbow" kp="2" kv="0.1"/>
</actuator>"""
ARM_SENSORS = """<sensor>
  <jointpos joint="shoulder"/><gyro name="gyro" site="tip"/><accelerometer name="push" site="tip"/>
</sensor>"""
ARM = mjcf(ARM_BODIES, ARM_MOTORS + ARM_SENSORS)
