"""Taking the units out of numbers."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

LIMIT = 8.0  # standard deviations that a network is shown
_ROUNDING = 1e-6  # a spread below this share of the mean is float32's own


class Scaling(NamedTuple):
    """The mean and the standard deviation of each of C numbers, as [C, 1]."""

    mean: Tensor
    spread: Tensor

    @classmethod
    def unknown(cls, count: int, device: torch.device) -> Scaling:
        return cls(torch.zeros(count, 1, device=device), torch.zeros(count, 1, device=device))

    @property
    def factor(self) -> Tensor:
        """1 / spread, and 0 for a number that has never varied."""
        return torch.where(self.spread > _ROUNDING * self.mean.abs() + 1e-30, 1 / self.spread, 0)

    def first(self, count: int) -> Scaling:
        return Scaling(self.mean[:count], self.spread[:count])

    def standard(self, numbers: Tensor) -> Tensor:
        """numbers: [N, C]. Returns [C, N], with outliers held at the limit."""
        return (numbers.T.contiguous() - self.mean).mul_(self.factor).clamp_(-LIMIT, LIMIT)

    def moved(self, numbers: Tensor, share: float) -> Scaling:
        """That of a mixture in which `numbers`, [N, C], make up `share`."""
        shifts = numbers.T.contiguous() - numbers[0, :, None]  # exact for a constant
        size = torch.maximum(shifts.abs().amax(1, keepdim=True), self.spread).clamp_(min=1e-30)
        variance, centre = torch.var_mean(shifts / size, 1, correction=0, keepdim=True)
        shift = centre * size + numbers[0, :, None] - self.mean
        own = (share * variance + (1 - share) * (self.spread / size).square()).sqrt_() * size
        return Scaling(self.mean + share * shift, torch.hypot(own, shift * (share * (1 - share)) ** 0.5))
