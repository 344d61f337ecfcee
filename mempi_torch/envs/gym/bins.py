"""Bins for quantities: as the config gives them, and from a pilot where it does not."""

from collections.abc import Callable, Sequence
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


def needs_pilot(quantity: Quantity, learned: bool) -> bool:
    """Whether its bins are to be chosen from the values that occur. learned: the cells are learned."""
    settings = quantity.settings
    fixed = settings.keys() & {"edges", "range", "change_of"} or settings.get("bins") == 1
    return not (fixed or _is_discrete(quantity) or (learned and _is_learned(quantity)))


def _is_learned(quantity: Quantity) -> bool:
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


def _default_bins(quantities: Sequence[Quantity], key: str) -> int:
    """The number of bins for each of the quantities that do not say."""
    said = [_discrete(q).bins if _is_discrete(q) else _entry(q).bins for q in quantities]
    left_open = said.count(None)
    require(
        left_open <= MAX_CHOSEN,
        f"{left_open} continuous numbers are too many to bin; list fewer in env.{key}, or set cells=256",
    )
    if not left_open:
        return 1
    taken = prod(bins for bins in said if bins)
    bins = even_bins(SENSOR_CELLS / taken, left_open, SENSOR_BINS)
    split = int((_STATE_CELLS / taken) ** (1 / left_open) / bins)
    return bins * max(1, min(_STATE_SPLIT, split)) if key == "state" else bins


def declared(
    quantities: Sequence[Quantity], key: str, pilot: np.ndarray, learned: bool, warn: Callable[[str], None]
) -> list[Sensor]:
    """The sensors of `env.sensors` or `env.state`, as `key` says. It warns of the bins that it chose.

    pilot: [N, W], the vector env's numbers.
    learned: quantities that say nothing on bins become learned sensors.
    """
    piloted = (quantity for quantity in quantities if needs_pilot(quantity, learned))
    if constant := [q.name for q in piloted if np.ptp(q.read(pilot).astype(np.float32)) == 0]:
        warn(
            f"env.{key} ignores {', '.join(constant)}, which never varied in the pilot; "
            "give a range and bins for any that will"
        )
    quantities = [
        replace(q, settings=q.settings | {"bins": 1}) if q.name in constant else q for q in quantities
    ]
    default = _default_bins([q for q in quantities if not (learned and _is_learned(q))], key)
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
        elif learned and _is_learned(quantity):
            sensor = Sensor.learned(entry.name, entry.unit, entry.span, entry.limits)
        else:
            sensor = entry.settled() or entry.chosen(default, partial(_pilot_edges, quantity, pilot))
            if entry.bins is None or needs_pilot(quantity, learned):
                choices.append(described(sensor))
        sensors[quantity.name] = sensor
    if choices:
        warn(f"chose for env.{key}: {'; '.join(choices)}")
    return list(sensors.values())


def _entry(quantity: Quantity) -> BinEntry:
    return BinEntry(quantity.name, quantity.where, quantity.settings)


def _is_discrete(quantity: Quantity) -> bool:
    keys = quantity.settings.keys()
    return bool(keys & {"count", "labels"}) or (quantity.element.discrete and keys <= {"unit", "limits"})


def _discrete(quantity: Quantity) -> Sensor:
    settings, element = quantity.settings, quantity.element
    require(
        settings.keys() <= {"count", "labels", "unit", "limits"},  # `Sensor` refuses the limits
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
