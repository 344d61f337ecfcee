"""The rotary pendulum as it is wired: two encoders, no speed sensor, and commands that arrive late."""

from math import pi
from typing import Any

import torch
from torch import Tensor

from mempi_torch import Step
from simulators.arguments import whole
from simulators.furuta import Furuta


class FurutaEncoders(Furuta, autograd=False):
    """The state is `Furuta`'s, and then the voltages that are on their way, the oldest first.

    counts: of each encoder in one turn; 0 reads the angles exactly. delay: in steps.
    noise: as in `Furuta`, on top of the encoders' rounding.
    """

    def __init__(self, counts: int = 2048, delay: int = 1, noise: float = 0.0, **physics: Any) -> None:
        super().__init__(noise=noise, **physics)
        self.counts, self.delay = whole("counts", counts, 2**24), whole("delay", delay, 64)
        self.sensors = self.sensors[:2]

    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        start = super().reset(episodes, generator)
        return start._replace(state=torch.nn.functional.pad(start.state, (0, self.delay)))

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        queue = torch.cat([state[:, 5:], commands], 1)
        step = super().step(state[:, :5], queue[:, :1], stage, generator)
        return step._replace(state=torch.cat([step.state.T, queue.T[1:]]).T)

    def _sense(self, state: Tensor, generator: torch.Generator) -> Tensor:
        angles = super()._sense(state, generator)[:, :2]
        return (angles * (self.counts / (2 * pi))).round() * (2 * pi / self.counts) if self.counts else angles
