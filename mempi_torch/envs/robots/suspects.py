"""Values that MuJoCo takes, but that are unlikely to be the robot's."""

from collections import defaultdict

import mujoco
import numpy as np

from mempi_torch.envs.robots import geometry
from mempi_torch.envs.robots.notes import Notes
from mempi_torch.envs.robots.robot_file import RobotFile
from mempi_torch.envs.robots.settings import listed
from mempi_torch.runtime.notices import without_mujoco_warnings

_NO_INERTIA = 2e-10  # kg m²; a URDF's 0 has been raised to half of this
_HUGE = 50  # m


def note_suspects(file: RobotFile, model: mujoco.MjModel) -> None:
    size = geometry.robot_size(model)
    if size > _HUGE:
        file.notes.doubts.append(
            f"the robot is {size:.3g} m across; if its lengths are in mm, convert them to m"
        )
    if file.is_urdf and not file.names_world:
        _note_upright_axles(model, file.notes)
    _note_overlaps(model, file.notes)
    _note_inertias(model, size, file.notes)


def _note_upright_axles(model: mujoco.MjModel, notes: Notes) -> None:
    """Two wheels, one above the other on the same body, are the mark of a CAD model whose y axis is up."""
    data, axles = geometry.at_rest(model), defaultdict(list)
    for name, joint in geometry.scalar_joints(model).items():
        if geometry.is_angle(model, joint) and abs(data.xaxis[joint, 2]) > 0.999:
            carrier = model.body_weldid[model.body_parentid[model.jnt_bodyid[joint]]]
            axles[carrier, *data.xanchor[joint, :2].round(3)].append(name)
    if wheels := [name for names in axles.values() if len(names) > 1 for name in names]:
        notes.doubts.append(
            f"{listed(wheels)} share an upright axle, so the robot may lie on its side; if its y axis is up, "
            'fix its base to a new, empty link by a joint with <origin rpy="1.5708 0 0"/>'
        )


def _note_overlaps(model: mujoco.MjModel, notes: Notes) -> None:
    """Shapes that overlap in the file's own pose push apart for ever, which can jam a joint."""
    data, pairs = geometry.at_home(model), []
    with without_mujoco_warnings():
        mujoco.mj_fwdPosition(model, data)
    for geoms in data.contact.geom[data.contact.dist < -0.01 * geometry.robot_size(model)]:
        if geoms.min() >= 0 and not np.isin(model.geom_type[geoms], list(map(int, geometry.GROUNDS))).any():
            pairs.append(" and ".join(model.body(body).name for body in model.geom_bodyid[geoms]))
    if pairs:
        notes.doubts.append(
            f"shapes overlap in the file's pose, which may jam a joint: {listed(dict.fromkeys(pairs))}; "
            "exclude that contact in the file, or set env.contacts=false"
        )


def _note_inertias(model: mujoco.MjModel, size: float, notes: Notes) -> None:
    """An inertia of 0 is a point mass. That is suspect only where the joint that carries it would differ."""
    missing, excessive = [], []
    for body in map(model.body, np.flatnonzero(geometry.moving(model) & (model.body_mass > 1e-5))):
        mass, largest, carrier = body.mass[0], body.inertia.max(), model.body(body.weldid[0])
        hinges = [
            k for k in range(carrier.dofadr[0], carrier.dofadr[0] + carrier.dofnum[0]) if _turns(model, k)
        ]
        shaped = mass * _squared_gyration(model, body.id)
        if largest < _NO_INERTIA and model.dof_M0[hinges].min(initial=np.inf) < max(
            5 * shaped, 10 * _NO_INERTIA
        ):
            missing.append(f"{body.name}.inertia: {f'{shaped:.2g}' if shaped else 'VALUE'}")
        elif (
            shaped
            and hinges
            and mass > 0.01 * model.body_mass.sum()
            and largest > max(10 * shaped, mass * (2 * size) ** 2)
        ):
            excessive.append(f"{body.name}.inertia: {shaped:.2g}")
    for entries, fault in (
        (missing, "is 0, and may have been rounded"),
        (excessive, "is too large for the robot's size"),
    ):
        if entries:
            notes.doubts.append(
                f"an inertia {fault}; correct the file, or take what its shapes suggest: "
                f"'env.parameters={{{', '.join(entries)}}}'"
            )


def _turns(model: mujoco.MjModel, dof: int) -> bool:
    return bool(model.jnt_type[model.dof_jntid[dof]] != int(geometry.Joint.mjJNT_SLIDE))


def _squared_gyration(model: mujoco.MjModel, body: int) -> float:
    """The largest moment of inertia of the body's largest geom, for a mass of 1. It is 0 without a geom."""
    if not len(geoms := np.flatnonzero(model.geom_bodyid == body)):
        return 0.0
    geom = geoms[model.geom_rbound[geoms].argmax()]
    # The mean square along an axis is a share of the half width's square. Any other shape counts as a box.
    shares = {
        geometry.Geom.mjGEOM_SPHERE: 1 / 5,
        geometry.Geom.mjGEOM_ELLIPSOID: 1 / 5,
        geometry.Geom.mjGEOM_CYLINDER: np.array([1 / 4, 1 / 4, 1 / 3]),
    }.get(geometry.Geom(model.geom_type[geom]), 1 / 3)
    return float(np.sort(shares * model.geom_aabb[geom, 3:] ** 2)[1:].sum())
