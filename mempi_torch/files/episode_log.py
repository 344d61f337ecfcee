"""Logged episodes as tensors."""

from dataclasses import dataclass

from torch import Tensor

from mempi_torch.declarations.actuators import Actuator
from mempi_torch.declarations.sensors import Sensor


@dataclass(frozen=True, eq=False)
class EpisodeLog:
    """N rows of E episodes, sorted by episode and then by step, with no gaps.

    lengths: [E] int64, the rows of each episode.
    terminated: [E] bool. True where the episode ended after its last row; False where only the log did.
    states, observations, actions: [N] int64, indices into `state_bins`, `sensor` and `actuator`.
    rewards: [N] float64.
    time_invariant: the same world stands behind every step, so their counts can be pooled.
    """

    lengths: Tensor
    terminated: Tensor
    states: Tensor
    observations: Tensor
    actions: Tensor
    rewards: Tensor
    state_bins: Sensor
    sensor: Sensor
    actuator: Actuator
    time_invariant: bool = True
