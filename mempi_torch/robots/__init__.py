"""A robot file, MJCF or URDF, as a simulator. It needs the `mujoco` extra."""

from mempi_torch.runtime.errors import import_extra

import_extra("mujoco.batch", "mujoco")

from mempi_torch.robots.simulator import MujocoSimulator  # noqa: E402
from mempi_torch.robots.snapshot import Snapshot  # noqa: E402

__all__ = ["MujocoSimulator", "Snapshot"]
