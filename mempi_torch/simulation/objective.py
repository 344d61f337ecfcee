"""What training on learned cells maximises: the user's return, less a price on rough commands."""

from typing import NamedTuple

import torch
from torch import Tensor

_CALM = 0.1  # a mean change, in shares of a command's range, below which the price stops rising


class Objective(NamedTuple):
    """
    price: the reward that is given up for a change of command over its whole range.
    least: a reward below this counts as this.
    """

    discount: float
    price: float = 0.0
    least: float | None = None

    def rewards(self, earned: Tensor, changes: Tensor) -> Tensor:
        return torch.sub(
            earned if self.least is None else earned.clamp(min=self.least), changes, alpha=self.price
        )


def price_of_change(smooth: float, gain: float, steps: float, roughness: float) -> float:
    """The price at which being rid of all the present roughness is worth less than `smooth` of the gain.

    gain: the return above a random policy's. steps: in an episode. roughness: the mean change in a step.
    """
    return smooth * gain / steps / (roughness + _CALM)
