"""A task without Python: a goal to reach and hold, and the bounds at which an episode ends."""

from math import inf, isfinite, radians, remainder, tau

import mujoco
import numpy as np
import torch
from torch import Tensor

from mempi_torch.envs.robots import geometry
from mempi_torch.envs.robots.coordinates import Coordinate, Spans, coordinate
from mempi_torch.envs.robots.limits import looks_like_degrees
from mempi_torch.envs.robots.notes import Notes
from mempi_torch.envs.robots.settings import by_name, number, span
from mempi_torch.envs.robots.snapshot import Names, Snapshot
from mempi_torch.runtime.constant import Constant, shortest
from mempi_torch.runtime.errors import require

_NEAR = 0.2  # of a scale: the error at which the narrow half of the reward is halved
_BRISK = 0.1  # of the robot's size: falling so far gives the kinetic energy that also halves it
_GRAVITY = 9.81
_FALLEN = 0.8  # rad
_STRAYED = 4  # scales
_ROOM = 0.5  # m: the least scale for the place of a free body


def brisk_speeds(model: mujoco.MjModel) -> np.ndarray:
    """[degrees of freedom]: the speed at which each alone has the energy of a short fall of the robot."""
    energy = model.body_mass[geometry.moving(model)].sum() * _GRAVITY * _BRISK * geometry.robot_size(model)
    return np.sqrt(2 * energy / model.dof_M0)


class Goal:
    """reward = ½ / (1 + e² / 2) + ½ / (1 + (e / 0.2)² + E), from 0 to 1.

    e² sums the squared errors, each in its own scale, and E sums the squared speeds, each in its brisk speed.
    The broad half leads to the goal from anywhere, and the narrow half pays for resting there.

    scales: 1 rad for an angle. For a length, half its range, or else the robot's size or the way to go.
    """

    def __init__(self, names: Names, given: object, notes: Notes) -> None:
        model, size = names.model, geometry.robot_size(names.model)
        self.targets: dict[Coordinate, float] = {}
        self.scales: dict[Coordinate, float] = {}
        for name, value in by_name(given, "env.goal", "{hinge: 3.1416}").items():
            one, target = coordinate(names, name, "env.goal"), number(value, f"env.goal.{name}")
            require(
                one.kind != "speed", f"env.goal.{name}: a goal is held at rest; write this task in Python"
            )
            low, high = one.limits
            if isfinite(high - low):
                slack = 0.01 * (high - low)
                require(
                    low - slack <= target <= high + slack,
                    f"env.goal.{name} is {target:g}, outside its limits of {low:g} to {high:g} {one.unit}",
                )
                if one.kind == "position" and not low + slack < target < high - slack:
                    notes.doubts.append(f"env.goal.{name} is at a limit, so the joint may lean on its stop")
            free = _ROOM * (one.kind != "position" and one.joint is not None)
            length = (high - low) / 2 if isfinite(high - low) else max(size, abs(target - one.rest), free)
            self.targets[one], self.scales[one] = target, length if one.is_length else 1.0
        self.spans: Spans = {one: (target, target) for one, target in self.targets.items()}
        self._speeds = slice(model.nq, model.nq + model.nv)
        self._targets = Constant(list(self.targets.values()))
        self._periods = Constant([tau * one.is_angle for one in self.targets])
        self._error_weights = Constant([scale**-2 for scale in self.scales.values()])
        self._speed_weights = Constant(brisk_speeds(model) ** -2)

    def reward(self, robot: Snapshot) -> Tensor:
        if not self.targets:
            return torch.zeros_like(robot.motion[:, 0])
        values = torch.stack([one.read(robot) for one in self.targets], 1)
        errors = shortest(values - self._targets.like(values), self._periods)
        distance = errors.square() @ self._error_weights.like(values)
        return 1 / (distance + 2) + 0.5 / (self.energy(robot.motion).add(distance, alpha=_NEAR**-2) + 1)

    def energy(self, motion: Tensor) -> Tensor:
        """E, as [B]."""
        return motion[:, self._speeds].square() @ self._speed_weights.like(motion)


class Bounds:
    """Unless it is given, a free body's goal brings its own: the robot has fallen over, or strayed far."""

    def __init__(
        self,
        names: Names,
        given: object,
        goal: Goal,
        starts: Spans,
        notes: Notes,
    ) -> None:
        self.spans = {
            coordinate(names, name, "env.bounds"): span(value, f"env.bounds.{name}")
            for name, value in by_name(given, "env.bounds", "{arm: [-2, 2]}").items()
        }
        for one, (low, high) in self.spans.items():
            first, last = starts.get(one, (one.rest, one.rest))
            require(low < high, f"env.bounds.{one.name} must be [low, high], with low below high")
            require(
                one.is_angle or (first <= high and low <= last),
                f"env.bounds.{one.name}: every episode would start outside them; see env.start",
            )
        for one, target in goal.targets.items() if given is None else ():
            reach = _FALLEN if one.kind == "tilt" else _STRAYED * goal.scales[one]
            is_free = one.kind != "position" and one.joint is not None and not one.is_angle
            if is_free and all(abs(end - target) < reach for end in starts.get(one, (one.rest,))):
                low, high = self.spans[one] = max(target - reach, one.limits[0]), target + reach
                notes.assumptions.append(
                    f"an episode ends if {one.name} leaves {low:.3g} to {high:.3g}; env.bounds replaces this"
                )
        self._middles = Constant([(low + high) / 2 for low, high in self.spans.values()])
        self._reaches = Constant([(high - low) / 2 * (1 + 1e-6) for low, high in self.spans.values()])
        self._periods = Constant(
            [tau * (one.is_angle and high - low < tau) for one, (low, high) in self.spans.items()]
        )

    def exceeded(self, robot: Snapshot) -> Tensor | None:
        if not self.spans:
            return None
        values = torch.stack([one.read(robot) for one in self.spans], 1)
        offsets = shortest(values - self._middles.like(values), self._periods)
        return (offsets.abs() > self._reaches.like(values)).any(1)


def note_contradictions(goal: Goal, starts: Spans, bounds: Bounds, notes: Notes) -> None:
    for one, (low, high) in bounds.spans.items():
        middle, reach = (low + high) / 2, (high - low) / 2 * (1 + 1e-6)
        turn = tau if one.is_angle and high - low < tau else inf
        limits = f"env.bounds.{one.name} of {low:g} to {high:g} {one.unit}"
        if one in goal.targets and abs(remainder(goal.targets[one] - middle, turn)) > reach:
            notes.contradictions.append(f"env.goal.{one.name} is {goal.targets[one]:g}, outside {limits}")
        first, last = starts.get(one, (one.rest, one.rest))
        apart, spread = abs(remainder((first + last) / 2 - middle, turn)), (last - first) / 2
        if apart - spread > reach:
            notes.contradictions.append(f"every episode would start outside {limits}; see env.start")
        elif apart + spread > reach:
            notes.doubts.append(
                f"env.start.{one.name} reaches outside {limits}, so some episodes end at once"
            )
    for key, settings in {"goal": goal.spans, "start": starts, "bounds": bounds.spans}.items():
        for one, values in settings.items():
            counts_turns = key == "bounds" and one.is_angle and one.kind == "position"
            if one.unit == "rad" and not counts_turns and looks_like_degrees(*values):
                converted = " to ".join(f"{radians(value):.4g}" for value in dict.fromkeys(values))
                notes.doubts.append(
                    f"env.{key}.{one.name} is in rad, but looks like degrees; that would be {converted}"
                )
