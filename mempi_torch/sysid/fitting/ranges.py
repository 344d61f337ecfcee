"""The parameters to fit, each on a scale from 0 at the low end of its range to 1 at the high end."""

from collections.abc import Mapping, Sequence
from math import isfinite
from numbers import Real

import torch
from torch import Tensor

from mempi_torch.runtime.errors import MempiError, require

EXAMPLE = "'fit={mass: [0.5, 2]}'"


class Ranges:
    """A positive range has a logarithmic scale, on which the products and ratios of physics are straight."""

    def __init__(self, given: object) -> None:
        if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
            raise MempiError(f"fit must give each parameter's range, such as {EXAMPLE}, not {given!r}")
        for name, ends in given.items():
            require(
                isinstance(ends, Sequence)
                and len(ends) == 2
                and all(isinstance(end, Real) and type(end) is not bool and isfinite(end) for end in ends),
                f"fit.{name} must be [low, high], two finite numbers, not {ends!r}",
            )
            require(ends[0] < ends[1], f"fit.{name}: low ({ends[0]:g}) must be below high ({ends[1]:g})")
        self.names: list[str] = list(given)
        self.low, self.high = torch.tensor(list(given.values()), dtype=torch.float64).view(-1, 2).T
        self._logarithmic = self.low > 0
        self._origin = self._straight(self.low)
        self._width = self._straight(self.high) - self._origin

    def values(self, places: Tensor) -> Tensor:
        """places: [..., P]. No value leaves its range, as the simulator may refuse one that does."""
        straight = self._origin + places * self._width
        return straight.exp().where(self._logarithmic, straight).clamp(self.low, self.high)

    def places(self, values: Tensor) -> Tensor:
        return (self._straight(values.clamp(self.low, self.high)) - self._origin) / self._width

    def _straight(self, values: Tensor) -> Tensor:
        return values.log().where(self._logarithmic, values)
