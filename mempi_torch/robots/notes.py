"""What was assumed about a robot file, and keeping MuJoCo's own messages off the terminal."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import mujoco


@dataclass
class Notes:
    """assumptions: choices that the file left open. doubts: what may make the model unlike the robot."""

    assumptions: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


@contextmanager
def silenced() -> Iterator[None]:
    """MuJoCo would print each warning, and append it to a MUJOCO_LOG.TXT in the current folder."""
    before = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(lambda _: None)
    try:
        yield
    finally:
        mujoco.set_mju_user_warning(before)
