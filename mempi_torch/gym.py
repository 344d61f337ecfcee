"""`mempi_torch.gym.simulator.GymSimulator`, as configs name it. The code is in envs/gym/."""

import sys

from mempi_torch.envs.gym import simulator

sys.modules[f"{__name__}.simulator"] = simulator
