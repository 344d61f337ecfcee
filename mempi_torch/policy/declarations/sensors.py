"""How one physical quantity becomes a bin index."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import pairwise
from math import inf
from typing import Any

import numpy as np

from mempi_torch.runtime.errors import MempiError, require

MAX_DISCRETE_READINGS = 2**24  # float32 holds every whole number up to here
OPEN = float(np.finfo(np.float32).max)  # the limit of a side that has none
Limits = Sequence[float | None]


def finite_numbers(values: Iterable[float], what: str) -> tuple[float, ...]:
    """`values` as Python floats, each of which float32 can hold."""
    if isinstance(values, str):
        raise MempiError(f"{what} must be a list of numbers, not {values!r}")
    try:
        numbers = tuple(float(value) for value in values)
    except (TypeError, ValueError, OverflowError) as error:
        raise MempiError(f"{what} must be a list of numbers, not {values!r}") from error
    require(all(abs(number) <= OPEN for number in numbers), f"{what} must be finite in float32")
    return numbers


def _single_precision(values: Iterable[float], what: str) -> tuple[float, ...]:
    rounded = tuple(float(np.float32(number)) for number in finite_numbers(values, what))
    require(all(a < b for a, b in pairwise(rounded)), f"{what} must increase strictly, also in float32")
    return rounded


def require_arc(sensor: Sensor, low: float, high: float, what: str) -> None:
    """An angle's limits are an arc, which runs upwards from `low`, and may cross the end of its `wrap`."""
    require(
        sensor.wrap is None
        or (high - low < sensor.period and abs(low - sensor.wrap[0]) <= 2 * sensor.period),
        f"{what} must be less than a turn, and lie within a turn of the sensor's wrap",
    )


def _checked_limits(sensor: Sensor, limits: Limits, what: str) -> tuple[float, ...]:
    """In float32, with `OPEN` for a side that is None or infinite."""
    require(sensor.count is None, f"{what} are only for a continuous sensor")
    require(sensor.change_of is None, f"{what} belong on {sensor.change_of!r}, the sensor that is read")
    is_pair = isinstance(limits, Sequence | np.ndarray) and not isinstance(limits, str) and len(limits) == 2
    require(is_pair, f"{what} must be (low, high), not {limits!r}")
    ends = [
        side * OPEN if end in (None, side * inf) else end for side, end in zip((-1, 1), limits, strict=True)
    ]
    low, high = _single_precision(ends, what)
    require_arc(sensor, low, high, what)
    return low, high


@dataclass(frozen=True)
class Sensor:
    """A quantity and its bins. Also declares the bins of a state variable.

    Readings, edges and all arithmetic on them are float32, in training and in every export.

    edges: the inner bin edges. A reading falls in bin `number of edges <= reading`, so the outer
        bins take everything out of range.
    wrap: (low, high) of a circular quantity. A reading is first moved by whole turns into that range.
    count: makes the sensor discrete, with readings 0 to count - 1. Any other reading is a fault.
    values: the increasing readings of a discrete sensor, where they are not 0 to count - 1.
    labels: a name for each discrete reading.
    change_of: makes this the change in the named sensor over the last `lag` steps. The controller
        works it out, so it takes no reading. Before the first step, the first reading is assumed.
    is_learned: training chooses where to split the reading, so it has no edges. It must be finite.
    limits: (low, high), outside which a sketch stops the robot. They replace those that training would
        measure. None leaves a side open.
    travel: (low, high) of the hard stops, as of a joint. Measured limits then lie little beyond them.
    source_limits: of a change sensor, the `limits` of the sensor that it is the change of.

    The last three only shape the policy's envelope. They change no command, so they are neither compared
    nor stored.
    """

    name: str
    edges: Sequence[float] = ()
    unit: str = ""
    wrap: Sequence[float] | None = None
    count: int | None = None
    values: Sequence[float] = ()
    labels: Sequence[str] = ()
    change_of: str | None = None
    lag: int = 1
    is_learned: bool = False
    limits: Limits | None = field(default=None, compare=False)
    travel: Sequence[float] | None = field(default=None, compare=False)
    source_limits: Limits | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        where = f"sensor {self.name!r}"
        require(isinstance(self.name, str) and self.name != "", f"{where}: the name must be text")
        require(isinstance(self.unit, str), f"{where}: the unit must be text")
        require(type(self.lag) is int and 1 <= self.lag <= 64, f"{where}: lag must be from 1 to 64")
        require(not isinstance(self.labels, str), f"{where}: labels must be a list, not one text")
        object.__setattr__(self, "edges", _single_precision(self.edges, f"{where}: edges"))
        object.__setattr__(self, "values", _single_precision(self.values, f"{where}: values"))
        object.__setattr__(self, "labels", tuple(str(label) for label in self.labels))
        if self.wrap is not None:
            span = _single_precision(self.wrap, f"{where}: wrap")
            require(len(span) == 2, f"{where}: wrap must be (low, high)")
            require(all(span[0] < e < span[1] for e in self.edges), f"{where}: edges must lie inside wrap")
            object.__setattr__(self, "wrap", span)
        if self.count is None and (self.labels or self.values):
            object.__setattr__(self, "count", len(self.labels or self.values))
        require(type(self.is_learned) is bool, f"{where}: is_learned must be true or false")
        require(
            not self.is_learned or (not self.edges and self.count is None),
            f"{where}: a learned sensor has no edges, count, values or labels",
        )
        if self.count is not None:
            require(type(self.count) is int and self.count >= 1, f"{where}: count must be at least 1")
            require(
                not self.edges and self.wrap is None and self.change_of is None,
                f"{where}: a discrete sensor has no edges, wrap or change_of",
            )
            require(len(self.values) in (0, self.count), f"{where}: give {self.count} values")
            require(
                len(set(self.labels)) == len(self.labels) and len(self.labels) in (0, self.count),
                f"{where}: give {self.count} different labels",
            )
        for key in ("limits", "travel"):
            if (ends := getattr(self, key)) is not None:
                object.__setattr__(self, key, _checked_limits(self, ends, f"{where}: {key}"))

    @classmethod
    def learned(
        cls, name: str, unit: str = "", wrap: Sequence[float] | None = None, limits: Limits | None = None
    ) -> Sensor:
        """A reading with no edges and no range. `wrap=(low, high)` marks an angle."""
        return cls(name, unit=unit, wrap=wrap, is_learned=True, limits=limits)

    @classmethod
    def uniform(
        cls,
        name: str,
        low: float,
        high: float,
        bins: int,
        unit: str = "",
        wrap: bool = False,
        limits: Limits | None = None,
    ) -> Sensor:
        """`bins` equal bins from `low` to `high`; with `wrap`, `high` meets `low`."""
        require(
            isinstance(bins, int) and 1 <= bins <= 2**20,
            f"sensor {name!r}: bins must be a whole number from 1 to {2**20:,}, not {bins}",
        )
        require(low < high, f"sensor {name!r}: low ({low}) must be below high ({high})")
        edges = [(low * (bins - k) + high * k) / bins for k in range(1, bins)]
        return cls(name, edges, unit, (low, high) if wrap else None, limits=limits)

    @classmethod
    def mirrored(
        cls,
        name: str,
        edges: Sequence[float],
        unit: str = "",
        wrap: Sequence[float] | None = None,
        limits: Limits | None = None,
    ) -> Sensor:
        """Bins that are symmetric about 0, from the edges at and above 0."""
        return cls(name, [*(-edge for edge in reversed(edges) if edge), *edges], unit, wrap, limits=limits)

    @classmethod
    def discrete(cls, name: str, choices: int | Sequence[str]) -> Sensor:
        """A reading that is an index: give how many there are, or their labels."""
        return cls(name, count=choices) if isinstance(choices, int) else cls(name, labels=choices)

    @classmethod
    def change(cls, name: str, of: Sensor, edges: Sequence[float] | None = None, lag: int = 1) -> Sensor:
        """The change in `of` over `lag` steps; the short way round if `of` wraps. Learned without `edges`."""
        require(isinstance(of, Sensor), f"sensor {name!r}: `of` must be the Sensor itself, not {of!r}")
        wrap = None if of.wrap is None else (-of.period / 2, of.period / 2)
        given = () if edges is None else edges
        return cls(
            name,
            given,
            of.unit,
            wrap,
            change_of=of.name,
            lag=lag,
            is_learned=edges is None,
            source_limits=of.limits,
        )

    @property
    def bins(self) -> int:
        return len(self.edges) + 1 if self.count is None else self.count

    @cached_property
    def period(self) -> float:
        """high - low of a wrapped sensor, in float32."""
        assert self.wrap is not None
        return float(np.float32(self.wrap[1]) - np.float32(self.wrap[0]))

    def to_data(self) -> dict[str, Any]:
        """The constructor's arguments. A sensor with bins has exactly the keys of format version 1."""
        left_out = ["limits", "travel", "source_limits"] + ["is_learned"] * (not self.is_learned)
        return {key: value for key, value in asdict(self).items() if key not in left_out}

    def describe_bin(self, index: int) -> str:
        """The readings that fall in a bin, for people."""
        if self.count is not None:
            if self.labels:
                return self.labels[index]
            return f"{self.values[index]:g}" if self.values else str(index)
        ends = self.wrap or (None, None)
        low = self.edges[index - 1] if index > 0 else ends[0]
        high = self.edges[index] if index < len(self.edges) else ends[1]
        if low is None:
            return "any" if high is None else f"< {high:.3g}"
        return f">= {low:.3g}" if high is None else f"{low:.3g} to {high:.3g}"


def inputs_of(sensors: Sequence[Sensor]) -> list[Sensor]:
    """The sensors that take a reading, in the order of the readings."""
    return [sensor for sensor in sensors if sensor.change_of is None]


def with_sources(sensors: Sequence[Sensor]) -> list[Sensor]:
    """Each reading that only a change sensor names, as a sensor of one bin just before it.

    The controller takes that reading and works out its change, but the table never sees the reading itself.
    """
    names, complete = {sensor.name for sensor in sensors}, []
    for sensor in sensors:
        if sensor.change_of is not None and sensor.change_of not in names:
            names.add(sensor.change_of)
            complete.append(
                Sensor(sensor.change_of, unit=sensor.unit, wrap=sensor.wrap, limits=sensor.source_limits)
            )
        complete.append(sensor)
    return complete
