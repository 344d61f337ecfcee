"""Readings to indices, on batches of tensors."""

from collections import deque
from collections.abc import Sequence
from math import prod

import torch
from torch import Tensor

from mempi_torch.policy.declarations.edge_search import EdgeCount, EdgeLookup
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.sensors import Sensor


def wrapped(sensor: Sensor, reading: Tensor) -> Tensor:
    """reading - period * floor((reading - low) / period), each operation rounded to float32."""
    if sensor.wrap is None:
        return reading
    return reading - (reading - sensor.wrap[0]).div_(sensor.period).floor_().mul_(sensor.period)


class Grid:
    """The joint bin index of several quantities."""

    def __init__(self, sensors: Sequence[Sensor], device: torch.device) -> None:
        self.sensors = sensors
        self.size = prod(sensor.bins for sensor in sensors)
        self._lookups = [EdgeLookup(sensor.edges or sensor.values[1:], device) for sensor in sensors]
        countable = device.type == "cpu" and sensors and all(sensor.count is None for sensor in sensors)
        self._count = EdgeCount([lookup.edges for lookup in self._lookups]) if countable else None

    def index(self, signals: Sequence[Tensor]) -> Tensor:
        """signals: one tensor for each sensor, all of one shape. Always in range, even for a fault."""
        if (
            self._count is not None
            and signals[0].ndim == 1
            and signals[0].numel() <= self._count.most_readings
        ):
            pairs = zip(self.sensors, signals, strict=True)
            return self._count.index([wrapped(sensor, signal.float()) for sensor, signal in pairs])
        index = None
        for sensor, lookup, signal in zip(self.sensors, self._lookups, signals, strict=True):
            if sensor.count is not None and not sensor.values:
                bins = signal.long().clamp(0, sensor.count - 1)
            else:
                bins = lookup.bins(wrapped(sensor, signal.float()))
            index = bins if index is None else bins.add_(index, alpha=sensor.bins)
        assert index is not None
        return index

    def faults(self, signals: Sequence[Tensor]) -> Tensor:
        """Where a signal has no bin: NaN, infinity if learned or on a circle, or no discrete reading."""
        faults = torch.zeros_like(signals[0], dtype=torch.bool)
        for sensor, signal in zip(self.sensors, signals, strict=True):
            if sensor.is_learned:
                faults |= ~wrapped(sensor, signal.float()).isfinite()
            elif sensor.count is None:
                faults |= wrapped(sensor, signal.float()).isnan()
            elif sensor.values:
                faults |= ~torch.isin(signal.float(), torch.tensor(sensor.values, device=signal.device))
            else:
                faults |= (signal != signal.long()) | (signal < 0) | (signal >= sensor.count)
        return faults


class Signals:
    """One value for each sensor: its reading, or for a change sensor a difference of readings."""

    def __init__(self, interface: Interface) -> None:
        lags = [sensor.lag if sensor.change_of else 0 for sensor in interface.sensors]
        self._sources = list(zip(interface.reading_positions, lags, strict=True))
        self._history: deque[Sequence[Tensor]] = deque(maxlen=1 + max(lags))

    def reset(self) -> None:
        self._history.clear()

    def push(self, readings: Tensor) -> list[Tensor]:
        """readings: [B, inputs]. Returns one [B] tensor for each sensor."""
        now = readings.float().unbind(1)
        self._history.appendleft(now)
        oldest = len(self._history) - 1
        return [now[k] - self._history[min(lag, oldest)][k] if lag else now[k] for k, lag in self._sources]
