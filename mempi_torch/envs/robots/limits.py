"""The limits of joints that MuJoCo would drop in silence, or that seem to be in the wrong unit."""

from math import radians, tau

import mujoco

from mempi_torch.envs.robots.geometry import Joint
from mempi_torch.envs.robots.notes import Notes
from mempi_torch.envs.robots.settings import listed

_ENDLESS = 1e6  # exporters write a huge limit for none


def mend_limits(spec: mujoco.MjSpec, notes: Notes) -> dict[str, float]:
    """Returns the joints that equal limits hold still, with their positions."""
    pinned, swapped, in_degrees, in_radians = {}, [], [], []
    for joint in spec.joints:
        is_hinge, (low, high) = joint.type == Joint.mjJNT_HINGE, joint.range
        if joint.limited == mujoco.mjtLimited.mjLIMITED_FALSE or not (
            is_hinge or joint.type == Joint.mjJNT_SLIDE
        ):
            continue
        if low > high:
            joint.range = low, high = high, low
            swapped.append(joint.name)
        if low == high != 0:
            pinned[joint.name] = radians(low) if is_hinge and joint.compiler.degree else float(low)
        if low == high or min(-low, high) >= _ENDLESS:
            joint.range, joint.limited = [0, 0], mujoco.mjtLimited.mjLIMITED_FALSE
        elif is_hinge and joint.compiler.degree:
            if max(-low, high) <= tau and not (low.is_integer() and high.is_integer()):
                in_radians.append(joint.name)
        elif is_hinge and looks_like_degrees(low, high):
            in_degrees.append(joint.name)
    if pinned:
        notes.assumptions.append(f"joints whose two limits are the same are locked there: {listed(pinned)}")
    if swapped:
        notes.doubts.append(f"a lower limit is above the upper, so the two are swapped: {listed(swapped)}")
    if in_degrees:
        notes.doubts.append(
            f"limits look like degrees, but are read as rad; convert them: {listed(in_degrees)}"
        )
    if in_radians:
        notes.doubts.append(
            f"limits look like rad, but are read as degrees: {listed(in_radians)}; "
            'add <compiler angle="radian"/>'
        )
    return pinned


def looks_like_degrees(*angles: float) -> bool:
    """Whether they are whole numbers up to 360, and would be more than two turns in rad."""
    return 2 * tau < max(map(abs, angles)) <= 360 and all(float(one).is_integer() for one in angles)
