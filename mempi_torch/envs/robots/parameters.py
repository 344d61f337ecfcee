"""The physical parameters of a model by name, such as `pole.mass`, and where MuJoCo keeps each."""

from typing import NamedTuple

import mujoco
import numpy as np

from mempi_torch.envs.robots import geometry

OF_BODIES = ("mass", "inertia", "com_x", "com_y", "com_z")
_OF_JOINTS = ("damping", "frictionloss", "armature")


class Entry(NamedTuple):
    """The flat places `indices` of a field of the model hold the parameter's value times `factors`."""

    field: str
    indices: np.ndarray
    factors: np.ndarray


class Parameter(NamedTuple):
    """least: no value below it is physical. is_inertial: MuJoCo derives further constants from it."""

    nominal: float
    entries: list[Entry]
    least: float = 0.0
    is_inertial: bool = False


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
    for body in np.flatnonzero(geometry.moving(model) & (model.body_mass > 0)):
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
    weighing = [_entry("body_mass", [body]), _entry("body_inertia", three, moments / mass)]
    found = {
        f"{name}.mass": Parameter(mass, weighing, 1e-12, True),
        f"{name}.inertia": Parameter(
            largest, [_entry("body_inertia", three, moments / largest)], 1e-15, True
        ),
    }
    for axis, index, value in zip("xyz", three, model.body_ipos[body], strict=True):
        found[f"{name}.com_{axis}"] = Parameter(value, [_entry("body_ipos", [index])], -np.inf, True)
    return found


def _of_motor(model: mujoco.MjModel, motor: int) -> dict[str, Parameter]:
    name, gears, gain = (
        model.actuator(motor).name,
        model.actuator_gear[motor],
        model.actuator_gainprm[motor, 0],
    )
    gear, width = gears[abs(gears).argmax()] or 1.0, model.actuator_biasprm.shape[1]
    gearing = [_entry("actuator_gear", 6 * motor + np.arange(6), gears / gear)]
    gaining = [_entry("actuator_gainprm", [model.actuator_gainprm.shape[1] * motor])]
    # A servo's gain is also in its feedback, of the position or else of the speed.
    for term in [term for term in (1, 2) if gain and model.actuator_biasprm[motor, term] == -gain][:1]:
        gaining.append(_entry("actuator_biasprm", [width * motor + term], -1.0))
    return {
        f"{name}.gear": Parameter(gear, gearing, -np.inf, True),
        f"{name}.gain": Parameter(gain, gaining, -np.inf),
    }
