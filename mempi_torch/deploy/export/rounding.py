"""A policy's edges, commands and splits as integers."""

from collections.abc import Mapping
from math import ceil, log2
from typing import NamedTuple

import numpy as np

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
from mempi_torch.policy.envelope import limited_readings
from mempi_torch.policy.table import Policy
from mempi_torch.policy.tree import Tree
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


class Rounded:
    """All that the integer controller computes with. A count is a physical value times its scale.

    scales: counts per unit, for the readings whose scale is not to be chosen here.
    """

    def __init__(self, policy: Policy, scales: Mapping[str, float] | None = None) -> None:
        self.policy, sensors, actuators = policy, policy.interface.sensors, policy.interface.actuators
        self.reading_scales = reading_scales(policy, scales or {})
        self._scales = [self.reading_scales[position] for position in policy.interface.reading_positions]
        # By sensor: its edges or discrete values, where its turn starts, and its `value` feature's window.
        self.marks = list(map(_marks, sensors, self._scales))
        self.lows = {k: round(s.wrap[0] * self._scales[k]) for k, s in enumerate(sensors) if s.wrap}
        self.windows = {k: _window(*usual, self._scales[k]) for k, usual in usual_signals(policy).items()}
        # By the position of each reading that has limits: the lowest and the highest count within them.
        limited = limited_readings(policy.envelope, policy.interface.inputs)
        self.envelope = {k: _counts_within(low, high, self.reading_scales[k]) for k, _, low, high in limited}

        self.command_scales = [
            decimal_scale([*a.values, a.safe or 0.0], f"actuator {a.name!r}") for a in actuators
        ]
        pairs = list(zip(actuators, self.command_scales, strict=True))
        self.commands = [[round(value * scale) for value in actuator.values] for actuator, scale in pairs]
        self.safe = [round((actuator.safe or 0.0) * scale) for actuator, scale in pairs]
        # An actuator drives its filters with (u - safe) / 2**shift, rounded down.
        farthest = [max(abs(u - safe) for u in self.commands[k]) for k, safe in enumerate(self.safe)]
        self.command_shifts = [max(size.bit_length() - _COMMAND_BITS, 0) for size in farthest]

        # A filter adds its drive times 2**gain in each step, and its top 16 bits are its code.
        self.filter_gains, self._filter_steps = self._filters()
        # Splits weigh small differences between filters that are nearly equal, which 8 bits would lose.
        self.weight_bytes = 2 if policy.interface.filters else 1
        if policy.tree:
            self.weights, self.thresholds = self._splits(policy.tree)

    def _filters(self) -> tuple[list[int], list[float]]:
        """Each filter's gain, and its step from one code to the next. Its middle code is 0."""
        interface, gains, steps = self.policy.interface, [], []
        scales = {
            ("change", sensor.name): self.reading_scales[k] for k, sensor in enumerate(interface.inputs)
        }
        for k, actuator in enumerate(interface.actuators):
            scales["command", actuator.name] = self.command_scales[k] / 2 ** self.command_shifts[k]
        for one, reach in zip(interface.filters, filter_reaches(self.policy), strict=True):
            shift = max(_FINEST_FILTER, _window(0, reach, scales[one.kind, one.of]).shift)
            if one.kind == "command":  # a mean, which needs no more room than its drive
                shift = min(shift, 0)
            gains.append(GUARD_BITS - shift - one.shift * (one.kind == "command"))
            steps.append(2.0**shift / scales[one.kind, one.of])
        return gains, steps

    def _codings(self, tree: Tree) -> np.ndarray:
        """[3, features]: the feature at code 0, its step from one code to the next, and its usual value."""
        sensors, medians, rows = self.policy.interface.sensors, tree.typical[1].tolist(), []
        for kind, k, _ in features_of(sensors):
            if kind == "value":
                low, width = self.windows[k].low, 2.0 ** self.windows[k].shift
                rows.append(
                    ((low + max(width - 1, 0) / 2) / self._scales[k], width / self._scales[k], medians[k])
                )
            elif kind in ("sine", "cosine"):
                middle, per_unit = half_turns(sensors[k])
                u = float(np.clip((medians[k] - middle) * per_unit, -1, 1))
                arc = u if kind == "sine" else 0.5 - abs(u)
                rows.append((-MIDDLE / _ARC_COUNTS, 1 / _ARC_COUNTS, arc * (1 - abs(arc))))
            elif kind == "bin":
                rows.append((0.0, 1 / bin_step(sensors[k]), (sensors[k].bins - 1) / 2))
            else:
                rows.append((0.0, 1 / USUAL_COUNTS, 1 / sensors[k].bins))
        for step, usual in zip(self._filter_steps, medians[len(sensors) :], strict=True):
            rows.append((-MIDDLE * step, step, usual))
        return np.array(rows).T

    def _splits(self, tree: Tree) -> tuple[np.ndarray, ...]:
        """The weights, [S, features], and the thresholds, [S], over the features' codes.

        Rounding the weights tilts a split, so it is hinged at its point nearest to the usual features.
        """
        zero, step, usual = self._codings(tree)
        original = tree.weights.cpu().double().numpy()
        exact, limits = original * step, tree.thresholds.cpu().double().numpy() - original @ zero
        # With the weights' sizes adding up to less than 2¹⁵, no sum less its threshold reaches 2³¹.
        if self.weight_bytes == 1:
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
