"""The shapes of a model, as points."""

from itertools import product

import mujoco
import numpy as np

Geom, Joint = mujoco.mjtGeom, mujoco.mjtJoint
HOME = "home"
GROUNDS = (Geom.mjGEOM_PLANE, Geom.mjGEOM_HFIELD)
_ANGLES = np.linspace(0, 2 * np.pi, 32, endpoint=False)
_CIRCLE = np.stack([np.cos(_ANGLES), np.sin(_ANGLES), 0 * _ANGLES], 1)
_UP = np.array([0.0, 0.0, 1.0])
_SPHERE = np.concatenate(
    [_CIRCLE[::2] * np.cos(a) + _UP * np.sin(a) for a in np.linspace(-1, 1, 9) * np.pi / 2]
)


def at_rest(model: mujoco.MjModel) -> mujoco.MjData:
    """The places of all bodies and geoms in the file's own pose."""
    data = mujoco.MjData(model)
    mujoco.mj_kinematics(model, data)
    return data


def at_home(model: mujoco.MjModel) -> mujoco.MjData:
    """The same in the pose in which episodes begin: the keyframe `home`, or else the file's own."""
    data = mujoco.MjData(model)
    if (key := mujoco.mj_name2id(model, mujoco.mjtObj.mjOBJ_KEY, HOME)) >= 0:
        mujoco.mj_resetDataKeyframe(model, data, key)
    mujoco.mj_kinematics(model, data)
    return data


def hull(model: mujoco.MjModel, geom: int) -> tuple[np.ndarray, float]:
    """(points [N, 3] in the geom's frame, radius): it is about their convex hull, grown by the radius."""
    kind, size = Geom(model.geom_type[geom]), model.geom_size[geom]
    if kind == Geom.mjGEOM_SPHERE:
        return np.zeros((1, 3)), size[0]
    if kind == Geom.mjGEOM_CAPSULE:
        return np.stack([-_UP, _UP]) * size[1], size[0]
    if kind == Geom.mjGEOM_CYLINDER:
        return np.concatenate([_CIRCLE * size[0] + end * _UP * size[1] for end in (-1, 1)]), 0.0
    if kind == Geom.mjGEOM_ELLIPSOID:
        return _SPHERE * size, 0.0
    if kind == Geom.mjGEOM_MESH:
        mesh = model.geom_dataid[geom]
        vertices = model.mesh_vert[model.mesh_vertadr[mesh] :][: model.mesh_vertnum[mesh]]
        return vertices[np.unique([(vertices @ way).argmax() for way in _SPHERE.astype(np.float32)])], 0.0
    return np.array(list(product((-1, 1), repeat=3))) * size, 0.0


def surface(model: mujoco.MjModel, data: mujoco.MjData, geoms: np.ndarray) -> np.ndarray:
    """[N, 4]: the hulls of the geoms that a mask marks, as points in the world, each with its radius."""
    parts = [np.zeros((0, 4))]
    for geom in np.flatnonzero(geoms & ~np.isin(model.geom_type, list(map(int, GROUNDS)))):
        points, radius = hull(model, int(geom))
        placed = points @ data.geom_xmat[geom].reshape(3, 3).T + data.geom_xpos[geom]
        parts.append(np.column_stack([placed, np.full(len(points), radius)]))
    return np.concatenate(parts)


def lowest(points: np.ndarray) -> float:
    return float((points[:, 2] - points[:, 3]).min(initial=np.inf))


def colliding(model: mujoco.MjModel) -> np.ndarray:
    """[geoms] bool."""
    paired = np.isin(np.arange(model.ngeom), [model.pair_geom1, model.pair_geom2])
    return (model.geom_contype != 0) | (model.geom_conaffinity != 0) | paired


def moving(model: mujoco.MjModel) -> np.ndarray:
    """[bodies] bool: whether a joint lies between the body and the world."""
    return model.body_jntnum[model.body_weldid] > 0


def free_joints(model: mujoco.MjModel) -> list[int]:
    return np.flatnonzero(model.jnt_type == int(Joint.mjJNT_FREE)).tolist()


def scalar_joints(model: mujoco.MjModel) -> dict[str, int]:
    """The hinges and slides, by name."""
    kinds = (int(Joint.mjJNT_HINGE), int(Joint.mjJNT_SLIDE))
    return {model.joint(k).name: k for k in range(model.njnt) if model.jnt_type[k] in kinds}


def is_hinge(model: mujoco.MjModel, joint: int) -> bool:
    return bool(model.jnt_type[joint] == int(Joint.mjJNT_HINGE))


def is_angle(model: mujoco.MjModel, joint: int) -> bool:
    """Whether it is a hinge without limits."""
    return is_hinge(model, joint) and not model.jnt_limited[joint]


def robot_size(model: mujoco.MjModel) -> float:
    """In m, across the joints, centres of mass and shapes of the parts that move."""
    data, bodies = at_rest(model), moving(model)
    shapes = surface(model, data, bodies[model.geom_bodyid])[:, :3]
    points = np.concatenate([data.xanchor, data.xipos[bodies], shapes])
    return max(float(np.linalg.norm(np.ptp(points, axis=0))), 0.01)
