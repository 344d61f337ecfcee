"""Bins for quantities: as the config gives them, and from a pilot where it does not."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from mempi_torch.envs.gym.quantities import Quantity
from mempi_torch.envs.gym.spaces import Element
from mempi_torch.policy.declarations.chosen_bins import blended_edges, described, even_bins
from mempi_torch.policy.declarations.config_entries import BinEntry
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.runtime.errors import require

SENSOR_CELLS, SENSOR_BINS = 1500, 16  # at most, for all sensors together and for one
MAX_CHOSEN = 10  # quantities whose number of bins is left open
_STATE_CELLS, _STATE_SPLIT = 5000, 3  # a default state splits each sensor bin, within these


def needs_pilot(quantity: Quantity) -> bool:
    settings = quantity.settings
    fixed = settings.keys() & {"edges", "range", "change_of"} or settings.get("bins") == 1
    return not fixed and not _is_discrete(quantity)


def is_learned(quantity: Quantity) -> bool:
    """Whether it says nothing on bins. A range that wraps only marks an angle."""
    settings = quantity.settings
    ranged = "range" in settings and not settings.get("wrap")
    return not (ranged or settings.keys() & {"edges", "bins"} or _is_discrete(quantity))


def changes_of(quantities: Sequence[Quantity]) -> list[Quantity]:
    """A change sensor for each continuous reading that has none yet."""
    covered = [quantity.settings.get("change_of") for quantity in quantities]
    return [
        Quantity(f"{q.name}_change", f"{q.where}_change", {"change_of": q.name}, (), Element())
        for q in quantities
        if q.columns and not _is_discrete(q) and q.name not in covered
    ]


def without_constants(quantities: Sequence[Quantity], pilot: np.ndarray) -> tuple[list[Quantity], list[str]]:
    """One bin for each quantity that needs the pilot but never varied in it, and the names of those."""
    constant = [
        q.name for q in quantities if needs_pilot(q) and np.ptp(q.read(pilot).astype(np.float32)) == 0
    ]
    return [
        replace(q, settings=q.settings | {"bins": 1}) if q.name in constant else q for q in quantities
    ], constant


def default_bins(quantities: Sequence[Quantity], is_state: bool) -> int:
    """The number of bins for each of the quantities that do not say."""
    said = [_discrete(q).bins if _is_discrete(q) else _entry(q).bins for q in quantities]
    left_open, key = said.count(None), quantities[0].where.rpartition(".")[0]
    require(
        left_open <= MAX_CHOSEN,
        f"{left_open} continuous numbers are too many to bin; list fewer in {key}, or set cells=256",
    )
    if not left_open:
        return 1
    taken = prod(bins for bins in said if bins)
    bins = even_bins(SENSOR_CELLS / taken, left_open, SENSOR_BINS)
    split = int((_STATE_CELLS / taken) ** (1 / left_open) / bins)
    return bins * max(1, min(_STATE_SPLIT, split)) if is_state else bins


def declared(
    quantities: Sequence[Quantity], default: int, pilot: np.ndarray, learned: bool = False
) -> tuple[list[Sensor], list[str]]:
    """The sensors, and a description of the bins that were chosen.

    pilot: [N, W], the vector env's numbers.
    learned: quantities that say nothing on bins become learned sensors.
    """
    sensors: dict[str, Sensor] = {}
    choices = []
    for quantity in quantities:
        if _is_discrete(quantity):
            sensor = _discrete(quantity)
        elif (entry := _entry(quantity)).change_of is not None:
            require(
                learned or entry.edges is not None,
                f"{quantity.where}: a change sensor needs edges; with cells=256 they are learned",
            )
            sensor = entry.change(sensors)
        elif learned and is_learned(quantity):
            sensor = Sensor.learned(entry.name, entry.unit, entry.span)
        else:
            sensor = entry.settled() or entry.chosen(default, partial(_pilot_edges, quantity, pilot))
            if entry.bins is None or needs_pilot(quantity):
                choices.append(described(sensor))
        sensors[quantity.name] = sensor
    return list(sensors.values()), choices


def _entry(quantity: Quantity) -> BinEntry:
    return BinEntry(quantity.name, quantity.where, quantity.settings)


def _is_discrete(quantity: Quantity) -> bool:
    keys = quantity.settings.keys()
    return bool(keys & {"count", "labels"}) or (quantity.element.discrete and keys <= {"unit"})


def _discrete(quantity: Quantity) -> Sensor:
    settings, element = quantity.settings, quantity.element
    require(
        settings.keys() <= {"count", "labels", "unit"},
        f"{quantity.where}: with count or labels it is discrete, and takes no edges, bins, range or wrap",
    )
    if not element.discrete:
        return Sensor(quantity.name, **settings)
    values = range(int(element.low), int(element.high) + 1) if element.low else ()
    return Sensor(quantity.name, **{"count": element.count, "values": values, **settings})


def _pilot_edges(quantity: Quantity, pilot: np.ndarray, bins: int) -> list[float]:
    element, values = quantity.element, quantity.read(pilot)
    require(bool(np.isfinite(values).all()), f"{quantity.where}: the pilot met NaN or infinity")
    if element.low == -element.high and values.min() < 0 < values.max() and abs(values.mean()) < values.std():
        values = np.concatenate([values, -values])  # a controller mostly needs the sign, so 0 must be an edge
    low, high = np.quantile(values, [0.005, 0.995])
    # A trained policy goes farther than the pilot, but declared bounds can be far too wide.
    if element.high - element.low <= 3 * (high - low):
        low, high = element.low, element.high
    return blended_edges(values, bins, low, high)
