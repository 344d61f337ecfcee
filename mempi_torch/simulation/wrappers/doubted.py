"""The doubt that `robust` adds to training: of each actuator's gain, offset and timing, with pushes and noise."""

from math import log

import torch
from torch import Tensor

from mempi_torch.runtime.constant import Constant
from mempi_torch.simulation.checks.ports import Ports
from mempi_torch.simulation.contract import Simulator
from mempi_torch.simulation.wrappers.perturbed import Perturbation, Perturbed

WEAKEST, STRONGEST = 0.7, 1.45
MOST_DELAY = 1.25  # steps
MOST_OFFSET, MOST_PUSH = 0.05, 0.5  # shares of a command's reach
MOST_NOISE = 0.05  # of a reading's pace
_PUSHES, _PUSH_DECAY = 2, 0.6  # in an episode, on average; and the share of one that is left after a step
KINDS = ("gain", "load", "delay", "noise")
PLAIN = 0.0


class Doubted(Perturbed):
    """An episode remembers draws from -1 to 1, which `widths` scales at each step."""

    def __init__(self, simulator: Simulator, ports: Ports, scale: float) -> None:
        count = self._count = len(ports.drives)
        super().__init__(simulator, ports, MOST_DELAY * scale, 3 * count + 2)
        self.scale = scale
        self.widen(dict.fromkeys(KINDS, 1.0))

    def widen(self, shares: dict[str, float]) -> None:
        self.shares, n = shares, self._count
        gain, load, delay, noise = (self.scale * shares[kind] for kind in KINDS)
        self._weak = log(WEAKEST) / -log(STRONGEST)
        self._factors = Constant(
            [
                *[gain * log(STRONGEST)] * n,
                *[load * MOST_OFFSET] * n,
                delay * MOST_DELAY,
                noise * MOST_NOISE,
                *[load * MOST_PUSH] * n,
            ]
        )

    def drawn(self, episodes: int, generator: torch.Generator) -> Tensor:
        n = self._count
        draws = torch.rand(3 * n + 2, episodes, generator=generator, device=generator.device)
        keep = draws[-1] >= PLAIN
        draws[: 2 * n] = 2 * draws[: 2 * n] - 1
        draws[:n] = draws[:n].where(draws[:n] > 0, draws[:n] * self._weak)
        draws[-n:] = 0
        return (draws * keep).T

    def perturbation(self, own: Tensor, generator: torch.Generator) -> tuple[Perturbation, Tensor]:
        n = self._count
        gain, offset, delay, noise, push = (own * self._factors.like(own)).split([n, n, 1, 1, n], 1)
        # One draw decides both whether a push begins and, given that, its size.
        draws = (
            torch.rand(n, len(own), generator=generator, device=own.device)
            .T.mul_(2 * self.horizon * n / _PUSHES)
            .sub_(1)
        )
        pushes = torch.where(draws < 1, draws, own[:, -n:] * _PUSH_DECAY)
        return Perturbation(gain.exp(), offset + push, delay, noise), torch.cat([own.T[:-n], pushes.T]).T
