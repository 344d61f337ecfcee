"""What a URDF says in the tags of Gazebo, Drake and PyBullet: simulated, or named as left out.

A prefix is a part of the tag here, so that <drake:gear_ratio> is drake_gear_ratio.
"""

import re
from collections.abc import Iterator
from math import isfinite
from xml.etree.ElementTree import Element

import mujoco

from mempi_torch.envs.robots.notes import Notes
from mempi_torch.envs.robots.settings import listed
from mempi_torch.runtime.errors import MempiError

_FRICTIONS = ("mu1", "mu2", "mu", "lateral_friction", "drake_mu_dynamic")
_RATIOS, _ROTORS = ("drake_gear_ratio", "mechanicalReduction"), ("drake_rotor_inertia", "motorInertia")
# Tags whose children are looked at one by one.
_CONTAINERS = {
    *("link", "joint", "collision", "gazebo", "transmission", "actuator", "mujoco"),
    *("contact", "surface", "friction", "ode", "drake_proximity_properties"),
}
_SIMULATED = {
    *("inertial", "origin", "geometry", "parent", "child", "axis", "mimic", "compiler", "option", "size"),
    *_FRICTIONS,
    *_RATIOS,
    *_ROTORS,
}
_SIMULATED_ATTRIBUTES = {
    "limit": {"lower", "upper", "effort", "velocity"},
    "dynamics": {"damping", "friction", "armature"},
}
_NOT_PHYSICAL = {
    *("visual", "material", "type", "hardwareInterface", "ros2_control", "calibration", "provideFeedback"),
    *("preserveFixedJoint", "disableFixedJointLumping", "implicitSpringDamper"),
}
_AS_SIMULATED = {"gravity": 1, "turnGravityOff": 0, "selfCollide": 0, "self_collide": 0, "static": 0}
# Leaving out one of these changes the mechanism. The rest only tune some other simulator.
_GRAVE = re.compile(
    r"(?i)joint>|constraint|bushing|loop|equality|tendon|actuator|spring|gravity|Transmission"
)


def apply_extensions(robot: Element, spec: mujoco.MjSpec, notes: Notes) -> None:
    for link in robot.findall("link"):
        _apply_friction(robot, link, spec, notes)
    joints, rotorless, speeds = {joint.name: joint for joint in spec.joints}, [], []
    for element in robot.findall("joint"):
        if (name := element.get("name", "")) not in joints:
            continue
        for dynamics in element.findall("dynamics[@armature]"):
            joints[name].armature = _value(dynamics, "armature")
        for limit in element.findall("limit[@velocity]"):
            if not _says(limit.get("velocity"), 0):
                speeds.append(f"{name} {limit.get('velocity')}")
    for transmission in robot.findall("transmission"):
        names = [joint.get("name", "") for joint in transmission.findall("joint")]
        if len(names) == 1 and names[0] in joints:
            # Drake's gear_ratio is 1 in many files whose mechanicalReduction is not, and the other way round.
            ratio = next((one for one in _values([transmission], _RATIOS) if one != 1), 1)
            rotor = max(_values([transmission], _ROTORS), default=0)
            joints[names[0]].armature += ratio**2 * rotor
            rotorless += [f"{names[0]} {ratio:g}:1"] * (abs(ratio) > 1 and not joints[names[0]].armature)
    if rotorless:
        notes.assumptions.append(
            f"gears have no rotor inertia in the file: {listed(rotorless)}; set JOINT.armature in "
            "env.parameters to the rotor's inertia times the ratio squared"
        )
    if speeds:
        notes.assumptions.append(
            f"velocity limits are not simulated: {listed(speeds)}; for a motor's top speed, set "
            "JOINT.damping in env.parameters to its torque over that speed"
        )


def note_unused_tags(robot: Element, notes: Notes) -> None:
    tags = list(dict.fromkeys(_unused(robot)))
    if minor := [tag for tag in tags if not _GRAVE.search(tag)]:
        notes.assumptions.append(f"these tags are not simulated: {listed(minor)}")
    if grave := [tag for tag in tags if _GRAVE.search(tag)]:
        notes.doubts.append(
            f"these tags are not simulated, so the mechanism may differ: {listed(grave)}; use an MJCF file, "
            "or add them in the `edit` of a task in Python"
        )


def _unused(parent: Element) -> Iterator[str]:
    if parent.tag == "transmission" and len(parent.findall("joint")) > 1:
        yield "<transmission> of several joints"
    for element in parent:
        tag, said = element.tag, element.get("value", element.text)
        if (parent.tag, tag) in (("gazebo", "joint"), ("mujoco", "actuator")):
            yield f"<{parent.tag}><{tag}>"
        elif tag in _CONTAINERS:
            yield from _unused(element)
        elif tag in _SIMULATED_ATTRIBUTES:
            unknown = [key for key in element.attrib if key not in _SIMULATED_ATTRIBUTES[tag]]
            yield from (f"<{tag} {key}>" for key in unknown if not _says(element.get(key), 0))
        elif tag == "plugin":
            yield f"<plugin {element.get('filename', '')}>"
        elif tag not in _SIMULATED | _NOT_PHYSICAL and not _says(said, _AS_SIMULATED.get(tag, 0)):
            yield f"<{tag}>"


def _says(text: str | None, value: int) -> bool:
    """Whether it spells 0 or false, or else 1 or true."""
    return bool(re.fullmatch(rf"(?i)\s*({value}(\.0*)?|{bool(value)})\s*", text or ""))


def _apply_friction(robot: Element, link: Element, spec: mujoco.MjSpec, notes: Notes) -> None:
    name = link.get("name", "")
    about = [link, *(one for one in robot.findall("gazebo") if one.get("reference") == name)]
    geoms = [geom for geom in spec.body(name).geoms if geom.contype]
    if not geoms or not (frictions := _values(about, _FRICTIONS)):
        return
    for geom in geoms:
        geom.friction[0] = max(*frictions, 0)
    if min(frictions) < max(frictions) / 2:
        notes.doubts.append(
            f"{name} has frictions from {min(frictions):g} to {max(frictions):g}, but one holds in all "
            f"directions; the largest is used, unless env.parameters sets {geoms[0].name}.friction"
        )


def _values(elements: list[Element], tags: tuple[str, ...]) -> list[float]:
    found = (one for tag in tags for element in elements for one in element.iter(tag))
    return [_value(one, "value") for one in found if one.get("value", one.text or "").strip()]


def _value(element: Element, attribute: str) -> float:
    """That attribute, or else the element's text."""
    text = element.get(attribute, element.text or "").strip()
    try:
        if isfinite(value := float(text.replace(",", "."))):
            return value
    except ValueError:
        pass
    raise MempiError(f"<{element.tag}> must give a number, not {text!r}")
