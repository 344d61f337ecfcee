"""Readings that only grow."""

import numpy as np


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
