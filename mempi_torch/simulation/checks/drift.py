"""Readings and states that keep moving away."""

import numpy as np
from torch import Tensor


def drifts(readings: np.ndarray) -> bool:
    """Whether the reading keeps moving away from where it began, as a count of turns or a heading does.

    From the second quarter of an episode to the last, its distance from the start grows 2.3 times at a
    steady speed, 1.5 times in a random walk, and not at all once it has settled. One that forgets its start
    slowly looks like a random walk by that measure, but its spread over the episodes does not grow.

    readings: [moments, episodes], NaN from an episode's end on.
    """
    quarter = len(readings) // 4
    if quarter == 0:
        return False
    lasting = readings[:, ~np.isnan(readings[-1])]
    earlier, later = lasting[quarter : 2 * quarter], lasting[-quarter:]

    def square(differences: np.ndarray) -> np.floating:
        return np.nanmean(np.square(differences))

    growth, centre = np.sqrt(square(later - lasting[0]) / square(earlier - lasting[0])), np.mean(lasting[0])
    spreading = (square(later - centre) - square(earlier - centre)) / square(later - earlier)
    return bool(growth > 1.8 or (growth > 1.15 and spreading > 0.5))


def is_stationary(first: Tensor, second: Tensor, third: Tensor) -> bool:
    """Whether a closed loop has settled, from its states, [episodes, D], at three evenly spaced times.

    It has not if some variable moves on in the same direction, as in a drift, or spreads, as in a random
    walk. A transient whose second move is under half of its first has little way left to go.
    """

    def surely_positive(values: Tensor) -> Tensor:
        return values.mean(0) > 3 * values.std(0) / len(values) ** 0.5

    earlier, later, centre = second - first, third - second, first.mean(0)
    spreads = surely_positive((third - centre).square() - (first - centre).square())
    fades = later.square().mean(0) < earlier.square().mean(0) / 4
    return not bool(((surely_positive(earlier * later) | spreads) & ~fades).any())
