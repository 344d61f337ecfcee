"""Bins for quantities: as the config gives them, and from a pilot where it does not."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from mempi_torch.declarations.sensors import Sensor, finite_numbers
from mempi_torch.gym.quantities import Quantity
from mempi_torch.gym.spaces import Element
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
    """The number of bins for each of the quantities that do not say. Even, so that 0 can be an edge."""
    said = [_given_bins(quantity) for quantity in quantities]
    left_open, key = said.count(None), quantities[0].where.rpartition(".")[0]
    require(
        left_open <= MAX_CHOSEN,
        f"{left_open} continuous numbers are too many to bin; list fewer in {key}, or set cells=256",
    )
    if not left_open:
        return 1
    taken = prod(bins for bins in said if bins)
    bins = max(2, min(SENSOR_BINS, int((SENSOR_CELLS / taken) ** (1 / left_open)) // 2 * 2))
    split = int((_STATE_CELLS / taken) ** (1 / left_open) / bins)
    return bins * max(1, min(_STATE_SPLIT, split)) if is_state else bins


def declared(
    quantities: Sequence[Quantity], default: int, pilot: np.ndarray, learned: bool = False
) -> tuple[list[Sensor], list[str]]:
    """The sensors, and a description of the bins that were chosen.

    pilot: [N, W], the pool's numbers. learned: quantities that say nothing on bins become learned sensors.
    """
    sensors: dict[str, Sensor] = {}
    choices = []
    for quantity in quantities:
        if not quantity.columns:
            sensor = _change(quantity, sensors, learned)
        elif _is_discrete(quantity):
            sensor = _discrete(quantity)
        else:
            sensor = _continuous(quantity, default, pilot, learned)
        binned = sensor.count is None and not sensor.is_learned
        if binned and (needs_pilot(quantity) or _given_bins(quantity) is None):
            choices.append(_described(sensor))
        sensors[quantity.name] = sensor
    return list(sensors.values()), choices


def _described(sensor: Sensor) -> str:
    if len(sensor.edges) < 2:
        return (
            f"{sensor.name}: 2 bins, split at {sensor.edges[0]:.3g}"
            if sensor.edges
            else f"{sensor.name}: 1 bin"
        )
    return (
        f"{sensor.name}: {sensor.bins} bins with edges from {sensor.edges[0]:.3g} to {sensor.edges[-1]:.3g}"
    )


def _is_discrete(quantity: Quantity) -> bool:
    keys = quantity.settings.keys()
    return bool(keys & {"count", "labels"}) or (quantity.element.discrete and keys <= {"unit"})


def _given_bins(quantity: Quantity) -> int | None:
    if _is_discrete(quantity):
        return _discrete(quantity).bins
    if "edges" in quantity.settings:
        require("bins" not in quantity.settings, f"{quantity.where}: give edges or bins, not both")
        return len(finite_numbers(quantity.settings["edges"], f"{quantity.where}: edges")) + 1
    bins = quantity.settings.get("bins")
    require(
        bins is None or (type(bins) is int and 1 <= bins <= 2**20),
        f"{quantity.where}: bins must be a whole number from 1 to {2**20:,}, not {bins}",
    )
    return bins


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


def _continuous(quantity: Quantity, default: int, pilot: np.ndarray, learned: bool) -> Sensor:
    settings, where = quantity.settings, quantity.where
    unit, wrap, span = settings.get("unit", ""), settings.get("wrap", False), settings.get("range")
    require(type(wrap) is bool, f"{where}: wrap must be true or false; range gives the ends")
    require("lag" not in settings, f"{where}: lag needs change_of")
    if span is not None:
        span = finite_numbers(span, f"{where}: range")
        require(len(span) == 2, f"{where}: range must be [low, high]")
    require(span is not None or not wrap, f"{where}: wrap needs a range")
    if learned and is_learned(quantity):
        return Sensor.learned(quantity.name, unit, span)
    if "edges" in settings:
        return Sensor(quantity.name, settings["edges"], unit, span if wrap else None)
    bins = settings.get("bins", default)
    if span is not None:
        return Sensor.uniform(quantity.name, span[0], span[1], bins, unit, wrap)
    return Sensor(
        quantity.name, _chosen_edges(quantity, bins, quantity.read(pilot)) if bins > 1 else (), unit
    )


def _change(quantity: Quantity, earlier: dict[str, Sensor], learned: bool) -> Sensor:
    settings, where = quantity.settings, quantity.where
    require(str(settings["change_of"]) in earlier, f"{where}: change_of must name a sensor listed before it")
    require(
        (learned or "edges" in settings) and settings.keys() <= {"change_of", "edges", "lag"},
        f"{where}: a change sensor takes edges, and optionally lag; with cells=256 its edges are learned",
    )
    return Sensor.change(
        quantity.name, earlier[settings["change_of"]], settings.get("edges"), settings.get("lag", 1)
    )


def _chosen_edges(quantity: Quantity, bins: int, values: np.ndarray) -> list[float]:
    """Half-way between bins of equal width, to cover the range, and of equal use in the pilot."""
    require(bool(np.isfinite(values).all()), f"{quantity.where}: the pilot met NaN or infinity")
    element = quantity.element
    if element.low == -element.high and values.min() < 0 < values.max() and abs(values.mean()) < values.std():
        values = np.concatenate([values, -values])  # a controller mostly needs the sign, so 0 must be an edge
    low, high = np.quantile(values, [0.005, 0.995])
    # A trained policy goes farther than the pilot, but declared bounds can be far too wide.
    if element.high - element.low <= 3 * (high - low):
        low, high = element.low, element.high
    if low == high:  # it rests at one value nearly always
        low, high = values.min(), values.max()
    shares = np.arange(1, bins) / bins
    edges = (low + (high - low) * shares + np.quantile(values, shares)) / 2
    # Rounding keeps the edges readable, and the same on a machine whose last bits differ.
    digits = 2 - int(np.floor(np.log10((high - low) / bins)))
    return np.unique((edges.round(digits) + 0.0).astype(np.float32)).tolist()
