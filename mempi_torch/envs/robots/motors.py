"""What each actuator does, found by trial: MuJoCo's types keep different things in the same parameters."""

from copy import copy
from typing import NamedTuple

import mujoco
import numpy as np
import torch
from torch import Tensor

from mempi_torch.envs.robots import geometry
from mempi_torch.runtime.constant import Constant

Gain, Input = mujoco.mjtGain, mujoco.mjtCtrlInput
_NUDGE = 2.0**-20


class Response(NamedTuple):
    """Once its own state has settled: force = gain · control - stiffness · length - damping · speed + bias.

    The length is that of MuJoCo's transmission, such as a joint's position times the gear.
    """

    gain: float
    stiffness: float
    damping: float
    bias: float

    @property
    def is_servo(self) -> bool:
        """Whether its control is a position."""
        return self.gain != 0 and self.stiffness > 0

    def holding(self, length: np.ndarray | float) -> np.ndarray:
        """The control with which a servo rests at this length."""
        return np.asarray(length * (self.stiffness / self.gain) - self.bias / self.gain)


class Motors:
    """responses: one for each actuator."""

    def __init__(self, model: mujoco.MjModel) -> None:
        count, (bias, jacobian) = model.nu, _linearised(model)
        # The rows are forces and then rates of act. The columns are controls, lengths, speeds and then act.
        outer, inner = jacobian[:, : 3 * count], jacobian[:, 3 * count :]
        # An integrator never settles, and the pseudo-inverse leaves it at 0.
        settled = outer[:count] - inner[:count] @ np.linalg.pinv(inner[count:]) @ outer[count:]
        gains, by_length, by_speed = (np.diag(part) for part in np.split(settled, 3, axis=1))
        self.responses = [
            Response(*(float(f"{value:.9g}") for value in values))
            for values in zip(gains, -by_length, -by_speed, bias[:count], strict=True)
        ]
        owners = np.repeat(np.arange(count), model.actuator_actnum)
        # Act and then the controls that hold the robot still, as lengths @ slopes + offsets.
        slopes = np.zeros((count, model.na + count))
        offsets = np.concatenate([geometry.at_home(model).act, np.zeros(count)])
        for motor, response in enumerate(self.responses):
            if response.is_servo:
                offsets[model.na + motor] = response.holding(0)
                slopes[motor, model.na + motor] = response.stiffness / response.gain
            if response.stiffness > 0 and len(slots := np.flatnonzero(owners == motor)):
                rows = [motor, *(count + slots)]  # there must be no force, and no change of state
                at_0, at_1 = (
                    np.linalg.lstsq(
                        inner[rows][:, slots],
                        -bias[rows]
                        - outer[rows, count + motor] * length
                        - outer[rows, motor] * (response.holding(length) if response.is_servo else 0),
                        rcond=None,
                    )[0]
                    for length in (0, 1)
                )
                slopes[motor, slots], offsets[slots] = at_1 - at_0, at_0
        self._slopes, self._offsets, self._states = Constant(slopes), Constant(offsets), model.na
        self._is_servo = Constant([response.is_servo for response in self.responses])

    def holding(self, lengths: Tensor, controls: Tensor) -> tuple[Tensor, Tensor]:
        """(act, controls) with which the servos rest at lengths [B, actuators]. The other controls stay."""
        held = torch.addmm(self._offsets.like(lengths), lengths, self._slopes.like(lengths))
        return held[:, : self._states], torch.where(
            self._is_servo.like(held), held[:, self._states :], controls
        )


def legacy_responses(model: mujoco.MjModel) -> list[Response]:
    """As a stored run has them: every actuator is taken as affine, and a servo's control as its length."""
    responses = []
    for motor in map(model.actuator, range(model.nu)):
        gain, integrates = float(motor.gainprm[0]), motor.dyntype[0] == int(mujoco.mjtDyn.mjDYN_INTEGRATOR)
        is_servo = gain != 0 and motor.biasprm[1] == -gain and not integrates
        responses.append(
            Response(abs(gain), abs(gain), 0, 0)
            if is_servo
            else Response(gain, 0, float(motor.biasprm.any()), 0)
        )
    return responses


def _linearised(model: mujoco.MjModel) -> tuple[np.ndarray, np.ndarray]:
    """The forces and the rates of act where all inputs are 0, and their Jacobian there. No limit applies."""
    model = copy(model)
    model.actuator_ctrllimited, model.actuator_forcelimited, model.tendon_actfrclimited = 0, 0, 0
    model.actuator_actearly = model.actuator_actlimited = 0
    model.actuator_biasprm[model.actuator_gaintype == int(Gain.mjGAIN_DCMOTOR), 0] = (
        0  # cogging is no feedback
    )
    data = mujoco.MjData(model)
    inputs = data.ctrl, data.actuator_length, data.actuator_velocity, data.act

    def outputs() -> np.ndarray:
        mujoco.mj_fwdActuation(model, data)
        # A muscle is far from linear, and is no servo.
        forces = data.actuator_force * (model.actuator_gaintype != int(Gain.mjGAIN_MUSCLE))
        return np.concatenate([forces, data.act_dot])

    bias, columns = outputs(), []
    for array in inputs:
        for index in range(len(array)):
            array[index] = _NUDGE
            columns.append((outputs() - bias) / _NUDGE)
            array[index] = 0
    return bias, np.transpose(columns)
