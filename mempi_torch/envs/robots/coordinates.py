"""The numbers that a task can name: `JOINT`, `JOINT.speed`, and `BODY.x`, `y`, `z`, `tilt` and `heading`."""

from math import inf, pi
from typing import NamedTuple

import numpy as np
from torch import Tensor

from mempi_torch.envs.robots import geometry
from mempi_torch.envs.robots.settings import require_among
from mempi_torch.envs.robots.snapshot import Names, Snapshot
from mempi_torch.runtime.errors import require

PLACES = ("x", "y", "z")
OF_FRAMES = (*PLACES, "tilt", "heading")
LEVEL = ("x", "y", "heading")  # those that change nothing on level ground


class Coordinate(NamedTuple):
    """kind: `position` or `speed` of the joint `part`, or one of OF_FRAMES for a body or site.

    joint: that joint, or the free joint of the body that `part` is fixed to. None if it has no such joint.
    rest: its value in the pose in which episodes begin. is_angle: values a whole turn apart are the same.
    """

    name: str
    part: str
    kind: str
    joint: int | None
    rest: float = 0.0
    is_site: bool = False
    is_length: bool = False
    is_angle: bool = False
    limits: tuple[float, float] = (-inf, inf)

    @property
    def unit(self) -> str:
        return ("m" if self.is_length else "rad") + "/s" * (self.kind == "speed")

    def read(self, robot: Snapshot) -> Tensor:
        if self.kind not in OF_FRAMES:
            return getattr(robot.joint(self.part), self.kind)
        frame = robot.site(self.part) if self.is_site else robot.body(self.part)
        return (
            frame.position[:, PLACES.index(self.kind)] if self.kind in PLACES else getattr(frame, self.kind)
        )


Spans = dict[Coordinate, tuple[float, float]]


def coordinate(names: Names, name: str, key: str) -> Coordinate:
    model, (part, _, kind) = names.model, name.rpartition(".")
    if name in names.joints:
        joint = names.joints[name]
        return Coordinate(
            name,
            name,
            "position",
            joint,
            float(geometry.at_home(model).qpos[model.jnt_qposadr[joint]]),
            is_length=not geometry.is_hinge(model, joint),
            is_angle=geometry.is_angle(model, joint),
            limits=tuple(model.jnt_range[joint].tolist()) if model.jnt_limited[joint] else (-inf, inf),
        )
    if kind == "speed":
        joint = names.joints[require_among(part, names.joints, key, "hinge or slide")]
        return Coordinate(name, part, kind, joint, is_length=not geometry.is_hinge(model, joint))
    if kind not in OF_FRAMES:
        body = part if part in names.bodies else name
        require(
            body not in names.bodies,
            f"{key}: {body} is a body, so name one of {', '.join(f'{body}.{one}' for one in OF_FRAMES)}",
        )
        require_among(name, names.joints, key, "hinge or slide")
    is_site = require_among(part, [*names.bodies, *names.sites], key, "body or site") not in names.bodies
    carrier, data = names.mount(part, is_site).joint, geometry.at_home(model)
    require(carrier is not None, f"{key}: {part} is fixed to the world, so {name} cannot change")
    place: np.ndarray = data.site(part).xpos if is_site else data.body(part).xpos
    return Coordinate(
        name,
        part,
        kind,
        carrier if carrier in geometry.free_joints(model) else None,
        float(place[PLACES.index(kind)]) if kind in PLACES else 0.0,
        is_site,
        is_length=kind in PLACES,
        is_angle=kind == "heading",
        limits=(0, pi) if kind == "tilt" else (-inf, inf),
    )
