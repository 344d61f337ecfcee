"""How many integer counts stand for one unit of each reading and command."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from math import floor, inf, isclose, log2, log10
from numbers import Real

import numpy as np

from mempi_torch.policy.declarations.features import features_of
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.table import Policy
from mempi_torch.runtime.errors import MempiError, require, suggestion

TURN = 2**16  # counts, so that an angle wraps as a uint16_t does
LARGEST = 2**30  # of any stored count, and of a scale or its inverse
USUAL_COUNTS = 2**11  # a learned signal's usual reach; its 16 bits then span at least 16 times that
_USUAL_ARC = 1 / 8  # the reach of a `sine` or `cosine` feature that has as many counts
_COUNTS_IN_A_BIN = 1000  # at least


def decimal_scale(values: Sequence[float], what: str) -> float:
    """The smallest power of ten that makes `values` whole, or that keeps them apart with five digits."""
    numbers = np.unique(values)
    for power in (*range(10), *range(-1, -10, -1)):
        scaled = numbers * 10.0**power
        counts, size = scaled.round(), abs(scaled).max()
        is_close = abs(scaled - counts).max() <= 2e-7 * size or size >= 1e4
        if is_close and size <= LARGEST and len(set(counts)) == len(numbers):
            return 10.0**power
    raise MempiError(f"{what}: its values do not fit 32-bit integers; declare it in another unit")


def usual_signals(policy: Policy) -> dict[int, tuple[float, float]]:
    """For each sensor that a split weighs as it is: its median, and how far from that it usually goes."""
    tree = policy.tree
    if tree is None:
        return {}
    low, median, high = tree.typical.cpu().double().numpy()
    reach = np.maximum(high - median, median - low)
    reach = np.where(reach > 0, reach, np.where(median != 0, abs(median), 1))
    weighed = (feature.sensor for feature in features_of(policy.interface.sensors) if feature.kind == "value")
    return {k: (float(median[k]), float(reach[k])) for k in weighed}


def filter_reaches(policy: Policy) -> list[float]:
    """How far from 0 each filter usually goes.

    One that is nearly always 0, as the change in a setpoint is, says little of its own size. So a reach is
    at least that at which the filter would be the largest term in one of its splits.
    """
    tree, sensors, count = policy.tree, policy.interface.sensors, len(policy.interface.filters)
    if tree is None or not count:
        return []
    usual, own = usual_signals(policy), abs(tree.typical.cpu().double().numpy()[:, -count:]).max(0)
    others = [
        usual[k][1] if kind == "value" else {"bin": sensors[k].bins / 2, "is": 1}.get(kind, _USUAL_ARC)
        for kind, k, _ in features_of(sensors)
    ]
    weights = abs(tree.weights.cpu().double().numpy())
    largest_terms, weights = (weights * [*others, *own]).max(1, keepdims=True), weights[:, -count:]
    matching = np.divide(largest_terms, weights, out=np.full_like(weights, inf), where=weights > 0)
    matching = matching.min(0, initial=inf)
    reaches = np.maximum(own, np.where(matching < inf, matching, 0))
    return np.where(reaches > 0, reaches, 1).tolist()


def reading_scales(policy: Policy, chosen: Mapping[str, float]) -> list[float]:
    """Counts per unit of each reading: as `chosen` by name, or fine enough for each sensor that uses it."""
    interface, usual = policy.interface, usual_signals(policy)
    names = [sensor.name for sensor in interface.inputs]
    for name, scale in chosen.items():
        require(name in names, f"scale: there is no reading {name!r}; {suggestion(name, names) or names}")
        require(
            isinstance(scale, Real) and 1 / LARGEST <= scale <= LARGEST,
            f"scale: {name!r} needs a number of counts per unit from 1e-9 to 1e9, not {scale!r}",
        )
    users: list[list[tuple[Sensor, tuple[float, float] | None]]] = [[] for _ in names]
    for k, position in enumerate(interface.reading_positions):
        users[position].append((interface.sensors[k], usual.get(k)))
    for one, reach in zip(interface.filters, filter_reaches(policy), strict=True):
        if one.kind == "change":
            position = names.index(one.of)
            users[position].append((interface.inputs[position], (0.0, reach)))
    return [_scale(*pair, chosen.get(pair[0].name)) for pair in zip(interface.inputs, users, strict=True)]


def _scale(
    reading: Sensor, users: Sequence[tuple[Sensor, tuple[float, float] | None]], chosen: float | None
) -> float:
    where = f"sensor {reading.name!r}"
    if reading.count is not None:
        require(chosen is None, f"scale: {where} is discrete, so its scale cannot be chosen")
        return decimal_scale(reading.values, where) if reading.values else 1.0
    periods = [sensor.period for sensor, _ in users if sensor.wrap is not None]
    if periods:
        require(chosen is None, f"scale: {where} is an angle, which always has {TURN} counts in a turn")
        require(
            isclose(min(periods), max(periods), rel_tol=1e-6),
            f"{where}: integers need it and its changes to wrap with one period; use Sensor.change",
        )
    wishes, size = [], 0.0
    for sensor, usual in users:
        size = max([size, *map(abs, [*sensor.edges, *(sensor.wrap or ())])])
        if usual is not None:
            wishes.append(2.0 ** floor(log2(USUAL_COUNTS / usual[1])))
            size = max(size, abs(usual[0]) + 32 * usual[1])
        elif sensor.edges:
            narrowest = np.diff(sensor.edges).min(initial=max(map(abs, sensor.edges)) or 0.01)
            wishes.append(10.0 ** -floor(log10(narrowest / _COUNTS_IN_A_BIN) + 1e-6))
    most = min(LARGEST / size if size else inf, LARGEST)
    fitting = min(max(wishes, default=1.0), 10.0 ** floor(log10(most)))
    scale = TURN / periods[0] if periods else float(chosen or fitting)
    remedy = "declare it in another unit" if chosen is None else f"give a scale of at most {most:.3g}"
    require(1 / LARGEST <= scale <= most, f"{where}: its range does not fit 32-bit integers; {remedy}")
    return scale


def as_ratio(scale: float) -> Fraction:
    """`scale` to about nine digits, with a numerator and a denominator that fit an int32_t."""
    if scale < 1:
        return 1 / as_ratio(1 / scale)
    return Fraction(scale).limit_denominator(int(min(max(1e3, 1e6 / scale), LARGEST / scale)))
