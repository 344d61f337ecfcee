"""Where each sensor and state variable gets its value."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from math import pi
from typing import Any

import numpy as np

from mempi_torch.envs.gym.attributes import Attribute
from mempi_torch.envs.gym.names import Entries, Names, checked_entries
from mempi_torch.envs.gym.spaces import Element, without_wide_integers
from mempi_torch.envs.gym.vector.copies import Copy
from mempi_torch.policy.declarations.config_entries import BIN_KEYS, SENSOR_KEYS
from mempi_torch.runtime.errors import MempiError, require

_SOURCE_KEYS = ("source", "angle_of")


@dataclass(frozen=True)
class Quantity:
    """
    where: its key in the config. settings: what the config says about its bins.
    columns: of the vector env's numbers: one, the cosine and sine of an angle, or none for a change sensor.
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


class Reader:
    """Reads a list of quantities in one go."""

    def __init__(self, quantities: Sequence[Quantity]) -> None:
        self._columns = np.array([quantity.columns[0] for quantity in quantities], int)
        self._angles = [(k, quantity) for k, quantity in enumerate(quantities) if len(quantity.columns) == 2]

    def read(self, numbers: np.ndarray) -> np.ndarray:
        """[B, quantities] float32, with each column contiguous."""
        rows = numbers.T[self._columns].astype(np.float32, order="C")
        for k, quantity in self._angles:
            rows[k] = quantity.read(numbers)
        return rows.T


class Sources:
    """Turns the entries of `env.sensors` and `env.state` into quantities.

    sample: a copy just after a reset. attributes: those that the entries so far read.
    """

    def __init__(self, sample: Copy, legacy: bool) -> None:
        self._env, self._info, self._exact = sample.env.unwrapped, sample.info, sample.observations.elements
        self.elements = self._exact if legacy else without_wide_integers(self._exact)
        self.names = Names("observation", self.elements, by_key=not legacy)
        self.attributes: list[Attribute] = []

    def quantities(self, entries: Entries | None, key: str, hidden: Sequence[int] = ()) -> list[Quantity]:
        """None stands for the whole observation. Whatever reads a hidden number is left out."""
        if entries is None:
            entries = {name: {"source": k} for k, name in enumerate(self.names.all)}
        keys = (*_SOURCE_KEYS, *BIN_KEYS, "count", "labels", *(SENSOR_KEYS if key == "sensors" else ()))
        checked = checked_entries(entries, f"env.{key}", keys)
        read = [name for name, entry in checked.items() if "change_of" not in entry]
        shown = [k for k in range(len(self.elements)) if k not in hidden]
        order = zip(read, shown if len(read) == len(shown) else range(len(read)), strict=True)
        unsourced = {name: k for name, k in order if not checked[name].keys() & _SOURCE_KEYS}
        places = self.names.placed(unsourced, f"env.{key}")
        found = [
            self._quantity(name, f"env.{key}.{name}", checked[name], places.get(name)) for name in checked
        ]
        gone = [quantity.name for quantity in found if set(quantity.columns) & set(hidden)]
        kept = [q for q in found if q.name not in gone and q.settings.get("change_of") not in gone]
        require(bool(kept), "env.hide leaves the controller nothing to read")
        return kept

    def hidden(self, hide: object) -> list[int]:
        """The indices that `env.hide` names."""
        found: list[int] = []
        for item in hide if isinstance(hide, list | tuple) else [] if hide is None else [hide]:
            inside = type(item) is int and 0 <= item < len(self.elements)
            columns: list[Any] = self.names.under(item) if isinstance(item, str) else [item] * inside
            require(
                bool(columns),
                f"env.hide: {item!r} is neither an index from 0 to {len(self.elements) - 1} nor one of: "
                + ", ".join(self.names.all),
            )
            found += columns
        return found

    def _quantity(self, name: str, where: str, entry: dict[str, Any], place: int | None) -> Quantity:
        require(
            len(entry.keys() & {*_SOURCE_KEYS, "change_of"}) <= 1,
            f"{where}: give only one of source, angle_of and change_of",
        )
        if "change_of" in entry:
            return Quantity(name, where, entry, (), Element())
        if "angle_of" in entry:
            pair = entry.pop("angle_of")
            require(isinstance(pair, list | tuple) and len(pair) == 2, f"{where}: angle_of is [cosine, sine]")
            entry = {"range": [-pi, pi], "wrap": True, "unit": "rad"} | entry
            return Quantity(name, where, entry, tuple(self._column(s, where) for s in pair), Element())
        column = self._column(entry.pop("source", place), where)
        elements = self._exact if entry.keys() & {"count", "labels"} else self.elements
        return Quantity(
            name, where, entry, (column,), elements[column] if column < len(elements) else Element()
        )

    def _column(self, source: object, where: str) -> int:
        width = len(self.elements)
        if isinstance(source, str):
            return self._named_column(source, where)
        require(
            type(source) is int and 0 <= source < width,
            f"{where}: the source must be an attribute path or an index of the observation, "
            f"from 0 to {width - 1}, not {source}",
        )
        assert isinstance(source, int)
        return source

    def _named_column(self, source: str, where: str) -> int:
        key = source.removeprefix("observation.")
        try:
            attribute = Attribute.inside(source, self._env, self._info)
        except MempiError as error:
            if (column := self.names.one(key, where)) is not None:
                return column
            keys = f"; the observation has: {', '.join(self.names.all)}" * self.names.keyed
            raise MempiError(f"{where}: {error}{keys}") from error
        if where.startswith("env.sensors.") and self.names.keyed and self.names.under(source):
            warnings.warn(
                f"{where} reads the environment's attribute {source}; for the observation's key, "
                f"write observation.{source}",
                stacklevel=2,
            )
        self.attributes.append(attribute)
        return len(self.elements) + len(self.attributes) - 1
