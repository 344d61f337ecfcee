"""What training maximises: the user's return, less a price on chatter."""

from typing import NamedTuple

import torch
from torch import Tensor

_CALM = 0.1  # a mean change, in shares of a command's range, below which the price stops rising


class Price(NamedTuple):
    """The reward that training gives up for changing a command.

    size: for a change over the command's whole range, and in proportion for less. `smooth` sets it.
    switch: for a step with any change at all. It is `switch_cost`.
    """

    size: float = 0.0
    switch: float = 0.0

    def charged(self, rewards: Tensor, changes: Tensor, switches: Tensor | None = None) -> Tensor:
        """changes: their sizes. switches: their number, where `changes` is a sum over several steps."""
        rewards = torch.sub(rewards, changes, alpha=self.size)
        return (
            rewards - self.switch * (changes > 0 if switches is None else switches)
            if self.switch
            else rewards
        )

    def scaled(self, share: float) -> "Price":
        return Price(self.size * share, self.switch * share)


class Objective(NamedTuple):
    """least: a reward below this counts as this."""

    discount: float
    price: Price = Price()
    least: float | None = None

    def rewards(self, earned: Tensor, changes: Tensor) -> Tensor:
        return self.price.charged(earned if self.least is None else earned.clamp(min=self.least), changes)


def price_of_size(smooth: float, gain: float, steps: float, roughness: float) -> float:
    """The price at which being rid of all the present roughness is worth less than `smooth` of the gain.

    gain: the return above a random policy's. steps: in an episode. roughness: the mean change in a step.
    """
    return smooth * gain / steps / (roughness + _CALM)
