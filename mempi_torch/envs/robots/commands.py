"""The motors of a robot, and the commands that a table may give them."""

from collections.abc import Mapping
from typing import Any

import mujoco
import numpy as np

from mempi_torch.envs.robots import geometry
from mempi_torch.envs.robots.limits import looks_like_degrees
from mempi_torch.envs.robots.motors import Gain, Input, Motors, Response, legacy_responses
from mempi_torch.envs.robots.mounting import ON_JOINTS
from mempi_torch.envs.robots.robot_file import RobotFile
from mempi_torch.envs.robots.settings import by_name, listed, number, positive, require_among, unused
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


def keep_first_inputs(file: RobotFile) -> None:
    """A <pid> takes a position and a speed by default. MuJoCo holds an input that is left out at 0."""
    default = int(Input.mjINPUT_POS) | int(Input.mjINPUT_VEL)
    for motor in file.spec.actuators:
        inputs = motor.ctrlspec or default * (motor.gaintype == Gain.mjGAIN_PID)
        if motor.gaintype in (Gain.mjGAIN_PID, Gain.mjGAIN_DCMOTOR) and inputs.bit_count() > 1:
            motor.ctrlspec = inputs & -inputs
            file.notes.assumptions.append(
                f"{motor.name} is commanded by its first input, and the others are 0"
            )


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


def control_range(model: mujoco.MjModel, motor: int, response: Response) -> np.ndarray | None:
    """Its ctrlrange, or else what the limits of its joint or of its force allow."""
    if model.actuator_ctrllimited[motor]:
        return model.actuator_ctrlrange[motor]
    if response.is_servo:
        return _joint_range(model, motor, response)
    # A velocity servo is still of use beyond the speed at which it would stall.
    return (
        None if response.damping and not _takes_volts(model, motor) else _force_range(model, motor, response)
    )


def _joint_range(model: mujoco.MjModel, motor: int, servo: Response) -> np.ndarray | None:
    """The controls that send a servo to the limits of its joint, or half a turn either way."""
    joint = _joint_of(model, motor)
    if joint is None or not (model.jnt_limited[joint] or geometry.is_hinge(model, joint)):
        return None
    ends = model.jnt_range[joint] if model.jnt_limited[joint] else np.array([-np.pi, np.pi])
    return np.sort(servo.holding(model.actuator_gear[motor, 0] * ends))


def _force_range(model: mujoco.MjModel, motor: int, response: Response) -> np.ndarray | None:
    """The controls at which a motor at rest meets the tightest limit on its force."""
    joint, gear, target = (
        _joint_of(model, motor),
        model.actuator_gear[motor, 0],
        model.actuator_trnid[motor, 0],
    )
    limits = [model.actuator_forcerange[motor]] if model.actuator_forcelimited[motor] else []
    if gear and joint is not None and model.jnt_actfrclimited[joint]:
        limits.append(model.jnt_actfrcrange[joint] / gear)
    if (
        model.actuator_trntype[motor] == int(mujoco.mjtTrn.mjTRN_TENDON)
        and model.tendon_actfrclimited[target]
    ):
        limits.append(model.tendon_actfrcrange[target])
    if not limits or not response.gain:
        return None
    return _overlap(*(np.sort((limit - response.bias) / response.gain) for limit in limits))


def _overlap(*ranges: np.ndarray) -> np.ndarray:
    lows, highs = np.transpose(ranges)
    return np.array([lows.max(), highs.min()])


def _takes_volts(model: mujoco.MjModel, motor: int) -> bool:
    is_dc = model.actuator_gaintype[motor] == int(Gain.mjGAIN_DCMOTOR)
    return bool(is_dc and model.actuator_ctrlspec[motor] == int(Input.mjINPUT_VOLTAGE))


def _joint_of(model: mujoco.MjModel, motor: int) -> int | None:
    joint = int(model.actuator_trnid[motor, 0])
    on_scalar = model.actuator_trntype[motor] in ON_JOINTS and joint in geometry.scalar_joints(model).values()
    return joint if on_scalar else None


def _home_lengths(model: mujoco.MjModel) -> np.ndarray:
    data = geometry.at_home(model)
    for stage in (mujoco.mj_comPos, mujoco.mj_tendon, mujoco.mj_transmission):
        stage(model, data)
    return data.actuator_length.copy()


class Commands:
    """MuJoCo's controls are `commands @ mixing + idle`.

    mixing: [commands, controls]. idle: [controls], for those that no command drives.
    safe: [controls], what they are before the first step.
    targets: the goal's positions by joint. A position servo can be sent exactly there.
    """

    def __init__(
        self,
        file: RobotFile,
        model: mujoco.MjModel,
        motors: Motors,
        given: object,
        targets: Mapping[str, float],
    ) -> None:
        self._file, self._model, self._targets = file, model, targets
        self._responses = legacy_responses(model) if file.legacy else motors.responses
        self._lengths = _home_lengths(model)
        self._motors = {model.actuator(k).name: k for k in range(model.nu)}
        entries = by_name(given, "env.commands", "{motor: [-1, 0, 1]}", may_list=True)
        entries = entries or dict.fromkeys(self._motors)
        self.mixing = np.zeros((len(entries), model.nu))
        self.actuators = [self._actuator(row, *entry) for row, entry in enumerate(entries.items())]
        self.idle = np.array([self._rest(k) for k in range(model.nu)]) * ~self.mixing.any(0)
        self.safe = np.array([actuator.safe for actuator in self.actuators]) @ self.mixing + self.idle
        self._note_powerless(motors.responses)

    def _actuator(self, row: int, name: str, entry: Any) -> Actuator:
        key = f"env.commands.{name}"
        settings = {"values": entry} if isinstance(entry, list | tuple) else entry
        settings = entry_settings(settings, key, ("values", "drives", "unit"))
        drives = by_name(settings.get("drives"), f"{key}.drives", "{left: 1, right: -1}") or {name: 1}
        for motor, factor in drives.items():
            motor = motor if motor in self._motors else motor.removesuffix("_command")  # as it is printed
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
        if (useful := self._unsaturated(first)) is not None:
            sent = np.array(actuator.values) * factor
            if len(np.unique(sent.clip(*useful).round(12))) < len(sent):
                self._file.notes.doubts.append(
                    f"{key}: the force limit makes values alike below {useful[0]:g}, and above {useful[1]:g}"
                )
        has_own_rest = self._rest(first) or (self._responses[first].is_servo and not self._file.legacy)
        return Actuator(name, values, unit, safe=self._rest(first) / factor) if has_own_rest else actuator

    def _ends(self, motor: int) -> np.ndarray:
        """The range of the default commands."""
        model, notes, response = self._model, self._file.notes, self._responses[motor]
        name, ends = model.actuator(motor).name, control_range(model, motor, response)
        if ends is None:
            each = (
                f"{one}: {'[-1, 0, 1]' if control_range(model, k, self._responses[k]) is None else 'null'}"
                for one, k in self._motors.items()
            )
            raise MempiError(
                f"the actuator {model.actuator(motor).name!r} has no ctrlrange; give it one, or list what it "
                f"may be told, as in 'env.commands={{{', '.join(each)}}}'"
            )
        if self._file.legacy:  # where a motor's own force limit hid its joint's
            by_force = model.actuator_forcelimited[motor] and not (
                model.actuator_ctrllimited[motor] or response.is_servo
            )
            return np.sort(model.actuator_forcerange[motor] / response.gain) if by_force else ends
        useful = self._unsaturated(motor)
        useful = ends if useful is None else _overlap(ends, useful)
        if 0 < useful[1] - useful[0] < 0.999 * (ends[1] - ends[0]):
            ends = useful
            notes.assumptions.append(
                f"{name} is told {ends[0]:g} to {ends[1]:g}, beyond which its force is limited"
            )
        elif self._unit(motor) == "rad" and looks_like_degrees(*ends):
            notes.doubts.append(
                f"the ctrlrange of {name}, {ends[0]:g} to {ends[1]:g}, is in rad but looks like degrees; its "
                "commands are converted, and env.commands replaces them"
            )
            ends = np.radians(ends)
        elif _takes_volts(model, motor) and not model.actuator_ctrllimited[motor]:
            notes.assumptions.append(f"{name} has no ctrlrange; {ends[1]:g} V give its most torque at rest")
        return ends

    def _unsaturated(self, motor: int) -> np.ndarray | None:
        """The controls beyond which the force is the same, whatever the robot's position and speed."""
        response = self._responses[motor]
        return None if response.stiffness or response.damping else _force_range(self._model, motor, response)

    def _levels(self, motor: int) -> np.ndarray:
        model, ends, response = self._model, self._ends(motor), self._responses[motor]
        if response.is_servo:
            levels, centre = np.linspace(ends[0], ends[1], len(_SHARES)), self._rest(motor)
            if (joint := _joint_of(model, motor)) is not None and model.joint(joint).name in self._targets:
                length = self._targets[model.joint(joint).name] * model.actuator_gear[motor, 0]
                centre = np.clip(response.holding(length), *ends)
            if ends[0] < centre < ends[1]:
                levels = centre + _SHARES * np.where(_SHARES < 0, centre - ends[0], ends[1] - centre)
        elif ends[0] < 0 < ends[1]:
            levels = abs(_SHARES) * np.where(_SHARES < 0, *ends)
        else:
            levels = np.linspace(ends[0], ends[1], len(_SHARES))
        return np.unique([float(f"{level:.7g}") for level in levels])

    def _rest(self, motor: int) -> float:
        """0, or the control with which a servo holds the pose in which episodes begin."""
        model, response = self._model, self._responses[motor]
        rest = response.holding(self._lengths[motor]) if response.is_servo else 0.0
        return float(
            np.clip(rest, *model.actuator_ctrlrange[motor]) if model.actuator_ctrllimited[motor] else rest
        )

    def _unit(self, motor: int) -> str:
        model, joint, response = self._model, _joint_of(self._model, motor), self._responses[motor]
        if _takes_volts(model, motor) and not self._file.legacy:
            return "V"
        if joint is None or model.actuator_gear[motor, 0] != 1 or response.bias:
            return ""
        if response.is_servo:
            return ("rad" if geometry.is_hinge(model, joint) else "m") * (response.stiffness == response.gain)
        return ("N m" if geometry.is_hinge(model, joint) else "N") * (response == (1, 0, 0, 0))

    def _note_powerless(self, responses: list[Response]) -> None:
        model, driven = self._model, np.flatnonzero(self.mixing.any(0))
        # At rest, a muscle, a damper or an integrator shows no gain in the trial.
        unseen = np.isin(model.actuator_gaintype, [int(Gain.mjGAIN_MUSCLE), int(Gain.mjGAIN_AFFINE)])
        unseen |= model.actuator_dyntype == int(mujoco.mjtDyn.mjDYN_INTEGRATOR)
        acts = np.where(unseen, model.actuator_gainprm.any(1), [one.gain != 0 for one in responses])
        powerless = [model.actuator(k).name for k in driven if not (acts[k] and model.actuator_gear[k].any())]
        if powerless:
            notes = self._file.notes
            (notes.doubts if len(powerless) < len(driven) else notes.contradictions).append(
                f"a motor whose gear or gain is 0 does nothing: {listed(powerless)}"
            )
