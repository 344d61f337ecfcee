"""How a robot meets the world: locked joints, a fixed or free base, and a floor."""

from collections.abc import Collection, Mapping

import mujoco
import numpy as np

from mempi_torch.envs.robots import geometry
from mempi_torch.envs.robots.robot_file import RobotFile
from mempi_torch.envs.robots.settings import by_name, listed, number, require_among, unused
from mempi_torch.runtime.errors import require

_Object, _Transmission = mujoco.mjtObj, mujoco.mjtTrn
ON_JOINTS = (int(_Transmission.mjTRN_JOINT), int(_Transmission.mjTRN_JOINTINPARENT))


def lock_joints(file: RobotFile, given: object) -> Collection[str]:
    """Remove the joints, with their actuators and sensors, and leave their bodies in the position given."""
    spec, asked = file.spec, by_name(given, "env.lock", "[hip, knee] or {knee: 0.4}", may_list=True)
    locks = dict.fromkeys(asked) | file.pinned | {name: at for name, at in asked.items() if at is not None}
    if not locks:
        return ()
    model = file.compiled()
    joints, data, moved = geometry.scalar_joints(model), geometry.at_home(model), set()
    home, data.qpos = data.qpos.copy(), model.qpos0
    for name, value in locks.items():
        joint = model.joint(require_among(name, joints, "env.lock", "hinge or slide"))
        column, (low, high) = joint.qposadr[0], joint.range
        data.qpos[column] = home[column] if value is None else number(value, f"env.lock.{name}")
        if data.qpos[column] != model.qpos0[column]:
            moved.add(joint.bodyid[0])
        slack = 0.01 * (high - low)
        if value is not None and joint.limited and not low - slack <= value <= high + slack:
            file.notes.contradictions.append(
                f"env.lock.{name} is {value:g}, outside its limits of {low:.3g} to {high:.3g}"
            )
    mujoco.mj_kinematics(model, data)
    for index in moved:
        body, parent = spec.body(model.body(index).name), model.body_parentid[index]
        to_parent, quat = data.xmat[parent].reshape(3, 3).T, np.zeros(4)
        mujoco.mju_mat2Quat(quat, (to_parent @ data.xmat[index].reshape(3, 3)).ravel())
        _place(body, to_parent @ (data.xpos[index] - data.xpos[parent]), quat)
    motors = {one.name for one in spec.actuators if int(one.trntype) in ON_JOINTS and one.target in locks}
    gone = {_Object.mjOBJ_JOINT: locks.keys(), _Object.mjOBJ_ACTUATOR: motors}
    for part in [
        *(one for one in spec.sensors if one.objname in gone.get(one.objtype, ())),
        *(one for one in spec.actuators if one.name in motors),
        *(one for one in spec.equalities if one.type == mujoco.mjtEq.mjEQ_JOINT and one.name1 in locks),
    ]:
        spec.delete(part)
    for one in spec.equalities:
        require(
            one.type != mujoco.mjtEq.mjEQ_JOINT or one.name2 not in locks,
            f"env.lock: {one.name1} follows {one.name2}, so lock it too",
        )
    for name in locks:
        spec.delete(spec.joint(name))
    return locks.keys()


def refuse_locked(file: RobotFile, locked: Collection[str], **settings: object) -> None:
    """settings: keys of `env` that give values by the name of a joint."""
    for key, given in settings.items():
        for name in given if isinstance(given, Mapping) else ():
            joint = str(name).removesuffix(".speed")
            cause = "its two limits in the file are the same" if joint in file.pinned else "env.lock names it"
            require(joint not in locked, f"env.{key}.{name}: that joint is locked, as {cause}")


def mount(file: RobotFile, base: str, floor: bool | None, carried: Collection[str]) -> None:
    """carried: the bodies that the task expects to move."""
    require(base in ("auto", "fixed", "free"), f"env.base must be auto, fixed or free, not {base!r}")
    spec, model = file.spec, file.compiled()
    if base == "fixed":
        for joint in geometry.free_joints(model):
            require(
                model.jnt_bodyid[joint] != 1,
                f"env.base=fixed: {file.path} has the free joint {model.joint(joint).name!r}; remove that",
            )
    elif not geometry.free_joints(model):
        _choose_base(file, model, base == "free", carried)
    model = file.compiled()
    require(model.njnt > 0, f"{file.path}: nothing in it can move; it needs a joint, or env.base=free")
    solid, moves = geometry.colliding(model), geometry.moving(model)[model.geom_bodyid]
    is_free = bool(geometry.free_joints(model))
    if floor or (floor is None and is_free and not (solid & ~moves).any() and model.opt.gravity[2] < 0):
        height = min(0.0, geometry.lowest(geometry.surface(model, geometry.at_rest(model), solid & moves)))
        name = unused("floor", {geom.name for geom in spec.geoms})
        ground = spec.worldbody.add_geom(name=name, type=geometry.Geom.mjGEOM_PLANE, pos=[0, 0, height])
        ground.size, ground.contype, ground.conaffinity, ground.priority = [0, 0, 1], 1, 1, 0
        # A contact takes the larger friction and condim of its two geoms, so the robot's are what count.
        # A file in which no geom has friction expects it of the ground.
        ground.friction, ground.condim = [0, 0, 0], 1 if (model.geom_condim[solid & moves] > 1).any() else 3
        file.notes.assumptions.append(
            f"a floor is added at z = {height:.3g} m; env.floor=false leaves it out"
        )
        if not (solid & moves).any():
            file.notes.doubts.append("the robot has no collision shapes, so it falls through the floor")
    if file.bare and (is_free or floor or not file.is_urdf):
        file.notes.doubts.append(
            f"without their meshes, these cannot collide: {listed(dict.fromkeys(file.bare))}"
        )


def _choose_base(file: RobotFile, model: mujoco.MjModel, free: bool, carried: Collection[str]) -> None:
    still = ~geometry.moving(model)
    roots = [k for k in range(1, model.nbody) if model.body_parentid[k] == 0 and still[k]]
    named = [k for k in range(1, model.nbody) if still[k] and model.body(k).name in carried]
    root = model.body_rootid[named[0]] if named else roots[0] if len(roots) == 1 else None
    if root is None:
        require(not free, f"env.base=free: {file.path} must have one body on the world that carries the rest")
        return
    name, reason = model.body(root).name, ""
    if named:
        reason = f"the task moves {model.body(named[0]).name}"
    elif model.njnt == 0:
        reason = "nothing else can move"
    elif file.is_urdf and not file.names_world and _stands(model):
        reason = "it stands on wheels or legs"
    if not free and not reason:
        if file.is_urdf and not file.names_world:
            file.notes.assumptions.append(f"{name} is fixed to the world; env.base=free lets it move")
        return
    if not free:
        file.notes.assumptions.append(f"{name} is free to move, as {reason}; env.base=fixed holds it")
    body = file.spec.body(name)
    solid = geometry.colliding(model) & (model.body_rootid[model.geom_bodyid] == root)
    depth = min(0.0, geometry.lowest(geometry.surface(model, geometry.at_rest(model), solid)))
    _place(body, model.body_pos[root] - [0, 0, depth], model.body_quat[root])
    body.add_freejoint(name=unused(name, {joint.name for joint in file.spec.joints}))


def _stands(model: mujoco.MjModel) -> bool:
    """Whether two or more separate limbs reach as low as any part does. A pendulum hangs by only one."""
    data, moves = geometry.at_rest(model), geometry.moving(model)
    limbs = np.zeros(model.nbody, int)
    for body in np.flatnonzero(moves):  # a parent comes before its children
        limbs[body] = limbs[model.body_parentid[body]] or body
    depths = {}
    for limb in set(limbs.tolist()):
        shapes = geometry.lowest(geometry.surface(model, data, limbs[model.geom_bodyid] == limb))
        weighty = (limbs == limb) & (model.body_mass > 0)
        depths[limb] = min(shapes, data.xipos[weighty, 2].min(initial=np.inf))
    ground = min(depths.values()) + 0.03 * geometry.robot_size(model)
    return sum(depth <= ground for limb, depth in depths.items() if limb) >= 2


def _place(body: mujoco.MjsBody, position: np.ndarray, quat: np.ndarray) -> None:
    """In its parent, whatever <frame> or kind of orientation the file used."""
    body.set_frame(body.parent.add_frame())
    body.pos, body.quat, body.alt.type = position, quat, mujoco.mjtOrientation.mjORIENTATION_QUAT
