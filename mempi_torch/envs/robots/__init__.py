"""A robot file, MJCF or URDF, as a simulator. It needs the `mujoco` extra."""

from mempi_torch.runtime.errors import import_extra

import_extra("mujoco.batch", "mujoco")
