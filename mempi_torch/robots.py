"""The public names for robot files, which need the `mujoco` extra. The code is in envs/robots/."""

from mempi_torch.envs.robots.simulator import MujocoSimulator
from mempi_torch.envs.robots.snapshot import Snapshot

__all__ = ["MujocoSimulator", "Snapshot"]
