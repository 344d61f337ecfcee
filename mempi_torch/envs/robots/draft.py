"""A first task for a robot file, with which a new project trains as it is written."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import mujoco
import numpy as np

from mempi_torch.envs.robots import geometry
from mempi_torch.envs.robots.commands import control_range, keep_first_inputs, require_motors
from mempi_torch.envs.robots.motors import Motors
from mempi_torch.envs.robots.mounting import lock_joints, mount
from mempi_torch.envs.robots.robot_file import RobotFile
from mempi_torch.envs.robots.simulator import MujocoSimulator

_GRAVITY = 9.81
_THRUST_TO_WEIGHT = 2


class Draft(NamedTuple):
    """settings: keys of `env`, each with its value and a remark. The task is about `joint` or else `body`."""

    settings: dict[str, tuple[Any, str]]
    joint: str | None
    target: float
    body: str


def draft_for(path: Path) -> Draft:
    file = RobotFile(path)
    lock_joints(file, None)
    mount(file, "auto", None, ())
    keep_first_inputs(file)
    model = file.compiled()
    settings: dict[str, tuple[Any, str]] = {}
    joints, free = geometry.scalar_joints(model), geometry.free_joints(model)
    body = model.body(model.jnt_bodyid[free[0] if free else -1]).name
    if model.nu == 0:
        settings["motors"] = _motors(file, model) if joints else _propellers(model, body)
    else:
        require_motors(file, model)
    motors = {
        model.actuator(k).name: (k, one) for k, one in enumerate(Motors(model).responses if model.nu else ())
    }
    if open_ended := [name for name, motor in motors.items() if control_range(model, *motor) is None]:
        commands = {name: [-1, -0.3, 0, 0.3, 1] if name in open_ended else None for name in motors}
        settings["commands"] = (commands, "A GUESS, as the file gives no range: what each motor may be told")
    if free and model.nsensor == 0:
        sensors = {name: {"encoder": name} for name in joints}
        sensors |= {kind: {kind: body} for kind in ("gyro", "accelerometer")}
        settings["sensors"] = (sensors, "A GUESS, as the file has none: what the controller reads")
    MujocoSimulator(path, **{key: value for key, (value, _) in settings.items()})  # which refuses the rest
    if free or not joints:
        return Draft(settings, None, 0.0, body)
    joint = list(joints)[-1]
    return Draft(settings, joint, round(float(geometry.at_home(model).joint(joint).qpos[0]), 4), body)


def _motors(file: RobotFile, model: mujoco.MjModel) -> tuple[dict[str, float], str]:
    joints = geometry.scalar_joints(model)
    rated = [name for name, joint in joints.items() if model.jnt_actfrclimited[joint]]
    chosen = [name for name in joints if name in file.driven] or rated
    chosen = chosen or list(joints)[: None if geometry.free_joints(model) else 1]
    motors = {}
    for name in chosen:
        joint = joints[name]
        lever = geometry.robot_size(model) / 2 if geometry.is_hinge(model, joint) else 1
        holding = model.body_subtreemass[model.jnt_bodyid[joint]] * _GRAVITY * lever
        motors[name] = float(model.jnt_actfrcrange[joint, 1]) if name in rated else float(f"{holding:.2g}")
    source = "From the file's effort limits" if set(chosen) <= set(rated) else "A GUESS"
    return motors, f"{source}: the joints that have a motor, and its most torque or force"


def _propellers(model: mujoco.MjModel, base: str) -> tuple[dict[str, float], str]:
    bodies = [model.body(k).name for k in np.flatnonzero(geometry.moving(model))]
    chosen = [name for name in bodies if re.search("(?i)prop|rotor", name)] or [base]
    thrust = float(f"{_THRUST_TO_WEIGHT * model.body_mass.sum() * _GRAVITY / len(chosen):.2g}")
    return dict.fromkeys(
        chosen, thrust
    ), "A GUESS: the bodies that have a propeller, and its most thrust in N"
