"""Bins for a log's readings and states: as the user declares them, or chosen from the rows."""

from collections.abc import Sequence
from math import prod

import numpy as np
import torch

from mempi_torch.policy.declarations.binning import Grid
from mempi_torch.policy.declarations.chosen_bins import blended_edges, edges_between, even_bins
from mempi_torch.policy.declarations.sensors import Sensor

_MOST_BINS, _MOST_CELLS = 32, 4096  # for one quantity, and for all whose bins are left open
ROWS_PER_CASE = 5  # that chosen bins leave, on average


def is_thin(values: np.ndarray, rows: int) -> bool:
    """Whether too few rows share each of these different values for it to be a case of its own."""
    return (len(values) > 16 and rows < 2 * len(values)) or (len(values) > 24 and rows < 10 * len(values))


def open_bins(fixed: Sequence[int], left_open: int, cases: float) -> int:
    """The bins for each quantity that is left open, where the log can fill `cases` combinations of all."""
    return even_bins(min(cases, _MOST_CELLS) / prod(fixed), max(left_open, 1), _MOST_BINS)


def logged_edges(values: np.ndarray, bins: int) -> list[float]:
    """A few wild readings move no edge."""
    if len(different := np.unique(values)) <= bins:
        return edges_between(different)
    low, high = np.quantile(values, [0.01, 0.99], method="nearest")
    return blended_edges(values, bins, low, high, snap_to_zero=True)


def changes(values: np.ndarray, lag: int, lengths: np.ndarray) -> np.ndarray:
    """The change over `lag` rows as a controller works it out: in float32, and never across a start."""
    single = values.astype(np.float32)
    starts = np.repeat(np.cumsum(lengths) - lengths, lengths)
    return single - single[np.maximum(np.arange(len(single)) - lag, starts)]


def bin_indices(sensor: Sensor, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's bin by the controller's own arithmetic, and where it would fault."""
    grid, signals = Grid([sensor], torch.device("cpu")), [torch.from_numpy(values).float()]
    return grid.index(signals).numpy(), grid.faults(signals).numpy()
