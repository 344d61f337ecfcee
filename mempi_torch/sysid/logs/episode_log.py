"""Logged episodes as tensors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.memory import Memory
from mempi_torch.policy.declarations.sensors import Sensor

_RUNNING_HORIZON = 200


@dataclass(frozen=True, eq=False)
class EpisodeLog:
    """N rows of E episodes, sorted by episode and then by step, with no gaps.

    lengths: [E] int64, the rows of each episode.
    terminated: [E] bool. True where the episode ended after its last row; False where only the log did.
    states, observations, actions: [N] int64, indices into `state_bins`, `sensor` and `actuator`.
    rewards: [N] float64.
    time_invariant: the same world stands behind every step, so their counts can be pooled.
    state_variables, sensors, actuators: the columns behind each index, the first most significant. Where
        there are several, `state_bins`, `sensor` or `actuator` only counts their combinations.
    time_step: the control period in seconds, if the log shows it.
    runs_on: the episodes are stretches of a robot's running, whose lengths mean nothing.
    choices, doubts: what the reader chose for the user, and what it found missing.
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
    state_variables: Sequence[Sensor] = ()
    sensors: Sequence[Sensor] = ()
    actuators: Sequence[Actuator] = ()
    time_step: float | None = None
    runs_on: bool = False
    choices: Sequence[str] = ()
    doubts: Sequence[str] = ()

    @property
    def horizon(self) -> int:
        longest = int(self.lengths.max())
        return min(longest, _RUNNING_HORIZON) if self.runs_on else longest

    def interface(self, memory: Memory | None = None) -> Interface:
        return Interface(self.sensors or [self.sensor], self.actuators or [self.actuator], memory or Memory())

    def describe_state(self, index: int) -> str:
        parts = self.state_variables or [self.state_bins]
        bins = np.unravel_index(index, [part.bins for part in parts])
        return _joined({part.name: part.describe_bin(int(k)) for part, k in zip(parts, bins, strict=True)})

    def describe_action(self, index: int) -> str:
        parts = self.actuators or [self.actuator]
        picks = np.unravel_index(index, [len(part.values) for part in parts])
        return _joined({part.name: part.describe_value(int(k)) for part, k in zip(parts, picks, strict=True)})


def _joined(texts: dict[str, str]) -> str:
    if texts.keys() <= {"state", "action"}:
        return ", ".join(texts.values())
    return ", ".join(f"{name} {text}" for name, text in texts.items())
