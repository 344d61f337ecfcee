"""Bins for a log's readings and states: as the user declares them, or chosen from the rows."""

from collections.abc import Sequence
from math import prod

import numpy as np
import torch

from mempi_torch.declarations.binning import Grid
from mempi_torch.declarations.sensors import Sensor, finite_numbers
from mempi_torch.files.logs.entries import Entry
from mempi_torch.runtime.errors import require

_MOST_BINS, _MOST_CELLS = 32, 4096  # for one quantity, and for all whose bins are left open
ROWS_PER_CASE = 5  # that chosen bins leave, on average


def is_thin(values: np.ndarray, rows: int) -> bool:
    """Whether too few rows share each of these different values for it to be a case of its own."""
    return (len(values) > 16 and rows < 2 * len(values)) or (len(values) > 24 and rows < 10 * len(values))


def open_bins(fixed: Sequence[int], left_open: int, cases: float) -> int:
    """The bins for each quantity that is left open, where the log can fill `cases` combinations of all."""
    each = (min(cases, _MOST_CELLS) / prod(fixed)) ** (1 / max(left_open, 1))
    return max(2, min(_MOST_BINS, int(each + 1e-9) // 2 * 2))


def edges_between(values: np.ndarray) -> list[float]:
    """A bin for each of these increasing values, so that any reading counts as the nearest."""
    single = np.unique(values.astype(np.float32))
    middles = (single[:-1] / 2 + single[1:] / 2).astype(np.float32)
    return np.where(middles > single[:-1], middles, single[1:]).tolist()


def chosen_edges(values: np.ndarray, bins: int) -> list[float]:
    """Half-way between bins of equal width and bins of equal use. A few wild readings move neither."""
    if len(different := np.unique(values)) <= bins:
        return edges_between(different)
    low, high = np.quantile(values, [0.01, 0.99], method="nearest")
    if low == high:
        low, high = different[0], different[-1]
    shares = np.arange(1, bins) / bins
    edges = (low + (high - low) * shares + np.quantile(values, shares)) / 2
    width = (high - low) / bins
    # A controller mostly needs the sign of an error, so an edge near 0 is put on it.
    if low < 0 < high and edges.size:
        edges[abs(edges).argmin()] = 0
    readable = edges.round(2 - int(np.floor(np.log10(width)))) + 0.0
    return np.unique(readable.astype(np.float32)).tolist()


def declared_sensor(entry: Entry, unit: str, earlier: dict[str, Sensor]) -> Sensor | None:
    """The sensor, if the entry settles its edges without the rows."""
    settings, where = entry.settings, f"env.{entry.key}"
    if isinstance(entry.given, Sensor):
        return entry.given
    bins, span, wrap = settings.get("bins"), settings.get("range"), settings.get("wrap", False)
    require(
        bins is None or (type(bins) is int and 1 <= bins <= 2**20),
        f"{where}: bins must be a whole number from 1 to {2**20:,}, not {bins!r}",
    )
    require(type(wrap) is bool, f"{where}: wrap must be true or false; range gives the ends")
    require(span is not None or not wrap, f"{where}: wrap needs a range")
    require(bins is None or "edges" not in settings, f"{where}: give edges or bins, not both")
    if span is not None:
        span = finite_numbers(span, f"{where}: range")
        require(len(span) == 2, f"{where}: range must be [low, high]")
    if entry.change_of is not None:
        require(
            entry.change_of in earlier
            and "edges" in settings
            and settings.keys() <= {"change_of", "edges", "lag"},
            f"{where}: change_of names a measured column listed before it, and takes only edges and lag",
        )
        return Sensor.change(entry.name, earlier[entry.change_of], settings["edges"], settings.get("lag", 1))
    require("lag" not in settings, f"{where}: lag needs change_of")
    if "edges" in settings:
        return Sensor(entry.name, settings["edges"], unit, span if wrap else None)
    if span is not None and bins is not None:
        return Sensor.uniform(entry.name, span[0], span[1], bins, unit, wrap)
    return None


def open_sensor(entry: Entry, unit: str, values: np.ndarray, default_bins: int) -> Sensor:
    settings = entry.settings
    if (span := settings.get("range")) is not None:
        low, high = map(float, span)
        return Sensor.uniform(entry.name, low, high, default_bins, unit, settings.get("wrap", False))
    return Sensor(entry.name, chosen_edges(values, settings.get("bins", default_bins)), unit)


def changes(values: np.ndarray, lag: int, lengths: np.ndarray) -> np.ndarray:
    """The change over `lag` rows as a controller works it out: in float32, and never across a start."""
    single = values.astype(np.float32)
    starts = np.repeat(np.cumsum(lengths) - lengths, lengths)
    return single - single[np.maximum(np.arange(len(single)) - lag, starts)]


def bin_indices(sensor: Sensor, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's bin by the controller's own arithmetic, and where it would fault."""
    grid, signals = Grid([sensor], torch.device("cpu")), [torch.from_numpy(values).float()]
    return grid.index(signals).numpy(), grid.faults(signals).numpy()


def described(sensor: Sensor) -> str:
    if len(sensor.edges) < 2:
        return f"{sensor.name}: " + (f"2 bins, split at {sensor.edges[0]:g}" if sensor.edges else "1 bin")
    return f"{sensor.name}: {sensor.bins:,} bins with edges from {sensor.edges[0]:g} to {sensor.edges[-1]:g}"
