"""Ways of proposing tables from which sweeps may reach a better local optimum."""

import torch
from torch import Tensor

from mempi_torch.sweeps.dynamics import Dynamics
from mempi_torch.sweeps.sweep import greedy


def informed_table(dynamics: Dynamics, current: Tensor) -> Tensor:
    """A forward pass that is greedy in the fully observed problem's Q. [T, columns, 1]."""
    mass, rules = dynamics.start_mass(), []
    for stage, values in enumerate(dynamics.fully_observed_values()):
        rules.append(
            greedy(dynamics.observation_values(stage, mass, values), current[stage], dynamics.tolerance)
        )
        mass = dynamics.advance(stage, mass, rules[-1])
    return torch.stack(rules)
