"""The doubt that `robust` adds to training: of each actuator's gain, offset and timing, and of readings."""

from math import log
from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.runtime.constant import Constant
from mempi_torch.simulation.checks.guard import blaming
from mempi_torch.simulation.checks.ports import Ports
from mempi_torch.simulation.contract import Simulator, Step
from mempi_torch.simulation.wrappers.base import unwrapped
from mempi_torch.simulation.wrappers.perturbed import Perturbation, Perturbed

# At a width of 1:
_WEAKEST, _STRONGEST = 0.7, 1.45
_MOST_DELAY = 1.15  # steps
_MOST_OFFSET, _MOST_PUSH = 0.05, 0.3  # shares of a command's reach
_MOST_NOISE = 0.02  # of a reading's pace

_PUSHES, _PUSH_DECAY = 2, 0.6  # in an episode, on average; and the share of one that is left after a step
_AS_MODELLED = 0.25  # of episodes. Otherwise the modelled plant, with no delay, would be a rare edge case.
_OVERSHOOT = 0.6  # draws reach so far past each end and are clipped, since a table fails at the ends first


class Widths(NamedTuple):
    """How far each kind of doubt goes. disturbance: offsets, pushes and sensor noise."""

    gain: float
    delay: float
    disturbance: float

    def scaled(self, share: float) -> "Widths":
        return Widths(*(width * share for width in self))

    def ranges(self) -> dict[str, list[float]]:
        """In the terms of `Perturbation`."""
        return {
            "gain": [_WEAKEST**self.gain, _STRONGEST**self.gain],
            "delay": [0.0, _MOST_DELAY * self.delay],
            "load": [-_MOST_OFFSET * self.disturbance, _MOST_OFFSET * self.disturbance],
        }


NO_DOUBT = Widths(0, 0, 0)


class Doubted(Perturbed):
    """Each episode has a plant of its own. scale: the widest that any kind of doubt may be.

    An episode remembers its gains, offsets, delay, noise and present pushes as draws within ±1, which the
    widths scale at each step. So a state that is visited again follows the widths of the moment.
    """

    circumstance = "under the doubt that robust=0 turns off"

    def __init__(self, simulator: Simulator, ports: Ports, scale: float) -> None:
        self._count, self.scale = len(ports.drives), scale
        super().__init__(simulator, ports, _MOST_DELAY * scale, 3 * self._count + 2)
        self.set_widths(Widths(scale, scale, scale))

    def set_widths(self, widths: Widths) -> None:
        self.widths, (gain, delay, disturbance) = widths, widths
        gains, offsets, pushes = (
            [size] * self._count
            for size in (gain * log(_STRONGEST), disturbance * _MOST_OFFSET, disturbance * _MOST_PUSH)
        )
        self._sizes = Constant([*gains, *offsets, delay * _MOST_DELAY, disturbance * _MOST_NOISE, *pushes])

    def drawn(self, episodes: int, generator: torch.Generator) -> Tensor:
        count = self._count
        draws = torch.rand(
            2 * count + 3, episodes, generator=generator, device=generator.device, dtype=torch.float32
        )
        gains, offsets, delay, noise, chance = draws.split([count, count, 1, 1, 1])
        gains = ((2 * gains - 1) * (1 + _OVERSHOOT)).clamp(-1, 1)
        gains = gains.where(gains > 0, gains * -log(_WEAKEST) / log(_STRONGEST))
        delay = (delay * (1 + 2 * _OVERSHOOT) - _OVERSHOOT).clamp(0, 1)
        return (torch.cat([gains, 2 * offsets - 1, delay, noise, 0 * offsets]) * (chance > _AS_MODELLED)).T

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        if any(self.widths):
            return super().step(state, commands, stage, generator)
        with blaming(f"{type(unwrapped(self)).__name__}.step"):
            step = self.inner_step(state, commands, stage, generator)
        return step._replace(state=self.packed(step.state, back=[self.remembered(state)]))

    def perturbation(self, own: Tensor, generator: torch.Generator) -> tuple[Perturbation, Tensor]:
        count = self._count
        gains, offsets, delay, noise, pushes = (own * self._sizes.like(own)).split(
            [count, count, 1, 1, count], 1
        )
        # One draw decides both whether a push begins and, given that, its size.
        draws = torch.rand(count, len(own), generator=generator, device=own.device, dtype=own.dtype)
        draws = draws.mul_(2 * self.horizon * count / _PUSHES).sub_(1)
        following = torch.where(draws < 1, draws, own.T[-count:] * _PUSH_DECAY)
        return Perturbation(gains.exp(), offsets + pushes, delay, noise), torch.cat(
            [own.T[:-count], following]
        ).T
