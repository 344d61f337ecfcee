"""Bins that a config leaves open, chosen from the values that occur.

A resumed run chooses its bins again, so any change in what these give would spoil stored runs.
"""

import numpy as np

from mempi_torch.policy.declarations.sensors import Sensor


def even_bins(cells: float, quantities: int, most: int) -> int:
    """The bins for each quantity, which together make about `cells`. Even, so that 0 can be an edge."""
    return max(2, min(most, int(cells ** (1 / quantities) + 1e-9) // 2 * 2))


def blended_edges(
    values: np.ndarray, bins: int, low: float, high: float, snap_to_zero: bool = False
) -> list[float]:
    """Half-way between bins of equal width from `low` to `high`, and bins that `values` use equally.

    snap_to_zero: the edge nearest to 0 is put on it, since a controller mostly needs the sign of an error.
    """
    if low == high:  # it rests at one value nearly always
        low, high = values.min(), values.max()
    shares = np.arange(1, bins) / bins
    edges = (low + (high - low) * shares + np.quantile(values, shares)) / 2
    if snap_to_zero and low < 0 < high:
        edges[abs(edges).argmin()] = 0
    # Rounding keeps the edges readable, and the same on a machine whose last bits differ.
    digits = 2 - int(np.floor(np.log10((high - low) / bins)))
    return np.unique((edges.round(digits) + 0.0).astype(np.float32)).tolist()


def edges_between(values: np.ndarray) -> list[float]:
    """A bin for each of these increasing values, so that any reading counts as the nearest."""
    single = np.unique(values.astype(np.float32))
    middles = (single[:-1] / 2 + single[1:] / 2).astype(np.float32)
    return np.where(middles > single[:-1], middles, single[1:]).tolist()


def described(sensor: Sensor) -> str:
    """What was chosen, for the user."""
    if len(sensor.edges) < 2:
        return f"{sensor.name}: " + (f"2 bins, split at {sensor.edges[0]:g}" if sensor.edges else "1 bin")
    return f"{sensor.name}: {sensor.bins:,} bins with edges from {sensor.edges[0]:g} to {sensor.edges[-1]:g}"
