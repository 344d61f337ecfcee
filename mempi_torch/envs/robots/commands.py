"""The motors of a robot, and the commands that a table may give them."""

from collections.abc import Mapping
from typing import Any

import mujoco
import numpy as np

from mempi_torch.envs.robots import geometry
from mempi_torch.envs.robots.mounting import ON_JOINTS
from mempi_torch.envs.robots.robot_file import RobotFile, unused
from mempi_torch.envs.robots.settings import by_name, listed, number, positive, require_among
from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.config_entries import entry_settings
from mempi_torch.runtime.errors import MempiError, require

# Shares of the largest effort: strong ones to move, and weak ones to hold still.
_SHARES = np.array([-1, -0.4, -0.12, 0, 0.12, 0.4, 1])


def add_motors(file: RobotFile, given: object) -> None:
    """A joint gets a motor whose command is its torque or force. A body gets a propeller."""
    if not (motors := by_name(given, "env.motors", "{hinge: 0.5}")):
        return
    spec, model = file.spec, file.compiled()
    joints, bodies = geometry.scalar_joints(model), [body.name for body in spec.bodies[1:]]
    places = [*joints, *(name for name in bodies if name not in joints and geometry.free_joints(model))]
    for name in motors:
        require_among(name, places, "env.motors", "joint")
    for name in sorted(motors, key=places.index):
        key, motor = f"env.motors.{name}", spec.add_actuator()
        motor.name = unused(name, {one.name for one in spec.actuators})
        motor.set_to_motor()
        motor.ctrllimited, motor.forcelimited = (
            mujoco.mjtLimited.mjLIMITED_TRUE,
            mujoco.mjtLimited.mjLIMITED_FALSE,
        )
        if name in joints:
            most, joint = positive(motors[name], key), joints[name]
            motor.trntype, motor.target = mujoco.mjtTrn.mjTRN_JOINT, name
            motor.gear, motor.ctrlrange = [1, 0, 0, 0, 0, 0], [-most, most]
            if model.jnt_actfrclimited[joint] and (effort := model.jnt_actfrcrange[joint, 1]) < most:
                spec.joint(name).actfrcrange = [-most, most]
                file.notes.doubts.append(f"{key} is {most:g}, above the limit of {effort:g} in the file")
        else:
            pair = isinstance(motors[name], list | tuple) and len(motors[name]) == 2
            thrust, torque = motors[name] if pair else (motors[name], 0)
            thrust, site = positive(thrust, key), unused(name, {site.name for site in spec.sites})
            spec.body(name).add_site(name=site, pos=model.body(name).ipos)
            motor.trntype, motor.target = mujoco.mjtTrn.mjTRN_SITE, site
            motor.gear, motor.ctrlrange = [0, 0, 1, 0, 0, number(torque, key) / thrust], [0, thrust]


def require_motors(file: RobotFile, model: mujoco.MjModel) -> None:
    require(
        model.nu == model.nactuator == model.nout,
        f"{file.path}: an actuator has several controls; use <motor>, <position> or <velocity> for it",
    )
    if model.nu == 0:
        joints = [
            name + f" (effort {model.jnt_actfrcrange[k, 1]:g})" * bool(model.jnt_actfrclimited[k])
            for name, k in geometry.scalar_joints(model).items()
        ]
        remedy = f"'env.motors={{JOINT: most torque or force}}'; its joints are: {listed(joints)}"
        if not joints:
            bodies = listed(model.body(k).name for k in range(1, model.nbody))
            remedy = (
                f"'env.motors={{BODY: most thrust}}', as it has no hinge or slide; its bodies are: {bodies}"
            )
        raise MempiError(f"{file.path} has no motor; add {remedy}")


def control_range(model: mujoco.MjModel, motor: int) -> np.ndarray | None:
    """Its ctrlrange, or else what the limits of its force or of its joint allow."""
    if model.actuator_ctrllimited[motor]:
        return model.actuator_ctrlrange[motor]
    joint, gear = _joint_of(model, motor), model.actuator_gear[motor, 0]
    if _is_servo(model, motor) and joint is not None:
        limited = model.jnt_limited[joint]
        if limited or geometry.is_hinge(model, joint):
            return np.sort(gear * (model.jnt_range[joint] if limited else np.array([-np.pi, np.pi])))
    gain = model.actuator_gainprm[motor, 0]
    if not model.actuator_biasprm[motor].any() and gain:
        if model.actuator_forcelimited[motor]:
            return np.sort(model.actuator_forcerange[motor] / gain)
        if joint is not None and model.jnt_actfrclimited[joint] and gear:
            return np.sort(model.jnt_actfrcrange[joint] / (gain * gear))
    return None


def _joint_of(model: mujoco.MjModel, motor: int) -> int | None:
    joint = int(model.actuator_trnid[motor, 0])
    on_scalar = model.actuator_trntype[motor] in ON_JOINTS and joint in geometry.scalar_joints(model).values()
    return joint if on_scalar else None


def _is_servo(model: mujoco.MjModel, motor: int) -> bool:
    """Whether its control is a position."""
    gain, integrates = model.actuator_gainprm[motor, 0], int(mujoco.mjtDyn.mjDYN_INTEGRATOR)
    return (
        gain != 0
        and model.actuator_biasprm[motor, 1] == -gain
        and model.actuator_dyntype[motor] != integrates
    )


class Commands:
    """MuJoCo's controls are `commands @ mixing + idle`.

    mixing: [commands, controls]. idle: [controls], for those that no command drives.
    safe: [controls], what they are before the first step.
    targets: the goal's positions by joint. A position servo can be sent exactly there.
    """

    def __init__(self, model: mujoco.MjModel, given: object, targets: Mapping[str, float]) -> None:
        self._model, self._targets = model, targets
        self._motors = {model.actuator(k).name: k for k in range(model.nu)}
        entries = by_name(given, "env.commands", "{motor: [-1, 0, 1]}", may_list=True)
        entries = entries or dict.fromkeys(self._motors)
        self.mixing = np.zeros((len(entries), model.nu))
        self.actuators = [self._actuator(row, *entry) for row, entry in enumerate(entries.items())]
        self.idle = np.array([self._rest(k) for k in range(model.nu)]) * ~self.mixing.any(0)
        self.safe = np.array([actuator.safe for actuator in self.actuators]) @ self.mixing + self.idle

    def _actuator(self, row: int, name: str, entry: Any) -> Actuator:
        key = f"env.commands.{name}"
        settings = {"values": entry} if isinstance(entry, list | tuple) else entry
        settings = entry_settings(settings, key, ("values", "drives", "unit"))
        drives = by_name(settings.get("drives"), f"{key}.drives", "{left: 1, right: -1}") or {name: 1}
        for motor, factor in drives.items():
            column = self._motors[require_among(motor, self._motors, "env.commands", "motor")]
            self.mixing[row, column] = number(factor, f"{key}.drives.{motor}")
        require(bool(self.mixing[row].any()), f"{key}.drives: its factors must not all be 0")
        first = int(self.mixing[row].nonzero()[0][0])
        factor = self.mixing[row, first]
        values: Any = settings["values"] if "values" in settings else np.sort(self._levels(first) / factor)
        unit = settings.get("unit", self._unit(first) if abs(factor) == 1 else "")
        actuator = Actuator(name, values, unit)
        if self._model.actuator_ctrllimited[first]:
            low, high = np.sort(self._model.actuator_ctrlrange[first] / factor)
            require(
                low - 1e-6 * (high - low) <= min(values) and max(values) <= high + 1e-6 * (high - low),
                f"{key}: the motor takes values from {low:g} to {high:g}, and would clip the others",
            )
        return (
            Actuator(name, values, unit, safe=self._rest(first) / factor) if self._rest(first) else actuator
        )

    def _levels(self, motor: int) -> np.ndarray:
        model, ends = self._model, control_range(self._model, motor)
        if ends is None:
            each = (
                f"{one}: {'[-1, 0, 1]' if control_range(model, k) is None else 'null'}"
                for one, k in self._motors.items()
            )
            raise MempiError(
                f"the actuator {model.actuator(motor).name!r} has no ctrlrange; give it one, or list what it "
                f"may be told, as in 'env.commands={{{', '.join(each)}}}'"
            )
        if _is_servo(model, motor):
            levels, centre = np.linspace(ends[0], ends[1], len(_SHARES)), self._rest(motor)
            if (joint := _joint_of(model, motor)) is not None and model.joint(joint).name in self._targets:
                centre = np.clip(
                    self._targets[model.joint(joint).name] * model.actuator_gear[motor, 0], *ends
                )
            if ends[0] < centre < ends[1]:
                levels = centre + _SHARES * np.where(_SHARES < 0, centre - ends[0], ends[1] - centre)
        elif ends[0] < 0 < ends[1]:
            levels = abs(_SHARES) * np.where(_SHARES < 0, *ends)
        else:
            levels = np.linspace(ends[0], ends[1], len(_SHARES))
        return np.unique([float(f"{level:.7g}") for level in levels])

    def _rest(self, motor: int) -> float:
        """0, or the control with which a servo holds the file's pose."""
        model = self._model
        rest = model.actuator_length0[motor] if _is_servo(model, motor) else 0.0
        return float(
            np.clip(rest, *model.actuator_ctrlrange[motor]) if model.actuator_ctrllimited[motor] else rest
        )

    def _unit(self, motor: int) -> str:
        model, joint = self._model, _joint_of(self._model, motor)
        if joint is None or model.actuator_gear[motor, 0] != 1:
            return ""
        if _is_servo(model, motor):
            return "rad" if geometry.is_hinge(model, joint) else "m"
        is_effort = model.actuator_gainprm[motor, 0] == 1 and not model.actuator_biasprm[motor].any()
        return ("N m" if geometry.is_hinge(model, joint) else "N") * bool(is_effort)
