"""Steps at which the physics turned NaN or infinite, and the simulator ended the episode."""

import torch
from torch import Tensor

from mempi_torch.runtime.errors import require

_MOST_SHARE, _FEWEST = 0.05, 12  # of episodes of a full horizon; and how many it takes to judge that


class BlowUps:
    """Such an episode ends there, and the step earns nothing. Frequent rewards like that stop the run.

    count: all that were seen. steps: those looked at.
    """

    def __init__(self, horizon: int) -> None:
        self._horizon, self.count, self._rewards, self.steps = horizon, 0, 0, 0

    def note(self, rewards: Tensor, steps: Tensor) -> None:
        """Count those of a batch that `finite_at_ends` mended. Both are [B], summed over each episode."""
        self.count, self.steps = self.count + int((~rewards.isfinite()).sum()), self.steps + int(steps.sum())

    def survived(self, rewards: Tensor, states: Tensor, endings: Tensor) -> Tensor:
        """The rewards, mended. All are [L, B], and `states` is a sum of numbers that each step gave."""
        self.steps += rewards.numel()
        broken = endings & ~rewards.isfinite()
        self.count, self._rewards = (
            self.count + int((broken | (endings & ~states.isfinite())).sum()),
            self._rewards + int(broken.sum()),
        )
        require(
            self._rewards < max(_FEWEST, _MOST_SHARE * self.steps / self._horizon),
            f"the simulator gave NaN or infinity for the reward as it ended {self._rewards:,} episodes in "
            f"{self.steps:,} steps, which is too often; use smaller physics steps, or limit the forces",
        )
        return rewards.masked_fill(broken, 0)


def finite_at_ends(rewards: Tensor, ended: Tensor | None) -> Tensor:
    """The same mending for one step, uncounted."""
    return rewards if ended is None else torch.where(ended, rewards.nan_to_num(0, 0, 0), rewards)
