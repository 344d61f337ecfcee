"""A policy's edges, commands and splits as integers."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil, log2
from typing import NamedTuple

import numpy as np

from mempi_torch.deploy.export.layout import filter_sources, reading_positions
from mempi_torch.deploy.export.scales import (
    USUAL_COUNTS,
    decimal_scale,
    filter_reaches,
    reading_scales,
    usual_signals,
)
from mempi_torch.policy.declarations.features import features_of, half_turns
from mempi_torch.policy.declarations.filters import MAX_SHIFT
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.table import Policy
from mempi_torch.runtime.errors import require

MIDDLE, TOP = 2**15, 2**16 - 1  # of a feature's code
_ARC_COUNTS = 2**14  # in one unit of a `sine` or `cosine` feature
GUARD_BITS = MAX_SHIFT  # of a filter, below its code
_COMMAND_BITS = 14  # of a drive, so that its mean has room for twice the largest command
_FINEST_FILTER = -12  # the shift of a window that still holds 8 counts either way
_LARGEST_WEIGHT = 127
_MULTIPLIERS = np.linspace(1, 0.7, 64)


class Window(NamedTuple):
    """A signal's code is (signal - low) / 2**shift, rounded down, and held within 0 to TOP."""

    low: int
    shift: int


@dataclass(frozen=True, eq=False)
class Rounded:
    """All that the integer controller computes with. A count is a physical value times its scale.

    marks: for each sensor, its edges or its discrete values. lows: where each wrapped sensor's turn starts.
    commands: each actuator's values. windows: by sensor, for the `value` features.
    weights: [S, features], of `weight_bytes` each, and thresholds: [S], over the features' codes.
    command_shifts: an actuator drives its filters with (u - safe) / 2**shift, rounded down.
    filter_gains: a filter adds its drive times 2**gain in each step, and its top 16 bits are its code.
    envelope: by the position of each reading that has limits, the lowest and the highest count within them.
    """

    policy: Policy
    reading_scales: list[float]
    command_scales: list[float]
    marks: list[list[int]]
    lows: dict[int, int]
    commands: list[list[int]]
    safe: list[int]
    windows: dict[int, Window]
    weights: np.ndarray
    thresholds: np.ndarray
    command_shifts: list[int]
    filter_gains: list[int]
    envelope: dict[int, tuple[int, int]]

    @property
    def weight_bytes(self) -> int:
        return _weight_bytes(self.policy)


def rounded(policy: Policy, scales: Mapping[str, float] | None = None) -> Rounded:
    """scales: counts per unit, for the readings whose scale is not to be chosen here."""
    sensors, actuators = policy.interface.sensors, policy.interface.actuators
    by_reading = reading_scales(policy, scales or {})
    by_sensor = [by_reading[position] for position in reading_positions(policy.interface)]
    by_command = [decimal_scale([*a.values, a.safe or 0.0], f"actuator {a.name!r}") for a in actuators]
    windows = {k: _window(*usual, by_sensor[k]) for k, usual in usual_signals(policy).items()}
    pairs = list(zip(actuators, by_command, strict=True))
    commands = [[round(value * scale) for value in actuator.values] for actuator, scale in pairs]
    safe = [round((actuator.safe or 0.0) * scale) for actuator, scale in pairs]
    farthest = [max(abs(u - rest) for u in values) for values, rest in zip(commands, safe, strict=True)]
    command_shifts = [max(size.bit_length() - _COMMAND_BITS, 0) for size in farthest]
    by_drive = [scale / 2**shift for scale, shift in zip(by_command, command_shifts, strict=True)]
    gains, filter_steps = _filters(policy, by_reading, by_drive)
    weights, thresholds = _splits(policy, by_sensor, windows, filter_steps)
    return Rounded(
        policy,
        by_reading,
        by_command,
        [_marks(sensor, scale) for sensor, scale in zip(sensors, by_sensor, strict=True)],
        {k: round(sensor.wrap[0] * by_sensor[k]) for k, sensor in enumerate(sensors) if sensor.wrap},
        commands,
        safe,
        windows,
        weights,
        thresholds,
        command_shifts,
        gains,
        {k: _counts_within(*limits, by_reading[k]) for k, limits in enumerate(policy.envelope) if limits},
    )


def bin_step(sensor: Sensor) -> int:
    """The codes from one bin to the next, in a `bin` feature."""
    require(sensor.bins <= TOP, f"sensor {sensor.name!r}: integer splits weigh at most {TOP:,} bins")
    return max(1, 2 * USUAL_COUNTS // sensor.bins)


def _marks(sensor: Sensor, scale: float) -> list[int]:
    """An edge becomes the first count at or above it, but for the edge's own rounding to float32."""
    edges = [ceil(edge * scale - min(abs(edge * scale) * 2**-23, 0.5)) for edge in sensor.edges]
    return edges or [round(value * scale) for value in sensor.values]


def _counts_within(low: float, high: float, scale: float) -> tuple[int, int]:
    """Short of the ends of int32_t, a comparison with which a compiler would warn of."""
    lowest, highest = np.clip([low * scale, high * scale], 1 - 2**31, 2**31 - 2).round()
    return int(lowest), int(highest)


def _window(median: float, reach: float, scale: float) -> Window:
    shift = max(-15, ceil(log2(reach * scale / USUAL_COUNTS)))
    return Window(round(median * scale - MIDDLE * 2.0**shift), shift)


def _filters(policy: Policy, by_reading: list[float], by_drive: list[float]) -> tuple[list[int], list[float]]:
    """Each filter's gain, and its step from one code to the next. Its middle code is 0."""
    sources, gains, steps = filter_sources(policy.interface), [], []
    scales = [*(by_reading[k] for k in sources.readings), *(by_drive[k] for k in sources.actuators)]
    for one, k, reach in zip(
        policy.interface.filters, sources.of_filter, filter_reaches(policy), strict=True
    ):
        shift = max(_FINEST_FILTER, _window(0, reach, scales[k]).shift)
        if one.kind == "command":  # a mean, which needs no more room than its drive
            shift = min(shift, 0)
        gains.append(GUARD_BITS - shift - one.shift * (one.kind == "command"))
        steps.append(2.0**shift / scales[k])
    return gains, steps


def _weight_bytes(policy: Policy) -> int:
    """Splits weigh small differences between filters that are nearly equal, which 8 bits would lose."""
    return 2 if policy.interface.filters else 1


def _codings(
    policy: Policy, scales: list[float], windows: Mapping[int, Window], filter_steps: list[float]
) -> np.ndarray:
    """[3, features]: the feature at code 0, its step from one code to the next, and its usual value."""
    assert policy.tree is not None
    sensors, medians, rows = policy.interface.sensors, policy.tree.typical[1].tolist(), []
    for kind, k, _ in features_of(sensors):
        if kind == "value":
            low, width = windows[k].low, 2.0 ** windows[k].shift
            rows.append(((low + max(width - 1, 0) / 2) / scales[k], width / scales[k], medians[k]))
        elif kind in ("sine", "cosine"):
            middle, per_unit = half_turns(sensors[k])
            u = float(np.clip((medians[k] - middle) * per_unit, -1, 1))
            arc = u if kind == "sine" else 0.5 - abs(u)
            rows.append((-MIDDLE / _ARC_COUNTS, 1 / _ARC_COUNTS, arc * (1 - abs(arc))))
        elif kind == "bin":
            rows.append((0.0, 1 / bin_step(sensors[k]), (sensors[k].bins - 1) / 2))
        else:
            rows.append((0.0, 1 / USUAL_COUNTS, 1 / sensors[k].bins))
    rows += [
        (-MIDDLE * step, step, at) for step, at in zip(filter_steps, medians[len(sensors) :], strict=True)
    ]
    return np.array(rows).T


def _splits(
    policy: Policy, scales: list[float], windows: Mapping[int, Window], filter_steps: list[float]
) -> tuple[np.ndarray, ...]:
    """Rounding the weights tilts a split, so it is hinged at its point nearest to the usual features."""
    if policy.tree is None:
        return np.zeros((0, 0), np.int64), np.zeros(0, np.int64)
    zero, step, usual = _codings(policy, scales, windows, filter_steps)
    original = policy.tree.weights.cpu().double().numpy()
    exact, limits = original * step, policy.tree.thresholds.cpu().double().numpy() - original @ zero
    # With the weights' sizes adding up to less than 2¹⁵, no sum less its threshold reaches 2³¹.
    if _weight_bytes(policy) == 1:
        largest, sizes = min(_LARGEST_WEIGHT, (MIDDLE - 1) // len(step)), abs(exact).max(1)
    else:
        largest, sizes = MIDDLE - len(step), abs(exact).sum(1)
    require(largest > 0, f"integer splits weigh at most {MIDDLE - 1:,} features, not {len(step):,}")
    factors = largest / np.where(sizes > 0, sizes, 1)
    exact, limits = exact * factors[:, None], limits * factors

    # Any multiple of a split is the same split, and some multiples round better than others.
    errors = [np.square((exact * m).round() / m - exact).sum(1) for m in _MULTIPLIERS]
    best = _MULTIPLIERS[np.argmin(errors, 0)]
    exact, limits = exact * best[:, None], limits * best
    weights, centre = exact.round(), (usual - zero) / step
    distances = (limits - exact @ centre) / np.square(exact).sum(1).clip(1)
    hinges = (centre + exact * distances[:, None]).clip(0, TOP)
    thresholds = np.ceil(limits + ((weights - exact) * hinges).sum(1))
    lowest, highest = weights.clip(max=0).sum(1) * TOP, weights.clip(min=0).sum(1) * TOP
    return weights.astype(np.int64), thresholds.clip(lowest, highest + 1).astype(np.int64)
