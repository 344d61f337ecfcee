"""The actuators' lists of commands, as tensors on whichever device the episodes are."""

from collections.abc import Sequence
from math import inf

import numpy as np
import torch
from torch import Tensor

from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.runtime.constant import Constant


class CommandLists:
    def __init__(self, actuators: Sequence[Actuator]) -> None:
        self.counts = [len(actuator.values) for actuator in actuators]
        padded = [[*a.values, *[inf] * (max(self.counts) - len(a.values))] for a in actuators]
        self._values = Constant(np.array(padded, float).T)
        self._safe = Constant([float(actuator.safe or 0) for actuator in actuators])

    def safe(self, like: Tensor) -> Tensor:
        """[B, actuators], for a float tensor [B, *]."""
        return self._safe.like(like).expand(len(like), -1)

    def nearest(self, commands: Tensor) -> Tensor:
        """The index of the listed command nearest to each of [B, actuators]."""
        return (self._values.like(commands) - commands[:, None]).abs().argmin(1)

    def random(self, episodes: int, generator: torch.Generator) -> Tensor:
        """[episodes, actuators] float32."""
        device = generator.device
        draws = [torch.randint(n, (episodes,), generator=generator, device=device) for n in self.counts]
        return self._values.like(torch.zeros(0, dtype=torch.float32, device=device)).gather(
            0, torch.stack(draws, 1)
        )
