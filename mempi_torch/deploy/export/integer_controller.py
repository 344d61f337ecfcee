"""The reference for the integer C export, in Python's unbounded integers."""

from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from math import isnan
from operator import mul

from mempi_torch.deploy.export.layout import filter_sources, reading_positions
from mempi_torch.deploy.export.rounding import GUARD_BITS, MIDDLE, TOP, Rounded, bin_step
from mempi_torch.deploy.export.scales import TURN, USUAL_COUNTS
from mempi_torch.policy.captions import digits_of
from mempi_torch.policy.declarations.features import features_of


def _within_32_bits(number: float) -> int:
    return round(min(max(number, -(2**31)), 2**31 - 1))


def _arc(u: int) -> int:
    size = abs(u) * (MIDDLE - abs(u)) >> 16
    return MIDDLE + (size if u >= 0 else -size)


class IntegerController:
    """As `Controller`, with the same `status`. `step_counts` is the C function; `step` adds the scaling."""

    def __init__(self, rounded: Rounded) -> None:
        self._rounded, self._policy, self._interface = rounded, rounded.policy, rounded.policy.interface
        self._sources = list(zip(self._interface.sensors, reading_positions(self._interface), strict=True))
        self._features = features_of(self._interface.sensors)
        self._filtered = filter_sources(self._interface)
        self._table = self._policy.table.cpu().numpy()
        if (tree := self._policy.tree) is not None:
            parts = rounded.weights.tolist(), rounded.thresholds.tolist(), tree.children.tolist()
            self._splits, self._roots = list(zip(*parts, strict=True)), tree.roots.tolist()
        self.reset()

    def reset(self) -> None:
        self.status, self._step, self._memory = "ok", 0, 0
        self._past: deque[Sequence[int]] = deque(maxlen=1 + max(sensor.lag for sensor, _ in self._sources))
        self.filters = [0] * len(self._interface.filters)
        self._previous: Sequence[int] | None = None
        self._applied: Sequence[int] = self._rounded.safe

    def applied_counts(self, commands: Sequence[int]) -> None:
        self._applied = commands

    def counts(self, readings: Sequence[float]) -> list[int] | None:
        """Physical readings as the nearest counts. None if one is NaN."""
        if any(map(isnan, readings)):
            return None
        pairs = zip(readings, self._rounded.reading_scales, strict=True)
        return [_within_32_bits(reading * scale) for reading, scale in pairs]

    def step(self, readings: Sequence[float]) -> tuple[float, ...]:
        pairs = zip(self.step_counts(self.counts(readings)), self._rounded.command_scales, strict=True)
        return tuple(count / scale for count, scale in pairs)

    def step_counts(self, readings: Sequence[int] | None) -> list[int]:
        """None stands for sensors that failed."""
        row = self._policy.row_at(self._step)
        self._step += 1
        signals = None if readings is None else self._signals(readings)
        bins = None if signals is None else self._bins(signals)
        if self.filters:
            self._filter(None if bins is None else readings)
        self._applied = self._rounded.safe
        if row is None or signals is None or bins is None:
            self.status = "finished" if row is None else "fault"
            self._past.clear()
            return self._rounded.safe
        self.status = "ok"
        choices = self._look_up(row, bins) if self._policy.tree is None else self._walk(signals, bins)
        self._applied = [values[k] for values, k in zip(self._rounded.commands, choices, strict=True)]
        return list(self._applied)

    def _filter(self, readings: Sequence[int] | None) -> None:
        rounded, sources = self._rounded, self._filtered
        drives = [0] * len(sources.readings)
        if readings is not None:
            for k, at in enumerate(sources.readings):
                turn = 2**32 if self._interface.inputs[at].wrap is None else TURN
                drives[k] = (readings[at] - (self._previous or readings)[at] + turn // 2) % turn - turn // 2
            self._previous = readings
        for at in sources.actuators:
            drives.append(_within_32_bits(self._applied[at] - rounded.safe[at]) >> rounded.command_shifts[at])
        for k, (one, gain) in enumerate(zip(self._interface.filters, rounded.filter_gains, strict=True)):
            most, kept = 2**31 - 1 >> gain, self.filters[k] - (self.filters[k] >> one.shift)
            drive = min(max(drives[sources.of_filter[k]], -most), most)
            self.filters[k] = _within_32_bits(kept + (drive << gain))

    def _signals(self, readings: Sequence[int]) -> list[int]:
        self._past.appendleft(readings)
        signals = []
        for k, (sensor, position) in enumerate(self._sources):
            x, low = readings[position], self._rounded.lows.get(k)
            if sensor.change_of is not None:
                x -= self._past[min(sensor.lag, len(self._past) - 1)][position]
            signals.append(x if low is None else low + (x - low) % TURN)
        return signals

    def _bins(self, signals: Sequence[int]) -> list[int] | None:
        bins = []
        for sensor, marks, x in zip(self._interface.sensors, self._rounded.marks, signals, strict=True):
            if sensor.count is None:
                bins.append(bisect_right(marks, x))
            elif x in (allowed := marks or range(sensor.count)):
                bins.append(allowed.index(x))
            else:
                return None
        return bins

    def _look_up(self, row: int, bins: Sequence[int]) -> list[int]:
        interface, observation = self._interface, 0
        for sensor, index in zip(interface.sensors, bins, strict=True):
            observation = observation * sensor.bins + index
        entry = int(self._table[row, observation * interface.memory_values + self._memory])
        action, memory = divmod(entry, interface.memory_choices)
        if interface.memory.kind == "window":
            memory = interface.shift_window(self._memory, observation, action)  # type: ignore[arg-type,assignment]
        self._memory = memory
        return digits_of(action, [len(actuator.values) for actuator in interface.actuators])

    def _walk(self, signals: Sequence[int], bins: Sequence[int]) -> list[int]:
        codes = [self._code(kind, k, which, signals[k], bins[k]) for kind, k, which in self._features]
        codes += [MIDDLE + (value >> GUARD_BITS) for value in self.filters]
        choices, splits = [], self._splits
        for node in self._roots:
            while node < len(splits):
                weights, threshold, children = splits[node]
                node = children[sum(map(mul, weights, codes)) >= threshold]
            choices.append(int(self._table[0, node - len(splits)]))
        return choices

    def _code(self, kind: str, k: int, which: int, signal: int, index: int) -> int:
        if kind == "value":
            low, shift = self._rounded.windows[k]
            return min(max(signal - low >> shift if shift >= 0 else signal - low << -shift, 0), TOP)
        if kind == "bin":
            return index * bin_step(self._interface.sensors[k])
        if kind == "is":
            return USUAL_COUNTS * (index == which)
        u = signal - self._rounded.lows[k] - MIDDLE
        return _arc(u if kind == "sine" else MIDDLE // 2 - abs(u))
