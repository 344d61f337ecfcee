"""The physical parameters of a model by name, such as `pole.mass`, and where MuJoCo keeps each."""

from typing import NamedTuple

import mujoco
import numpy as np

from mempi_torch.envs.robots import geometry
from mempi_torch.envs.robots.motors import Gain, Input

OF_BODIES = ("mass", "inertia", "com_x", "com_y", "com_z")
_OF_JOINTS = ("damping", "frictionloss", "armature")


class Entry(NamedTuple):
    """The flat places `indices` of a field of the model hold the parameter's value times `factors`."""

    field: str
    indices: np.ndarray
    factors: np.ndarray


class Parameter(NamedTuple):
    """least: no value below it is physical. is_inertial: MuJoCo derives further constants from it.

    floor: a value between `least` and this is raised to it, so that a range of masses may start at 0.
    """

    nominal: float
    entries: list[Entry]
    least: float = 0.0
    is_inertial: bool = False
    floor: float = -np.inf


def field_of(model: mujoco.MjModel, name: str) -> np.ndarray:
    return np.asarray(getattr(model.opt, name[4:]) if name.startswith("opt.") else getattr(model, name))


def parameters_of(model: mujoco.MjModel) -> dict[str, Parameter]:
    """In the order in which they are applied: an inertia that is set replaces the one that the mass gave."""
    down = model.opt.gravity if model.opt.gravity.any() else np.array([0.0, 0.0, -1.0])
    found = {
        "gravity": Parameter(
            float(np.linalg.norm(model.opt.gravity)),
            [_entry("opt.gravity", range(3), down / np.linalg.norm(down))],
        )
    }
    if (solid := np.flatnonzero(geometry.colliding(model))).size:
        pairs = 5 * np.arange(model.npair)
        entries = [_entry("geom_friction", 3 * solid), _entry("pair_friction", [*pairs, *(pairs + 1)])]
        nominal = model.pair_friction[0, 0] if model.npair else model.geom_friction[solid, 0].max()
        found["friction"] = Parameter(float(nominal), entries[: 1 + bool(model.npair)])
    for geom in solid:
        if name := model.geom(geom).name:
            found[f"{name}.friction"] = Parameter(
                model.geom_friction[geom, 0], [_entry("geom_friction", [3 * geom])]
            )
    for body in np.flatnonzero(geometry.moving(model)):
        found |= _of_body(model, int(body))
    for name, joint in geometry.scalar_joints(model).items():
        dof = model.jnt_dofadr[joint]
        for kind in _OF_JOINTS:
            nominal, entry = field_of(model, f"dof_{kind}")[dof], _entry(f"dof_{kind}", [dof])
            found[f"{name}.{kind}"] = Parameter(nominal, [entry], is_inertial=kind == "armature")
        found[f"{name}.stiffness"] = Parameter(model.jnt_stiffness[joint], [_entry("jnt_stiffness", [joint])])
    for motor in range(model.nu):
        found |= _of_motor(model, motor)
    return found


def _entry(field: str, indices: object, factors: object = 1.0) -> Entry:
    places = np.array(indices, int)
    return Entry(field, places, np.array(factors, float) * np.ones(len(places)))


def _of_body(model: mujoco.MjModel, body: int) -> dict[str, Parameter]:
    name, mass, moments = model.body(body).name, model.body_mass[body], model.body_inertia[body]
    three, largest = 3 * body + np.arange(3), max(moments.max(), 1e-15)
    if (
        not mass
    ):  # it becomes a point mass; MuJoCo gives a body without inertia its parent's offset as its centre
        centred = [_entry("body_ipos", three, 0)] * bool(
            (model.body_ipos[body] == model.body_pos[body]).all()
        )
        return {f"{name}.mass": Parameter(0.0, [_entry("body_mass", [body]), *centred], is_inertial=True)}
    weighing = [_entry("body_mass", [body]), _entry("body_inertia", three, moments / mass)]
    shape = moments / largest if moments.any() else 1
    found = {
        f"{name}.mass": Parameter(mass, weighing, 0, True, 1e-6 * mass),
        f"{name}.inertia": Parameter(largest, [_entry("body_inertia", three, shape)], 0, True, 1e-15),
    }
    for axis, index, value in zip("xyz", three, model.body_ipos[body], strict=True):
        found[f"{name}.com_{axis}"] = Parameter(value, [_entry("body_ipos", [index])], -np.inf, True)
    return found


def _of_motor(model: mujoco.MjModel, motor: int) -> dict[str, Parameter]:
    name, gears = model.actuator(motor).name, model.actuator_gear[motor]
    gear = gears[abs(gears).argmax()]
    gearing = [_entry("actuator_gear", 6 * motor + np.arange(6), gears / gear if gear else np.eye(6)[0])]
    found = {f"{name}.gear": Parameter(gear, gearing, -np.inf, True)}

    def stored(field: str, index: int, sign: int = 1, least: float = -np.inf) -> Parameter:
        values = field_of(model, field)
        return Parameter(
            sign * values[motor, index], [_entry(field, [values.shape[1] * motor + index], sign)], least
        )

    kind, inputs = Gain(model.actuator_gaintype[motor]), model.actuator_ctrlspec[motor]
    position, speed = inputs & int(Input.mjINPUT_POS), inputs & int(Input.mjINPUT_VEL)
    gains, biases = model.actuator_gainprm[motor], model.actuator_biasprm[motor]
    if kind == Gain.mjGAIN_PID:  # kp, or else kv
        gain = stored("actuator_biasprm", 1 if position else 2, -1)
    elif kind == Gain.mjGAIN_DCMOTOR:  # its controller's kp or kd, or else the motor constant
        gain = stored("actuator_gainprm", 4 if position else 6 if speed else 1, least=0)
        found[f"{name}.resistance"] = stored("actuator_gainprm", 0, least=0)._replace(floor=1e-6 * gains[0])
    elif kind == Gain.mjGAIN_MUSCLE:  # its force, or the scale from which that is worked out
        gain = stored("actuator_gainprm", 2 if gains[2] >= 0 else 3, least=0)
    elif not gains[0] and gains[2]:  # a damper's kv
        gain = stored("actuator_gainprm", 2, -1)
    else:
        gain = stored("actuator_gainprm", 0)
        # A servo's gain is also in its feedback, of the position or else of the speed.
        terms = [0, 1] if biases[1] < 0 else [2] if biases[2] == -gains[0] else []
        if terms and gains[0]:
            gain.entries.append(
                _entry("actuator_biasprm", len(biases) * motor + np.array(terms), biases[terms] / gains[0])
            )
    return found | {f"{name}.gain": gain}
