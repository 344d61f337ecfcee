"""Mending a URDF, so that MuJoCo reads it as ROS would."""

from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import mujoco
import numpy as np

from mempi_torch.envs.robots.meshes import find_mesh, note_lost_meshes
from mempi_torch.envs.robots.notes import Notes
from mempi_torch.envs.robots.settings import listed, unused
from mempi_torch.envs.robots.urdf_extensions import apply_extensions, note_unused_tags
from mempi_torch.runtime.errors import MempiError, require

_MOMENTS = ("ixx", "ixy", "ixz", "iyy", "iyz", "izz")
_TOKEN_MASS, _TOKEN_INERTIA = 1e-6, 1e-10  # kg and kg m², where MuJoCo cannot take 0


def urdf_spec(robot: Element, folder: Path, notes: Notes, legacy: bool) -> tuple[mujoco.MjSpec, list[str]]:
    """The model, with a body for each link, and the links that lost a colliding mesh."""
    require(robot.find("link") is not None, "it has no <link>")
    _mend_world(robot, notes)
    _mend_limits(robot, notes, legacy)
    note_unused_tags(robot, notes)
    compiler = _child(_child(robot, "mujoco"), "compiler")
    bare = _mend_meshes(robot, folder, compiler.attrib.pop("meshdir", ""), notes)
    _mend_inertias(robot, notes)
    compiler.attrib |= dict.fromkeys(("discardvisual", "fusestatic", "strippath"), "false")
    for part in (*robot.iter("visual"), *robot.iter("collision")):
        part.attrib.pop("name", None)  # which a URDF may repeat, and MuJoCo may not
    spec = mujoco.MjSpec.from_string(tostring(robot, encoding="unicode"))
    for mesh in spec.meshes:
        mesh.inertia = mujoco.mjtMeshInertia.mjMESH_INERTIA_LEGACY
    for geom in spec.geoms:  # as a link that only marks a frame may have
        if not geom.meshname and not geom.size[0]:
            spec.delete(geom)
    if colliding := [geom for geom in spec.geoms if geom.contype]:
        notes.assumptions.append("the links do not collide with each other")
    for geom in colliding:
        geom.conaffinity = 0
        geom.name = unused(geom.parent.name, {one.name for one in colliding})  # for `LINK.friction`
    for joint in () if legacy else spec.joints:  # MuJoCo switches swapped limits off
        joint.limited = mujoco.mjtLimited.mjLIMITED_AUTO
    apply_extensions(robot, spec, notes)
    return spec, bare


def driven_joints(robot: Element) -> list[str]:
    """The joints that have a <transmission>, or a command interface of ros2_control."""
    joints = [*robot.findall("transmission/joint"), *robot.findall("ros2_control/joint[command_interface]")]
    return [joint.get("name", "") for joint in joints]


def _child(parent: Element, tag: str) -> Element:
    found = parent.find(tag)
    return SubElement(parent, tag) if found is None else found


def _end(joint: Element, end: str) -> str:
    return _child(joint, end).get("link", "")


def _number(element: Element | None, attribute: str) -> float:
    text = "0" if element is None else element.get(attribute, "0")
    try:
        if np.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise MempiError(f'{attribute}="{text}" must be a number, written with a decimal point')


def _mend_world(robot: Element, notes: Notes) -> None:
    links, joints = [link.get("name") for link in robot.findall("link")], robot.findall("joint")
    if "world" not in links and any(_end(joint, "parent") == "world" for joint in joints):
        robot.insert(0, Element("link", name="world"))
        links.append("world")
        notes.assumptions.append("the link `world`, which the file names but does not declare, is the ground")
    for joint in joints:
        for end in ("parent", "child"):
            require(
                _end(joint, end) in links,
                f"joint {joint.get('name')!r} has the {end} {_end(joint, end)!r}, but there is no such link",
            )


def _mend_limits(robot: Element, notes: Notes, legacy: bool) -> None:
    """In URDF an end that is left out is 0, and a continuous joint has no ends. MuJoCo holds neither."""
    unlimited = []
    for joint in robot.findall("joint[limit]"):
        limit, has_ends = _child(joint, "limit"), joint.get("type") in ("revolute", "prismatic")
        if legacy and not has_ends:
            continue
        ends = {end: _number(limit, end) if has_ends else 0 for end in ("lower", "upper")}
        if ends["lower"] == ends["upper"] and (legacy or ends["upper"] == 0):
            unlimited += [joint.get("name", "")] * has_ends
            limit.attrib = {key: value for key, value in limit.items() if key not in ends}
        elif not legacy:
            limit.attrib |= {end: repr(value) for end, value in ends.items()}
    if unlimited:
        notes.assumptions.append(f"limits that are absent, or 0 to 0, mean no limits: {listed(unlimited)}")


def _mend_meshes(robot: Element, folder: Path, mesh_folder: str, notes: Notes) -> list[str]:
    lost, bare = [], []
    for link in robot.findall("link"):
        for part in (*link.findall("collision"), *link.findall("visual")):
            if (mesh := part.find("geometry/mesh")) is None:
                continue
            if part.tag == "visual" and link.find("collision") is not None:
                link.remove(part)  # the report draws the simpler shape
            elif found := find_mesh(mesh.get("filename", ""), folder, mesh_folder):
                mesh.set("filename", str(found))
            else:
                lost.append(mesh.get("filename", ""))
                bare += [link.get("name", "")] * (part.tag == "collision")
                link.remove(part)
    note_lost_meshes(lost, notes)
    return bare


def _mend_inertias(robot: Element, notes: Notes) -> None:
    links = {link.get("name", ""): link for link in robot.findall("link")}
    masses = {name: _number(link.find("inertial/mass"), "value") for name, link in links.items()}
    joints = robot.findall("joint")
    moving = {_end(joint, "child") for joint in joints if joint.get("type") != "fixed"}

    def carried(name: str, rigidly: bool) -> float:
        below = [_end(joint, "child") for joint in joints if _end(joint, "parent") == name]
        return masses[name] + sum(carried(one, rigidly) for one in below if not (rigidly and one in moving))

    guessed, tokens, impossible = [], [], []
    for name, link in links.items():
        require(masses[name] >= 0, f"link {name!r} has a mass below 0")
        lacks_mass = name in moving and carried(name, rigidly=True) == 0
        if link.find("inertial") is None and link.find("collision") is not None:
            if lacks_mass or not any(masses.values()):
                guessed.append(name)
                continue
            _set_inertial(link, 0, np.zeros((3, 3)))  # as URDF has it; MuJoCo would fill the shape with water
        elif lacks_mass:
            require(carried(name, rigidly=False) > 0, f"link {name!r} moves, but has no mass; give it one")
            _set_inertial(link, _TOKEN_MASS, _TOKEN_INERTIA * np.eye(3))
            tokens.append(name)
        elif masses[name] > 0:
            xx, xy, xz, yy, yz, zz = (_number(link.find("inertial/inertia"), key) for key in _MOMENTS)
            given, axes = np.linalg.eigh([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])
            moments = given.clip(min=_TOKEN_INERTIA)
            # Raising the smaller two keeps the largest, which is the one that a planar model has measured.
            moments[:2] += max(0, moments[2] * (1 + 1e-9) - moments[:2].sum()) / 2
            if (moments != given).any():
                _set_inertial(link, masses[name], axes * moments @ axes.T)
            matters = masses[name] > 0.01 * sum(masses.values()) and name != "world"
            if matters and abs(moments - given).max() > 0.01 * abs(given[2]) + _TOKEN_INERTIA:
                impossible.append(name)
    if guessed:
        notes.doubts.append(
            f"links with no <inertial> weigh what their shapes would in water: {listed(guessed)}"
        )
    if tokens:
        notes.assumptions.append(f"massless links between two joints weigh 1 mg: {listed(tokens)}")
    if impossible:
        notes.doubts.append(
            f"no body has the inertia of {listed(impossible)}, so its two smaller moments were raised"
        )


def _set_inertial(link: Element, mass: float, inertia: np.ndarray) -> None:
    inertial = _child(link, "inertial")
    _child(inertial, "mass").set("value", repr(mass))
    _child(inertial, "inertia").attrib = dict(
        zip(_MOMENTS, map(str, inertia[np.triu_indices(3)]), strict=True)
    )
