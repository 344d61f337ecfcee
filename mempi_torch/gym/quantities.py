"""Where each sensor and state variable gets its value."""

from dataclasses import dataclass
from math import pi
from typing import Any

import numpy as np

from mempi_torch.errors import require
from mempi_torch.gym.entries import Entries, checked_entries
from mempi_torch.gym.pools import Pool
from mempi_torch.gym.spaces import Element

_BIN_KEYS = ("edges", "bins", "range", "wrap", "count", "labels", "unit")
_SOURCE_KEYS = ("source", "angle_of")


@dataclass(frozen=True)
class Quantity:
    """
    where: its key in the config. settings: what the config says about its bins.
    columns: of the pool's numbers: one, the cosine and sine of an angle, or none for a change sensor.
    element: what the space says about its values.
    """

    name: str
    where: str
    settings: dict[str, Any]
    columns: tuple[int, ...]
    element: Element

    def read(self, numbers: np.ndarray) -> np.ndarray:
        if len(self.columns) == 2:
            return np.arctan2(numbers[:, self.columns[1]], numbers[:, self.columns[0]])
        return numbers[:, self.columns[0]]


def quantities(entries: Entries, key: str, pool: Pool) -> list[Quantity]:
    """The entries of `env.sensors` or `env.state`. The pool is told which attributes they read."""
    keys = (*_SOURCE_KEYS, *_BIN_KEYS, *(("change_of", "lag") if key == "sensors" else ()))
    found: list[Quantity] = []
    for name, entry in checked_entries(entries, f"env.{key}", keys).items():
        where, element = f"env.{key}.{name}", Element()
        require(
            len(entry.keys() & {*_SOURCE_KEYS, "change_of"}) <= 1,
            f"{where}: give only one of source, angle_of and change_of",
        )
        if "change_of" in entry:
            columns: tuple[int, ...] = ()
        elif "angle_of" in entry:
            pair = entry.pop("angle_of")
            require(isinstance(pair, list | tuple) and len(pair) == 2, f"{where}: angle_of is [cosine, sine]")
            columns = tuple(_column(source, where, pool) for source in pair)
            entry = {"range": [-pi, pi], "wrap": True, "unit": "rad"} | entry
        else:
            position = sum(bool(earlier.columns) for earlier in found)
            columns = (_column(entry.pop("source", position), where, pool),)
            if columns[0] < len(pool.observations.elements):
                element = pool.observations.elements[columns[0]]
        found.append(Quantity(name, where, entry, columns, element))
    return found


def _column(source: object, where: str, pool: Pool) -> int:
    width = len(pool.observations.elements)
    if isinstance(source, str):
        pool.attributes.append(pool.attribute(source))
        return width + len(pool.attributes) - 1
    require(
        type(source) is int and 0 <= source < width,
        f"{where}: the source must be an attribute path or an index of the observation, "
        f"from 0 to {width - 1}, not {source}",
    )
    assert isinstance(source, int)
    return source
