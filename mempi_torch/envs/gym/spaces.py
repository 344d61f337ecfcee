"""Gymnasium's spaces as flat rows of numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from math import inf, prod
from typing import Any

import numpy as np

from mempi_torch.runtime.errors import MempiError, import_extra, require

MAX_ELEMENTS = 1024
IMAGE_ADVICE = "a table cannot read an image; give the few numbers that matter, in a wrapper"
_FEW, _MANY = 16, 128  # values of a whole number that always, and never, get a bin each
_CROWDED = 4096  # combinations of discrete readings


@dataclass(frozen=True)
class Element:
    """One number of a space. A discrete one takes the whole numbers from `low` to `high`.

    measured: it is in a Box, whose numbers have an order. path: the keys and indices that lead to it.
    """

    low: float = -inf
    high: float = inf
    discrete: bool = False
    measured: bool = True
    path: tuple[str | int, ...] = ()

    @property
    def count(self) -> int:
        return int(self.high - self.low) + 1


def without_wide_integers(elements: Sequence[Element]) -> list[Element]:
    """Whole numbers with too many values to meet each one become quantities, to be binned."""
    counts = [element.count for element in elements if element.discrete]
    crowded = len(counts) > 1 and prod(counts) > _CROWDED

    def is_wide(element: Element) -> bool:
        if element.measured:
            return element.count > (_FEW if crowded else _MANY)
        return crowded and prod(counts) > _CROWDED * 8 and element.count > _MANY

    return [replace(e, discrete=False) if e.discrete and is_wide(e) else e for e in elements]


class FlatSpace:
    """The numbers of a space, in row-major order, and those of a Tuple or Dict one part after another."""

    def __init__(self, space: Any, what: str, path: tuple[str | int, ...] = ()) -> None:
        kinds = import_extra("gymnasium", "gym").spaces
        self._space, self._scalar = space, isinstance(space, kinds.Discrete)
        self._parts: dict[Any, FlatSpace] = {}
        self._keyed = isinstance(space, kinds.Dict)
        self._name = name = what + "".join(f"[{key!r}]" for key in path)
        if isinstance(space, kinds.Tuple | kinds.Dict):
            parts = space.spaces.items() if self._keyed else enumerate(space.spaces)
            self._parts = {key: FlatSpace(part, what, (*path, key)) for key, part in parts}
            require(bool(self._parts), f"the {name} space is empty")
            self.elements: list[Element] = [e for part in self._parts.values() for e in part.elements]
            self.has_image: bool = any(part.has_image for part in self._parts.values())
            return
        if boxed := isinstance(space, kinds.Box):
            low, high = space.low, space.high
        elif self._scalar:
            low, high = space.start, space.start + space.n - 1
        elif isinstance(space, kinds.MultiDiscrete):
            low, high = space.start, space.start + space.nvec - 1
        elif isinstance(space, kinds.MultiBinary):
            low, high = np.zeros(space.shape), np.ones(space.shape)
        else:
            raise MempiError(
                f"the {name} space is a {type(space).__name__}, which is not a fixed list of numbers; use "
                "Gymnasium's Box, Discrete, MultiDiscrete, MultiBinary, Tuple or Dict, or drop it"
            )
        sides = sum(length >= 7 for length in space.shape)
        self.has_image = boxed and sides >= 2 and (space.dtype == np.uint8 or len(space.shape) > 2)
        require(
            np.size(low) <= MAX_ELEMENTS,
            f"the {name} has {np.size(low):,} numbers, too many for a table; "
            + (IMAGE_ADVICE if self.has_image else "reduce them in a wrapper"),
        )
        whole = not np.issubdtype(space.dtype, np.floating)
        self.elements = [
            Element(
                a, b, whole and (not boxed or b - a < 256), boxed, (*path, k) if np.size(low) > 1 else path
            )
            for k, (a, b) in enumerate(np.array([np.ravel(low), np.ravel(high)], float).T.tolist())
        ]

    @property
    def nested(self) -> bool:
        return bool(self._parts)

    def nearest_zero(self) -> np.ndarray:
        return np.array([np.clip(0, element.low, element.high) for element in self.elements])

    def row(self, value: Any) -> np.ndarray:
        """[elements] float64, in memory of its own."""
        try:
            if self._parts:
                return np.concatenate([part.row(value[key]) for key, part in self._parts.items()])
            return np.array(value, dtype=np.float64).reshape(len(self.elements))
        except MempiError:
            raise
        except (LookupError, TypeError, ValueError) as error:
            shown = " ".join(repr(value).split())[:200]
            raise MempiError(
                f"the {self._name} {shown} does not fit its space, {self._space}; correct one of them"
            ) from error

    def values(self, rows: np.ndarray) -> Any:
        """The `value` of each row."""
        if self._scalar:
            return rows[:, 0].astype(int).tolist()
        if self._parts:
            return [self.value(row) for row in rows]
        return rows.astype(self._space.dtype).reshape(len(rows), *self._space.shape)

    def value(self, row: np.ndarray) -> Any:
        """The inverse of `row`."""
        if self._scalar:
            return int(row[0])
        if not self._parts:
            return row.astype(self._space.dtype).reshape(self._space.shape)
        ends = list(accumulate(len(part.elements) for part in self._parts.values()))[:-1]
        parts = [p.value(own) for p, own in zip(self._parts.values(), np.split(row, ends), strict=True)]
        return dict(zip(self._parts, parts, strict=True)) if self._keyed else tuple(parts)
