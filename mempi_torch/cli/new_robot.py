"""`mempi new NAME --from FILE`: what the starter's templates are filled with, for a robot file."""

import os
from pathlib import Path
from textwrap import indent
from typing import Any

import yaml

from mempi_torch.envs.robots.draft import Draft, draft_for
from mempi_torch.envs.robots.robot_file import EXAMPLE, RobotFile


def robot_fields(given: Path, folder: Path) -> tuple[dict[str, str], dict[Path, str]]:
    """The templates' fields, and further files. A user's file stays where it is, with its meshes."""
    draft, path = draft_for(given), RobotFile(given).path
    files = {Path(EXAMPLE.name): EXAMPLE.read_text(encoding="utf-8")} if path == EXAMPLE else {}
    if files:
        path = Path(EXAMPLE.name)
    elif not path.is_absolute():
        path = Path(os.path.relpath(path.resolve(), folder.resolve()))
    settings = {"path": (path.as_posix(), "The robot file, from the project's folder")} | draft.settings
    entries = [f"# {remark}.\n{_as_yaml(key, value)}" for key, (value, remark) in settings.items()]
    reward, failed = _task(draft)
    fields = {"settings": indent("".join(entries).rstrip(), "  "), "reward": indent(reward, " " * 8)}
    return fields | {"failed": indent(failed, " " * 8)}, files


def _as_yaml(key: str, value: Any) -> str:
    """Hydra would take `${...}` in a name for an interpolation."""
    if isinstance(value, str):
        return yaml.safe_dump({key: value.replace("${", r"\${")}, width=10**6)
    if key == "sensors":
        value = {
            name: {kind: part.replace("${", r"\${") for kind, part in entry.items()}
            for name, entry in value.items()
        }
    return yaml.safe_dump({key: value}, sort_keys=False, default_flow_style=None, width=110)


def _task(draft: Draft) -> tuple[str, str]:
    """The bodies of `reward` and of `failed`."""
    if draft.joint is None:
        lines = [
            "# To begin with: stay upright, and keep still.",
            f"body = robot.body({draft.body!r})",
            "return 1 / (1 + (body.tilt / 0.2).square() + body.velocity.square().sum(1))",
        ]
        failed = [
            "outside = super().failed(robot)  # outside env.bounds; None if there are none",
            f"return robot.body({draft.body!r}).tilt > 0.8 if outside is None else outside",
        ]
        return "\n".join(lines), "\n".join(failed)
    lines = [
        "# To begin with: hold one joint where the file has it.",
        f"joint, target = robot.joint({draft.joint!r}), {draft.target!r}",
        "return 1 / (1 + ((joint.position - target) / 0.2).square() + (joint.speed / 5).square())",
    ]
    return "\n".join(lines), "return super().failed(robot)  # outside env.bounds"
