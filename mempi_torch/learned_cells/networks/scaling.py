"""Taking the units out of numbers."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

LIMIT = 8.0  # standard deviations that a network is shown
_DAMPING = 0.02  # added to each variance that whitening divides by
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

    def points(self, numbers: Tensor) -> Tensor:
        """[N, C] to [N, C], with outliers left as they are, as a split sees them."""
        return (numbers - self.mean.T) * self.factor.T

    def moved(self, numbers: Tensor, share: float) -> Scaling:
        """That of a mixture in which `numbers`, [N, C], make up `share`."""
        shifts = numbers.T.contiguous() - numbers[0, :, None]  # exact for a constant
        size = torch.maximum(shifts.abs().amax(1, keepdim=True), self.spread).clamp_(min=1e-30)
        variance, centre = torch.var_mean(shifts / size, 1, correction=0, keepdim=True)
        shift = centre * size + numbers[0, :, None] - self.mean
        own = (share * variance + (1 - share) * (self.spread / size).square()).sqrt_() * size
        return Scaling(self.mean + share * shift, torch.hypot(own, shift * (share * (1 - share)) ** 0.5))


class Whitening(NamedTuple):
    """Standardises C numbers, and takes the correlation out of the first F.

    What a bank of filters knows lies in the small differences between them, which a network is slow to find.

    correlation: [F, F], of the standardised numbers. matrix: [F, F], about its inverse square root.
    """

    scaling: Scaling
    correlation: Tensor
    matrix: Tensor

    @classmethod
    def unknown(cls, count: int, whitened: int, device: torch.device) -> Whitening:
        return cls(Scaling.unknown(count, device), *torch.eye(whitened, device=device).expand(2, -1, -1))

    def __call__(self, numbers: Tensor) -> Tensor:
        """numbers: [N, C], or only the first so many. Returns them as columns."""
        return self.for_features(numbers.shape[1])(numbers)

    def for_features(self, count: int) -> Callable[[Tensor], Tensor]:
        """The same for the first `count` numbers, with the work that all calls share done once."""
        first, whitened = self.scaling.first(count), len(self.matrix)
        factor = first.factor

        def standard(numbers: Tensor) -> Tensor:
            columns = (numbers.T - first.mean).mul_(factor).clamp_(-LIMIT, LIMIT)
            if whitened:
                columns[:whitened] = (self.matrix @ columns[:whitened]).clamp_(-LIMIT, LIMIT)
            return columns

        return standard

    def moved(self, numbers: Tensor, share: float) -> Whitening:
        scaling, whitened = self.scaling.moved(numbers, share), len(self.matrix)
        if not whitened:
            return self._replace(scaling=scaling)
        standard = scaling.first(whitened).standard(numbers[:, :whitened])
        correlation = self.correlation.lerp(standard @ standard.T / len(numbers), share)
        variances, axes = torch.linalg.eigh(correlation.cpu())  # which MPS lacks; the matrix is small
        matrix = axes * (variances.clamp(min=0) + _DAMPING).rsqrt() @ axes.T
        return Whitening(scaling, correlation, matrix.to(numbers.device))
