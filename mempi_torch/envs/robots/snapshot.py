"""A batch of robots at one moment, read by name."""

from collections.abc import Callable
from typing import NamedTuple

import mujoco
import numpy as np
import torch
from torch import Tensor

from mempi_torch.envs.robots import geometry
from mempi_torch.envs.robots.physics import Physics
from mempi_torch.envs.robots.settings import require_among
from mempi_torch.runtime.constant import Constant

_POSITIONS, _SPEEDS = int(mujoco.mjtStage.mjSTAGE_POS), int(mujoco.mjtStage.mjSTAGE_VEL)
Fields = dict[str, Tensor]


def _quadratic_form() -> np.ndarray:
    """[16, 9], from the products of a quaternion's parts to R = (w² - v·v) I + 2 v vᵀ + 2 w [v]×."""
    form, identity = np.zeros((4, 4, 3, 3)), np.eye(3)
    form[0, 0] = identity
    for k, axis in enumerate(identity, 1):
        form[0, k] = 2 * np.cross(axis, identity).T
        form[k, 1:] = 2 * axis[:, None] * identity[:, None]
        form[k, k] -= identity
    return form.reshape(16, 9)


_TO_MATRIX = Constant(_quadratic_form())


class Joint(NamedTuple):
    """A hinge in rad and rad/s, or a slide in m and m/s. Both are [B]."""

    position: Tensor
    speed: Tensor


class _Mount(NamedTuple):
    """How a body or site sits on the nearest body that has a joint. joint: one of that body's, or None."""

    joint: int | None
    offset: Constant
    rotation: Constant
    up: Constant
    ahead: Constant


class Names:
    """Where a model keeps what has a name."""

    def __init__(self, model: mujoco.MjModel) -> None:
        self.model, self.joints = model, geometry.scalar_joints(model)
        self.bodies = {model.body(k).name: k for k in range(model.nbody)}
        self.sites = {model.site(k).name: k for k in range(model.nsite) if model.site(k).name}
        self.sensors = {model.sensor(k).name: k for k in range(model.nsensor)}
        self._mounts: dict[tuple[str, bool], _Mount] = {}

    def __deepcopy__(self, _: object) -> "Names":
        return self

    def mount(self, name: str, is_site: bool) -> _Mount:
        if (name, is_site) not in self._mounts:
            model, data, kind = self.model, geometry.at_rest(self.model), "site" if is_site else "body"
            known = self.sites if is_site else self.bodies
            index = known[require_among(name, known, f"robot.{kind}", kind)]
            place, turn = (data.site_xpos, data.site_xmat) if is_site else (data.xpos, data.xmat)
            carrier = model.body_weldid[model.site_bodyid[index] if is_site else index]
            carrier *= model.body_jntnum[carrier] > 0
            inverse = data.xmat[carrier].reshape(3, 3).T
            self._mounts[name, is_site] = _Mount(
                int(model.body_jntadr[carrier]) if carrier else None,
                Constant(inverse @ (place[index] - data.xpos[carrier])),
                Constant(inverse @ turn[index].reshape(3, 3)),
                *(Constant(inverse @ axis) for axis in np.eye(3)[[2, 0]]),
            )
        return self._mounts[name, is_site]


class Snapshot:
    """B robots at one moment, as tensors with a row for each. What is never read is never worked out."""

    def __init__(
        self, physics: Physics, names: Names, motion: Tensor, fields: Fields, again: Callable[[], Fields]
    ) -> None:
        """again: repeats what led here, and gives all the fields that have been asked for by then."""
        self._physics, self._names, self._fields, self._again = physics, names, fields, again
        self._stages = dict(physics.fields) if fields else {}
        self.motion = motion

    def joint(self, name: str) -> Joint:
        """A hinge without limits stays within half a turn of its goal, or of 0, unless turns matter."""
        model, joints = self._names.model, self._names.joints
        joint = joints[
            name if name in joints else require_among(name, joints, "robot.joint", "hinge or slide")
        ]
        return Joint(
            self.motion[:, model.jnt_qposadr[joint]], self.motion[:, model.nq + model.jnt_dofadr[joint]]
        )

    def body(self, name: str) -> "Frame":
        """A body of an MJCF file, or a link of a URDF."""
        return Frame(self, self._names.mount(name, is_site=False), self._physics.lean)

    def site(self, name: str) -> "Frame":
        return Frame(self, self._names.mount(name, is_site=True), self._physics.lean)

    def sensor(self, name: str) -> Tensor:
        """[B, its dimension], without noise or delay."""
        model, sensors = self._names.model, self._names.sensors
        sensor = sensors[require_among(name, sensors, "robot.sensor", "sensor")]
        values = self.field("sensordata", int(model.sensor_needstage[sensor]))
        return values.narrow(1, int(model.sensor_adr[sensor]), int(model.sensor_dim[sensor]))

    def field(self, name: str, stage: int) -> Tensor:
        """An output of MjData. The first call runs the model again, and later steps bring it along."""
        if self._stages.get(name, 0) < stage:
            wanted = self._physics.fields
            wanted[name] = max(stage, wanted.get(name, 0))
            self._fields = self._again()
            self._stages = dict(wanted)
        return self._fields[name]


class Frame:
    """A body or a site. Its vectors are [B, 3], in the world's axes and in SI units."""

    def __init__(self, robot: Snapshot, mount: _Mount, model: mujoco.MjModel) -> None:
        self._robot, self._mount = robot, mount
        self._body = 0 if mount.joint is None else int(model.jnt_bodyid[mount.joint])
        self._root = int(model.body_rootid[self._body])

    @property
    def position(self) -> Tensor:
        return self._robot.field("xpos", _POSITIONS)[:, self._body] + self._turned(self._mount.offset)

    @property
    def rotation(self) -> Tensor:
        """[B, 3, 3], whose columns are its own axes."""
        return self._turned(self._mount.rotation)

    @property
    def angular_velocity(self) -> Tensor:
        return self._robot.field("cvel", _SPEEDS)[:, self._body, :3]

    @property
    def velocity(self) -> Tensor:
        """Of its origin. MuJoCo gives that of the point where the whole robot's centre of mass is."""
        lever = self.position - self._robot.field("subtree_com", _POSITIONS)[:, self._root]
        there = self._robot.field("cvel", _SPEEDS)[:, self._body, 3:]
        return there + torch.linalg.cross(self.angular_velocity, lever)

    @property
    def tilt(self) -> Tensor:
        """[B], from 0 to π: how far it leans from the way that it stands in the file."""
        x, y, z = self._turned(self._mount.up).unbind(1)
        return torch.atan2(torch.hypot(x, y), z)

    @property
    def heading(self) -> Tensor:
        """[B], from -π to π: how far it has turned about the vertical."""
        x, y, _ = self._turned(self._mount.ahead).unbind(1)
        return torch.atan2(y, x)

    def _turned(self, own: Constant) -> Tensor:
        quat = self._robot.field("xquat", _POSITIONS)[:, self._body]  # Warp keeps no matrices
        axes = ((quat[:, :, None] * quat[:, None]).flatten(1) @ _TO_MATRIX.like(quat)).view(-1, 3, 3)
        return axes @ own.like(axes)
