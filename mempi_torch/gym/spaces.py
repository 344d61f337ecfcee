"""Gymnasium's spaces as flat rows of numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from mempi_torch.errors import MempiError, import_extra, require

MAX_ELEMENTS = 1024


@dataclass(frozen=True)
class Element:
    """One number of a space. A discrete one takes the whole numbers from `low` to `high`."""

    low: float = -inf
    high: float = inf
    discrete: bool = False

    @property
    def count(self) -> int:
        return int(self.high - self.low) + 1


class FlatSpace:
    """The numbers of a space, in row-major order, and those of a Tuple or Dict one part after another."""

    def __init__(self, space: Any, what: str) -> None:
        kinds = import_extra("gymnasium", "gym").spaces
        self._space, self._scalar = space, isinstance(space, kinds.Discrete)
        self._parts: dict[Any, FlatSpace] = {}
        self._keyed = isinstance(space, kinds.Dict)
        if isinstance(space, kinds.Tuple | kinds.Dict):
            parts = space.spaces.items() if self._keyed else enumerate(space.spaces)
            self._parts = {key: FlatSpace(part, what) for key, part in parts}
            self.elements: list[Element] = [e for part in self._parts.values() for e in part.elements]
            return
        if isinstance(space, kinds.Box):
            low, high = space.low, space.high
        elif self._scalar:
            low, high = space.start, space.start + space.n - 1
        elif isinstance(space, kinds.MultiDiscrete):
            low, high = space.start, space.start + space.nvec - 1
        elif isinstance(space, kinds.MultiBinary):
            low, high = np.zeros(space.shape), np.ones(space.shape)
        else:
            raise MempiError(f"the {what} space has a {type(space).__name__}, which is not a list of numbers")
        require(
            np.size(low) <= MAX_ELEMENTS,
            f"the {what} has {np.size(low):,} numbers, too many for a table; reduce them in a wrapper",
        )
        whole = not np.issubdtype(space.dtype, np.floating)
        self.elements = [
            Element(
                float(a), float(b), whole and (not isinstance(space, kinds.Box) or float(b) - float(a) < 256)
            )
            for a, b in zip(np.ravel(low), np.ravel(high), strict=True)
        ]

    @property
    def nested(self) -> bool:
        return bool(self._parts)

    def rows(self, values: Sequence[Any]) -> np.ndarray:
        """[len(values), elements] float64."""
        if self._parts:
            return np.hstack(
                [part.rows([value[key] for value in values]) for key, part in self._parts.items()]
            )
        return np.array(values, dtype=np.float64).reshape(len(values), len(self.elements))

    def values(self, rows: np.ndarray) -> Sequence[Any]:
        """The inverse of `rows`."""
        if self._scalar:
            return rows[:, 0].astype(np.int64).tolist()
        if not self._parts:
            return list(rows.astype(self._space.dtype).reshape(len(rows), *self._space.shape))
        ends = np.cumsum([len(part.elements) for part in self._parts.values()])[:-1]
        parts = [p.values(own) for p, own in zip(self._parts.values(), np.split(rows, ends, 1), strict=True)]
        joined = list(zip(*parts, strict=True))
        return [dict(zip(self._parts, value, strict=True)) for value in joined] if self._keyed else joined
