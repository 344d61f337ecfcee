"""Where episodes begin."""

from math import inf, isfinite, pi, tau

import numpy as np
import torch
from torch import Tensor

from mempi_torch.envs.robots import geometry
from mempi_torch.envs.robots.coordinates import LEVEL, OF_FRAMES, PLACES, Coordinate, Spans, coordinate
from mempi_torch.envs.robots.settings import by_name, span
from mempi_torch.envs.robots.snapshot import Names
from mempi_torch.envs.robots.task import Bounds, Goal, brisk_speeds
from mempi_torch.runtime.constant import Constant
from mempi_torch.runtime.errors import require

_ANGLE, _LENGTH, _TILT = 0.05, 0.02, 0.1  # how far from the file's pose: rad, of the robot's size, and rad
# A table that has met only one way to the goal cannot recover from another. So where the goal is far from the
# file's pose, joints start this many times farther from that pose.
_WIDER, _FAR = 4, 0.5  # and what counts as far, in the goal's scales
_SUNK = 5e-5  # m into the floor, so that rounding does not decide whether a robot starts in contact
_AT_GOAL = 0.4  # the share of exploring starts that begin near the goal


def given_starts(names: Names, given: object) -> Spans:
    spans = {}
    for name, value in by_name(given, "env.start", "{hinge: [-0.1, 0.1]}").items():
        one, (low, high) = coordinate(names, name, "env.start"), span(value, f"env.start.{name}")
        require(one.joint is not None, f"env.start.{name}: {one.part} is not a free body; name its joints")
        least, most = one.limits
        slack = 0.01 * (most - least)
        require(
            least - slack <= low and high <= most + slack,
            f"env.start.{name} reaches outside its limits of {least:g} to {most:g}",
        )
        spans[one] = (max(low, least), min(high, most))
    return spans


class Starts:
    """Draws a value for each hinge and slide, and for the place, tilt and heading of each free body."""

    def __init__(self, names: Names, given: Spans, goal: Goal, bounds: Bounds) -> None:
        model = names.model
        self._speed_columns = slice(model.nq, model.nq + model.nv)
        size, free = geometry.robot_size(model), geometry.free_joints(model)
        bodies = [model.body(model.jnt_bodyid[joint]).name for joint in free]
        labels = [*names.joints, *(f"{body}.{kind}" for body in bodies for kind in OF_FRAMES)]
        drawn = [coordinate(names, label, "env.start") for label in labels]
        drawn += [one for one in given if one.kind == "speed"]
        usual, wide, targets = zip(*(_spans(one, size, given, goal, bounds) for one in drawn), strict=True)
        self._usual, self._wide = Constant(np.transpose(usual)), Constant(np.transpose(wide))
        self._targets = Constant(np.array(targets, float))
        # A robot can be at its goal anywhere, and with any heading, unless the goal names them.
        aimed = {(one.joint, one.kind) for one in goal.targets}
        self._gathers = Constant([one.kind not in LEVEL or (one.joint, one.kind) in aimed for one in drawn])
        # Where the value of each joint goes, among the positions and speeds.
        self._scalars = Constant([k for k, one in enumerate(drawn) if one.kind not in OF_FRAMES])
        self._columns = Constant(
            [
                model.nq + model.jnt_dofadr[one.joint]
                if one.kind == "speed"
                else model.jnt_qposadr[one.joint]
                for one in drawn
                if one.kind not in OF_FRAMES
            ]
        )
        self._pose = Constant(np.concatenate([geometry.at_home(model).qpos, np.zeros(model.nv + model.na)]))
        # A light wheel would have to spin far too fast to carry its share of the energy.
        spinning = [geometry.is_hinge(model, joint) or joint in free for joint in model.dof_jntid]
        fastest = np.where(spinning, 3 * np.sqrt(9.81 / size), np.inf)
        self._speeds = Constant(np.minimum(brisk_speeds(model), fastest))
        self._free = [
            _FreeBody(names, joint, len(names.joints) + len(OF_FRAMES) * k) for k, joint in enumerate(free)
        ]

    def usual(self, episodes: int, generator: torch.Generator) -> Tensor:
        """[episodes, qpos + qvel + act]."""
        return self._motion(self._uniform(self._usual, episodes, generator), generator)

    def exploring(self, episodes: int, generator: torch.Generator) -> Tensor:
        """Anywhere in reach and at some speed, or at all distances from the goal, the nearer the slower."""
        values = self._uniform(self._wide, episodes, generator)
        kind, spread = torch.rand(2, episodes, 1, generator=generator, device=generator.device)
        spread = torch.where(kind < _AT_GOAL, 0.3 * spread.square(), 1)
        gathered = torch.lerp(self._targets.like(values), values, spread)
        motion = self._motion(torch.where(self._gathers.like(values), gathered, values), generator)
        draws = torch.randn(episodes, len(self._speeds.values), generator=generator, device=generator.device)
        pace = torch.where(kind < _AT_GOAL, 3 * spread, 2 * (1 - kind)) / (1 + len(self._free) * 2)
        motion[:, self._speed_columns] += draws * self._speeds.like(draws) * pace
        return motion

    def _uniform(self, ends: Constant, episodes: int, generator: torch.Generator) -> Tensor:
        draws = torch.rand(episodes, ends.values.shape[1], generator=generator, device=generator.device)
        low, high = ends.like(draws)
        return low + (high - low) * draws

    def _motion(self, values: Tensor, generator: torch.Generator) -> Tensor:
        motion = self._pose.like(values).repeat(len(values), 1)
        if len(self._scalars.values):
            motion[:, self._columns.like(values)] = values[:, self._scalars.like(values)]
        for body in self._free:
            motion[:, body.columns] = body.pose(values, generator)
        return motion


def _spans(
    one: Coordinate, size: float, given: Spans, goal: Goal, bounds: Bounds
) -> tuple[tuple[float, float], tuple[float, float], float]:
    """Its range in usual starts, its range in exploring starts, and the value that the latter gather at."""

    def own(settings: dict) -> tuple[Coordinate, float] | None:
        """A setting may name another body that is fixed to the same free one, at some offset."""
        alike = (other for other in settings if (other.joint, other.kind) == (one.joint, one.kind))
        return next(((other, one.rest - other.rest) for other in alike), None)

    low, high = one.limits
    travels = any(
        other.kind == "position" and abs(target - other.rest) > _FAR * goal.scales[other]
        for other, target in goal.targets.items()
    )
    of_joints = (_LENGTH * size if one.is_length else _ANGLE) * (_WIDER if travels else 1)
    jitter = {"position": of_joints, "tilt": _TILT}.get(one.kind, 0.0)
    usual = np.clip([one.rest - jitter, one.rest + jitter], low, high)
    if found := own(given):
        usual = np.array(given[found[0]]) + found[1]
    target, reach = float(usual.mean()), 0.0
    if found := own(goal.targets):
        target, reach = goal.targets[found[0]] + found[1], goal.scales[found[0]]
    if one.kind == "position":
        reach = max(reach, size) if one.is_length else pi
        reach = inf if isfinite(high - low) else reach
    if found := own(bounds.spans):  # an episode that begins at a bound is lost at once
        least, most = np.array(bounds.spans[found[0]]) + found[1]
        low, high = max(low, target + 0.6 * (least - target)), min(high, target + 0.6 * (most - target))
    wide = min(max(target - reach, low), usual[0]), max(min(target + reach, high), usual[1])
    return (usual[0], usual[1]), wide, target


class _FreeBody:
    """first: its first column among the drawn values, which are in the order of OF_FRAMES."""

    def __init__(self, names: Names, joint: int, first: int) -> None:
        model, data = names.model, geometry.at_home(names.model)
        start, body = model.jnt_qposadr[joint], model.jnt_bodyid[joint]
        self.columns, self._first = slice(start, start + 7), first
        w, x, y, z = model.qpos0[start + 3 : start + 7]
        self._then_rest = Constant([[w, x, y, z], [-x, w, -z, y], [-y, z, w, -x], [-z, -y, x, w]])
        solid = geometry.colliding(model)
        points = geometry.surface(model, data, solid & (model.body_rootid[model.geom_bodyid] == body))
        level = solid & (model.geom_type == int(geometry.Geom.mjGEOM_PLANE)) & (data.geom_xmat[:, 8] > 0.999)
        self._floor = float(data.geom_xpos[level, 2].max(initial=-inf)) if len(points) else -inf
        self._points, self._radii = Constant((points[:, :3] - data.xpos[body]).T), Constant(points[:, 3])

    def pose(self, values: Tensor, generator: torch.Generator) -> Tensor:
        """[B, 7]. It leans in any direction, and is lifted until no part is below the floor."""
        place = values[:, self._first : self._first + len(PLACES)].clone()
        tilt, heading = values[:, self._first + len(PLACES) : self._first + len(OF_FRAMES)].unbind(1)
        axis = tau * torch.rand(len(values), generator=generator, device=generator.device)
        # The quaternion of a tilt about a level axis, followed by a turn about the vertical.
        upright, leaning, half = (tilt / 2).cos(), (tilt / 2).sin(), heading / 2
        parts = [upright * half.cos(), leaning * (axis + half).cos(), leaning * (axis + half).sin()]
        turn = torch.stack([*parts, upright * half.sin()], 1)
        if isfinite(self._floor):
            vertical = torch.stack([-tilt.sin() * axis.sin(), tilt.sin() * axis.cos(), tilt.cos()], 1)
            depth = (vertical @ self._points.like(values) - self._radii.like(values)).amin(1)
            place[:, 2] = place[:, 2].maximum(self._floor - _SUNK - depth)
        return torch.cat([place, turn @ self._then_rest.like(values)], 1)
