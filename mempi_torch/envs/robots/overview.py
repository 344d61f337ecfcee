"""What was loaded, as `mempi check` prints it."""

from collections.abc import Iterator, Mapping

import mujoco

from mempi_torch.envs.robots import geometry
from mempi_torch.envs.robots.coordinates import Coordinate, Spans
from mempi_torch.envs.robots.robot_file import RobotFile
from mempi_torch.envs.robots.settings import listed
from mempi_torch.policy.captions import named_apart
from mempi_torch.simulation.checks.check import Finding
from mempi_torch.simulation.contract import Simulator

# The time to grow the trees rises faster than the product of these two.
MOST_READINGS, MOST_COMMANDS = 128, 32


def overview(
    file: RobotFile,
    model: mujoco.MjModel,
    simulator: Simulator,
    substeps: int,
    task: Mapping[str, Spans],
) -> Iterator[Finding]:
    """task: the goal, the start and the bounds."""
    total, moving = model.body_mass.sum(), model.body_mass[geometry.moving(model)].sum()
    yield Finding("ok", "file", f"{file.path}, {'URDF' if file.is_urdf else 'MJCF'}")
    yield Finding("ok", "mass", f"{total:.4g} kg in all, of which {moving:.4g} kg can move")
    for joint in range(model.njnt):
        yield Finding("ok", "joint", f"{model.joint(joint).name}: {_joint(model, joint)}")
    for actuator in named_apart(simulator.actuators, simulator.sensors):
        values = ", ".join(f"{value:.3g}" for value in actuator.values)
        yield Finding("ok", "motor", f"{actuator.name}: {values} {actuator.unit}".strip())
    units = [", ".join(filter(None, [one.unit, "any turn" * bool(one.wrap)])) for one in simulator.sensors]
    named = [one.name + f" ({unit})" * bool(unit) for one, unit in zip(simulator.sensors, units, strict=True)]
    yield Finding("ok", "sensors", listed(named))
    yield Finding(
        "ok",
        "steps",
        f"{simulator.time_step:g} s for control, which is {substeps} of {model.opt.timestep:.3g} s",
    )
    for key, settings in task.items():
        if settings:
            yield Finding("ok", key, listed(_setting(*setting) for setting in settings.items()))
    yield from (Finding("assumed", "file", text) for text in file.notes.assumptions)
    yield from (Finding("warning", "file", text) for text in file.notes.doubts)
    verdict = "warning" if file.legacy else "FAILED"  # a stored run must still resume
    yield from (Finding(verdict, "task", text) for text in file.notes.contradictions)
    for count, most, kind, remedy in (
        (len(simulator.sensors), MOST_READINGS, "readings", "choose some in env.sensors"),
        (len(simulator.actuators), MOST_COMMANDS, "commands", "choose or join some in env.commands"),
    ):
        if count > most:
            message = (
                f"the robot has {count} {kind}, and at most {most} can be trained; {remedy}, or use env.lock"
            )
            yield Finding(verdict, "size", message)


def _setting(one: Coordinate, span: tuple[float, float]) -> str:
    return f"{one.name} {' to '.join(f'{end:.5g}' for end in dict.fromkeys(span))} {one.unit}"


def _joint(model: mujoco.MjModel, joint: int) -> str:
    kind = geometry.Joint(model.jnt_type[joint]).name.removeprefix("mjJNT_").lower()
    if kind not in ("hinge", "slide"):
        return kind
    low, high = model.jnt_range[joint]
    limits = f"from {low:.3g} to {high:.3g} {'rad' if kind == 'hinge' else 'm'}"
    return f"{kind}, {limits if model.jnt_limited[joint] else 'without limits'}"
