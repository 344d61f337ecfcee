"""A free body's place and heading, which a controller would lean on if training never varied them."""

from math import tau

import mujoco
import numpy as np

from mempi_torch.envs.robots import geometry
from mempi_torch.envs.robots.coordinates import LEVEL, Coordinate, Spans, coordinate
from mempi_torch.envs.robots.notes import Notes
from mempi_torch.envs.robots.readings import Readings
from mempi_torch.envs.robots.settings import listed
from mempi_torch.envs.robots.snapshot import Names
from mempi_torch.runtime.notices import without_mujoco_warnings

_FAR = 10  # m, either way
_TURNS = tau  # rad, either way: a quaternion takes two turns to show both of its signs


def further_starts(
    names: Names, readings: Readings, starts: Spans, task: list[Coordinate] | None, notes: Notes
) -> Spans:
    """Ranges for those that a sensor tells and that the task does not depend on.

    task: all that it names. None for a task in Python, which may depend on anything, and so gets a warning.
    """
    model, free = names.model, geometry.free_joints(names.model)
    if len(free) != 1 or not _is_alone(model, model.jnt_bodyid[free[0]]):
        return {}
    body, named = model.body(model.jnt_bodyid[free[0]]).name, {one.kind for one in task or ()}
    varied = {}
    for kind in sorted(set(LEVEL) - named - {one.kind for one in starts}):
        if told := _changed_by(kind, model, free[0], readings):
            one, reach = (
                coordinate(names, f"{body}.{kind}", "env.start"),
                _TURNS if kind == "heading" else _FAR,
            )
            if task is None or (kind == "heading" and named & {"x", "y"}):
                notes.doubts.append(
                    f"{listed(told)} would read otherwise at another {one.name}, but every episode begins at "
                    f"the same one; vary it, as in 'env.start={{{one.name}: [{-reach:.3g}, {reach:.3g}]}}', "
                    "or give there the one value that it will have"
                )
            else:
                varied[one] = (one.rest - reach, one.rest + reach)
                notes.assumptions.append(
                    f"episodes begin at any {one.name} within {reach:.3g} {one.unit}, so that the controller "
                    f"cannot lean on it through {listed(told)}; env.start replaces this"
                )
    return varied


def _is_alone(model: mujoco.MjModel, body: int) -> bool:
    """Whether there is only a floor besides. In a scene, the robot's place is a part of the task."""
    solid = geometry.colliding(model) & (model.geom_type != int(geometry.Geom.mjGEOM_PLANE))
    parts = np.concatenate([model.geom_bodyid[solid], model.site_bodyid, model.jnt_bodyid])
    return bool((model.body_rootid[parts] == body).all())


def _changed_by(kind: str, model: mujoco.MjModel, joint: int, readings: Readings) -> list[str]:
    """The readings that change when the moving robot, high in the air, is shifted or turned."""
    first, dof, seen = model.jnt_qposadr[joint], model.jnt_dofadr[joint], []
    for amount in (0.0, 1.0):
        data = geometry.at_home(model)
        data.qvel = 1 + np.arange(model.nv) / model.nv
        mujoco.mj_integratePos(model, data.qpos, data.qvel, 0.1)
        place, turn, velocity = (
            data.qpos[first : first + 3],
            data.qpos[first + 3 : first + 7],
            data.qvel[dof : dof + 3],
        )
        place[2] += 2 * geometry.robot_size(model)
        if kind == "heading":
            about_z = np.array([np.cos(amount / 2), 0, 0, np.sin(amount / 2)])
            mujoco.mju_mulQuat(turn, about_z, turn.copy())
            mujoco.mju_rotVecQuat(velocity, velocity.copy(), about_z)
        else:
            place[LEVEL.index(kind)] += amount
        with without_mujoco_warnings():
            mujoco.mj_forward(model, data)
        seen.append(np.concatenate([data.qpos, data.qvel, data.sensordata])[readings.columns.values])
    alike = np.isclose(seen[0], seen[1], rtol=1e-4, atol=1e-4)
    return [sensor.name for sensor, same in zip(readings.sensors, alike, strict=True) if not same]
