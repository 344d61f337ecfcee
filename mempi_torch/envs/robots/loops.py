"""Starts for a mechanism whose joints are tied together: by a closed loop, by gears, or by a mimic joint."""

from collections.abc import Callable, Iterable
from copy import copy
from functools import cached_property

import mujoco
import numpy as np
import torch
from torch import Tensor

from mempi_torch.envs.robots import geometry
from mempi_torch.envs.robots.coordinates import Coordinate, Spans
from mempi_torch.envs.robots.mounting import ON_JOINTS
from mempi_torch.envs.robots.notes import Notes
from mempi_torch.envs.robots.starts import Starts
from mempi_torch.runtime.constant import Constant
from mempi_torch.runtime.devices import generator_for
from mempi_torch.runtime.notices import without_mujoco_warnings

_POOL = 512  # starts of each kind
_STRIDE, _STRIDES, _CLOSINGS = (
    0.25,
    24,
    5,
)  # rad, in one stride; the most strides; the Newton steps after them
_CLOSED, _REACHED = 5e-4, 0.01  # m or rad
_TIES = [int(getattr(mujoco.mjtEq, f"mjEQ_{kind}")) for kind in ("CONNECT", "WELD", "JOINT", "TENDON")]


def has_loops(model: mujoco.MjModel) -> bool:
    is_off = model.opt.disableflags & int(
        mujoco.mjtDisableBit.mjDSBL_EQUALITY | mujoco.mjtDisableBit.mjDSBL_CONSTRAINT
    )
    return not is_off and bool((np.isin(model.eq_type, _TIES) & model.eq_active0).any())


class ClosedStarts:
    """Those of `starts`, each moved to the nearest motion that the model's equality constraints allow.

    That needs the CPU, so a pool of each kind is made once, and episodes draw from it on their own device.
    """

    def __init__(
        self, model: mujoco.MjModel, starts: Starts, given: Spans, goal: Iterable[Coordinate], notes: Notes
    ) -> None:
        self._starts, self._given, self._goal = starts, list(given), list(goal)
        self._model = model = copy(model)
        bit = mujoco.mjtDisableBit
        model.opt.disableflags |= (
            int(bit.mjDSBL_CONTACT) | int(bit.mjDSBL_LIMIT) | int(bit.mjDSBL_FRICTIONLOSS)
        )
        model.opt.jacobian = mujoco.mjtJacobian.mjJAC_DENSE
        self._data, self._home = mujoco.MjData(model), geometry.at_home(model).qpos.copy()
        pool, closed = self._pool(starts.usual, self._given, self._goal)
        if not closed.any():
            notes.doubts.append(
                "the file's equality constraints cannot all be met, so episodes begin with a jolt"
            )
        usable = closed if closed.any() else ~closed
        for one, (low, high) in given.items():
            if one.kind == "position":
                values = pool[:, model.jnt_qposadr[one.joint]]
                if (within := usable & (abs(values - values.clip(low, high)) < _REACHED)).any():
                    usable = within
                else:
                    notes.contradictions.append(
                        f"env.start.{one.name} is out of reach, as that joint is tied to others"
                    )
        self._usual = Constant(pool[usable])

    def __deepcopy__(self, _: object) -> "ClosedStarts":
        return self

    def usual(self, episodes: int, generator: torch.Generator) -> Tensor:
        return _drawn(self._usual, episodes, generator)

    def exploring(self, episodes: int, generator: torch.Generator) -> Tensor:
        return _drawn(self._exploring, episodes, generator)

    @cached_property
    def _exploring(self) -> Constant:
        pool, closed = self._pool(self._starts.exploring, self._goal, self._given)
        return Constant(pool[closed]) if closed.any() else self._usual

    def _pool(
        self,
        draw: Callable[[int, torch.Generator], Tensor],
        first: list[Coordinate],
        second: list[Coordinate],
    ) -> tuple[np.ndarray, np.ndarray]:
        """The motions, and which of them are closed. first, second: what should stay as it was drawn.

        Each walks from the file's pose to the one drawn, since a jump could assemble a linkage the wrong way.
        """
        model, weights = self._model, self._weights(first, second)
        motions = draw(_POOL, generator_for("cpu", "closed loops")).double().numpy()
        poses, speeds = np.tile(self._home, (_POOL, 1)), motions[:, model.nq : model.nq + model.nv]
        limited = [joint for joint in geometry.scalar_joints(model).values() if model.jnt_limited[joint]]
        columns, ways = model.jnt_qposadr[limited], np.zeros_like(speeds)
        # Gears can be assembled in only one way, and so need no short strides.
        is_linkage = np.isin(model.eq_type, _TIES[:2]).any()
        hinges = is_linkage & (model.jnt_type[model.dof_jntid] == int(geometry.Joint.mjJNT_HINGE))
        walking, closings = True, 0
        for stride in range(_STRIDES + _CLOSINGS):
            gaps, jacobians = self._constraints(poses)
            # A planar loop has redundant rows, which rounding in a file leaves only nearly so.
            inverses = np.linalg.pinv(jacobians, 1e-4)
            free = np.eye(model.nv) - inverses @ jacobians
            steps = -(inverses @ gaps[..., None])[..., 0]
            if walking:
                for way, pose, motion in zip(ways, poses, motions, strict=True):
                    mujoco.mj_differentiatePos(model, way, 1, pose, motion[: model.nq])
                steps += _nearest(ways - steps, free, weights)
            elif (closings := closings + 1) == _CLOSINGS:
                break
            walking = walking and stride + 1 < _STRIDES and abs(steps).max() > _CLOSED
            steps /= np.maximum(1, abs(steps * hinges).max(1, keepdims=True) / _STRIDE)
            for pose, step in zip(poses, steps, strict=True):
                mujoco.mj_integratePos(model, pose, step, 1)
            poses[:, columns] = poses[:, columns].clip(*model.jnt_range[limited].T)
        motions[:, : model.nq], speeds[:] = poses, _nearest(speeds, free, weights)
        return motions, abs(gaps).max(1) < _CLOSED

    def _weights(self, first: list[Coordinate], second: list[Coordinate]) -> np.ndarray:
        """[degrees of freedom]: how much each resists being moved from the value that was drawn."""
        model, weights = self._model, np.ones(self._model.njnt)
        weights[model.eq_obj1id[model.eq_type == int(mujoco.mjtEq.mjEQ_JOINT)]] = 1e-3  # it follows another
        weights[model.actuator_trnid[np.isin(model.actuator_trntype, ON_JOINTS), 0]] = 1e2
        for coordinates, weight in ((second, 1e4), (first, 1e7)):
            weights[[one.joint for one in coordinates if one.joint is not None]] = weight
        weights[geometry.free_joints(model)] = 1e7
        return weights[model.dof_jntid]

    def _constraints(self, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gaps [N, rows] and their Jacobians [N, rows, degrees of freedom]."""
        model, data, ties = self._model, self._data, np.isin(self._model.eq_type, _TIES)
        gaps, jacobians = (
            np.zeros((len(poses), 6 * model.neq)),
            np.zeros((len(poses), 6 * model.neq, model.nv)),
        )
        with without_mujoco_warnings():
            for data.qpos, gap, jacobian in zip(poses, gaps, jacobians, strict=True):
                mujoco.mj_fwdPosition(model, data)
                rows = np.flatnonzero(ties[data.efc_id[: data.ne]])
                gap[: len(rows)], jacobian[: len(rows)] = (
                    data.efc_pos[rows],
                    data.efc_J.reshape(-1, model.nv)[rows],
                )
        return gaps, jacobians


def _nearest(wanted: np.ndarray, free: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted least-squares fit to wanted [N, D], within the range of the projections free [N, D, D]."""
    weighed = free * weights
    normal = weighed @ free + np.eye(len(weights)) - free
    return np.linalg.solve(normal, weighed @ wanted[..., None])[..., 0]


def _drawn(pool: Constant, episodes: int, generator: torch.Generator) -> Tensor:
    rows = torch.randint(len(pool.values), (episodes,), generator=generator, device=generator.device)
    return pool.like(torch.empty(0, device=generator.device))[rows]
