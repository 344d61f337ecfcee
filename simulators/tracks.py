"""Random closed tracks: in polar coordinates, r(θ) = radius · (1 + Σₖ aₖ cos(kθ + φₖ)) for k = 2 to 5."""

from math import pi
from typing import NamedTuple

import torch
from torch import Tensor

HARMONICS = (2, 3, 4, 5)
MAX_WAVINESS = 0.5  # keeps r(θ) above a third of the radius


class Bearing(NamedTuple):
    """A point's place relative to its track, when the track is followed anticlockwise.

    angle: θ of the point. offset: its distance to the left of the line, to first order, in m.
    heading, curvature: of the line at θ, in rad and 1/m. stretch: metres of line for each radian of θ.
    """

    angle: Tensor
    offset: Tensor
    heading: Tensor
    curvature: Tensor
    stretch: Tensor


class Tracks:
    """One track for each of B episodes. numbers: [9, B], the radius, each aₖ and each φₖ."""

    def __init__(self, numbers: Tensor) -> None:
        self.numbers = numbers
        self._radius, self._amplitudes, self._phases = numbers[:, None].split([1, 4, 4])
        self._orders = torch.arange(HARMONICS[0], HARMONICS[-1] + 1, device=numbers.device)[:, None, None]

    @classmethod
    def random(
        cls, count: int, radius: float | Tensor, waviness: float | Tensor, generator: torch.Generator
    ) -> "Tracks":
        """aₖ is uniform from 0 to waviness / k, and φₖ from 0 to 2π."""
        sizes, turns = torch.rand(2, len(HARMONICS), count, generator=generator, device=generator.device)
        amplitudes = [size * waviness / k for size, k in zip(sizes, HARMONICS, strict=True)]
        return cls(torch.stack([torch.ones_like(sizes[0]) * radius, *amplitudes, *turns * (2 * pi)]))

    def radii(self, angle: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """r and its first two derivatives at each angle, [N, B]."""
        phases = self._orders * angle + self._phases
        waves = self._radius * self._amplitudes
        cosines = phases.cos() * waves
        return (
            cosines.sum(0) + self._radius[0],
            (phases.sin() * (waves * -self._orders)).sum(0),
            (cosines * -(self._orders**2)).sum(0),
        )

    def points(self, angle: Tensor) -> tuple[Tensor, Tensor]:
        """x and y of the line at each angle, [N, B]."""
        radius = self.radii(angle)[0]
        return radius * angle.cos(), radius * angle.sin()

    def bearing(self, x: Tensor, y: Tensor) -> Bearing:
        """x, y: [N, B]."""
        angle = torch.atan2(y, x)
        radius, slope, bend = self.radii(angle)
        stretch = torch.hypot(radius, slope)
        return Bearing(
            angle,
            (radius - torch.hypot(x, y)) * radius / stretch,
            angle + pi / 2 - (slope / radius).atan(),
            (radius * (radius - bend) + 2 * slope * slope) / stretch**3,
            stretch,
        )
