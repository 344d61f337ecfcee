"""A robot's episode as flat shapes, which need no OpenGL."""

import mujoco
import numpy as np

from mempi_torch.envs.robots import geometry
from mempi_torch.simulation.contract import Shape

_MOVING = ("#30638e", "#d1495b", "#00798c", "#edae49", "#7a5195")
_STILL = "#999999"
_TURNS = np.linspace(0, 2 * np.pi, 24, endpoint=False)
_AROUND = np.stack([np.cos(_TURNS), np.sin(_TURNS)])
_SLENDER = 0.2  # a shape this much thinner than it is long is drawn as one thick line
_MOST_PARTS = 48
_ELEVATION, _FROM_ABOVE = 0.25, 1.2  # rad; a free robot is seen level with its floor
# Points on a body, [N, 3] in its frame, and the width of the line through them; None for their outline.
_Part = tuple[int, np.ndarray, float | None]


def draw_episode(model: mujoco.MjModel, positions: np.ndarray) -> list[list[Shape]]:
    """positions: [steps, qpos]. The view is from the side on which the robot moves most."""
    data, size, moves = mujoco.MjData(model), geometry.robot_size(model), geometry.moving(model)
    places, turns, centres = [], [], []
    for qpos in positions:
        data.qpos = qpos
        mujoco.mj_kinematics(model, data)
        places.append(data.xpos.copy())
        turns.append(data.xmat.reshape(-1, 3, 3).copy())
        centres.append(data.xipos[moves].copy())
    view = _view(np.array(centres), 0 if geometry.free_joints(model) else _ELEVATION)
    origins, axes = np.array(places), np.array(turns)
    carriers = sorted(set(model.body_weldid[moves].tolist()))
    frames: list[list[tuple[float, Shape]]] = [[] for _ in positions]
    for body, points, width in _parts(model, size):
        seen = (points @ axes[:, body].transpose(0, 2, 1) + origins[:, body, None]) @ view.T
        colour = _MOVING[carriers.index(model.body_weldid[body]) % len(_MOVING)] if moves[body] else _STILL
        depths = seen[:, :, 2].mean(1) if moves[body] else np.full(len(seen), -np.inf)
        for frame, flat, depth in zip(frames, seen[:, :, :2].round(5), depths, strict=True):
            if width is None:
                corners = list(dict.fromkeys((flat @ _AROUND).argmax(0).tolist()))
                flat = flat[[*corners, corners[0]]]
            frame.append((depth, Shape(list(map(tuple, flat.tolist())), width or size / 80, colour)))
    floor = _floor(model, view, np.array(centres), size)
    return [[*floor, *(shape for _, shape in sorted(frame, key=lambda one: one[0]))] for frame in frames]


def _view(centres: np.ndarray, elevation: float) -> np.ndarray:
    """[3, 3], whose rows point right, up and at the viewer. centres: [steps, bodies, 3]."""
    paths = (centres - centres.mean(0)).reshape(-1, 3)
    spread = paths.T @ paths
    right = np.append(np.linalg.eigh(spread[:2, :2] + np.diag([1e-12, 0]))[1][:, 1], 0)
    right *= np.sign(right[abs(right).argmax()])
    level = np.cross(right, [0, 0, 1])
    if elevation and 1e3 * spread[2, 2] < level @ spread @ level:  # it moves in a level plane
        elevation = _FROM_ABOVE
    near = level * np.cos(elevation) + np.array([0, 0, np.sin(elevation)])
    return np.stack([right, np.cross(near, right), near])


def _parts(model: mujoco.MjModel, size: float) -> list[_Part]:
    """The largest visible geoms. A body that has none is drawn as sticks to its mass and to its children."""
    parts: list[_Part] = []
    visible = (model.geom_group < 3) & (model.geom_rgba[:, 3] > 0) & (model.geom_rbound > 0)
    visible &= geometry.moving(model)[model.geom_bodyid] | (model.geom_rbound < 4 * size)
    for geom in sorted(np.flatnonzero(visible), key=lambda geom: -model.geom_rbound[geom])[:_MOST_PARTS]:
        (points, radius), turn = geometry.hull(model, int(geom)), np.zeros(9)
        extent, width = np.ptp(points, axis=0), 2 * radius or None
        thin, thick, long = extent.argsort()
        if width is None and extent[thick] < _SLENDER * extent[long]:
            width = float(extent[thin] + extent[thick]) / 2
            reach = np.eye(3)[long] * (extent[long] - width) / 2
            points = (points.min(0) + points.max(0)) / 2 + np.stack([-reach, reach])
        mujoco.mju_quat2Mat(turn, model.geom_quat[geom])
        parts.append((model.geom_bodyid[geom], points @ turn.reshape(3, 3).T + model.geom_pos[geom], width))
    drawn = {model.body_weldid[body] for body, _, _ in parts}
    for body in range(1, model.nbody):
        if model.body_weldid[body] not in drawn:
            ends = [model.body_ipos[body], *model.body_pos[model.body_parentid == body]]
            parts += [(body, np.stack([np.zeros(3), end]), size / 30) for end in ends]
            parts += [(body, model.body_ipos[body][None], size / 10)] * bool(model.body_mass[body])
    return parts


def _floor(model: mujoco.MjModel, view: np.ndarray, centres: np.ndarray, size: float) -> list[Shape]:
    """A line under the path of a robot that can stand on it."""
    data = geometry.at_rest(model)
    level = (model.geom_type == int(geometry.Geom.mjGEOM_PLANE)) & (data.geom_xmat[:, 8] > 0.999)
    if not level.any() or not geometry.free_joints(model):
        return []
    below = centres.reshape(-1, 3) * [1, 1, 0] + [0, 0, data.geom_xpos[level, 2].max()]
    across, height = below @ view[0], float((below @ view[1]).mean())
    return [Shape([(across.min() - size, height), (across.max() + size, height)], size / 80, _STILL)]
