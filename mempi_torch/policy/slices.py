"""Flat cuts through learned cells, for people: two sensors vary, and the others stay where they are put."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mempi_torch.policy.captions import Axis, filter_name, port_title, printable
from mempi_torch.policy.declarations.features import Features, features_of
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.table import Policy


class Stops(NamedTuple):
    """Increasing signals of one sensor, of which number `median` is its median.

    features: [stops, this sensor's features] float32.
    span: the first and the last signal, where they are evenly spaced.
    """

    axis: Axis
    median: int
    features: Tensor
    span: tuple[float, float] | None


def _stops(sensor: Sensor, typical: list[float], count: int) -> Stops:
    low, median, high = typical
    if sensor.count is not None:
        readings = np.array(sensor.values) if sensor.values else np.arange(sensor.count)
        middle = int(np.abs(readings - median).argmin())
        bins = np.union1d(np.linspace(0, sensor.count - 1, min(sensor.count, count)).round(), middle).astype(
            int
        )
        signals, captions = readings[bins], [printable(sensor.describe_bin(k)) for k in bins.tolist()]
        at = int(np.searchsorted(bins, middle))
    else:
        signals = np.linspace(low, high, count) if low < high else np.array([median])
        at = int(np.abs(signals - median).argmin())
        signals[at] = median
        # Enough decimals to tell neighbours apart, however far the range lies from 0.
        decimals = int(np.ceil(-np.log10((high - low) / count))) + 1 if low < high else 45
        captions = [f"{round(signal, decimals) + 0.0:.7g}" for signal in signals.tolist()]
    features = torch.zeros(len(signals), 0)
    if features_of([sensor]):
        features = Features([sensor], torch.device("cpu"))([torch.tensor(signals, dtype=torch.float32)])
    span = (low, high) if sensor.count is None and low < high else None
    return Stops(Axis(port_title(sensor), len(captions), captions.__getitem__), at, features, span)


class Slices:
    """A learned table at up to `count` stops of each sensor and filter, over its typical range."""

    def __init__(self, policy: Policy, count: int) -> None:
        assert policy.tree is not None
        self.tree, self.entries = policy.tree.to("cpu"), policy.table[0].cpu()
        filters = [Sensor.learned(filter_name(one, policy.interface)) for one in policy.interface.filters]
        ranges = zip([*policy.interface.sensors, *filters], self.tree.typical.T.tolist(), strict=True)
        self.stops = [_stops(sensor, typical, count) for sensor, typical in ranges]

    def leading(self) -> list[int]:
        """The one or two sensors that move the splits' sums most, the splits near a root counting more."""
        spans = [
            (stops.features.amax(0) - stops.features.amin(0)).double().nan_to_num() for stops in self.stops
        ]
        moves = self.tree.weights.abs() * torch.cat(spans)
        reach = torch.tensor([0.5**depth for _, depth in self.tree.lineage[: self.tree.splits]]).double()
        shares = reach @ (moves / moves.sum(1, keepdim=True)).nan_to_num()
        scores = [float(part.sum()) for part in shares.split([len(span) for span in spans])]
        return sorted(sorted(range(len(scores)), key=lambda k: -scores[k])[:2])

    def choices(self, shown: list[int]) -> Tensor:
        """Entries by [first shown, second shown or 1, actuator], with other sensors at their medians."""
        sizes = [*(self.stops[k].axis.size for k in shown), 1][:2]
        places = dict(zip(shown, torch.cartesian_prod(*map(torch.arange, sizes)).T, strict=False))
        columns = [
            stops.features[places.get(k, torch.full((sizes[0] * sizes[1],), stops.median))]
            for k, stops in enumerate(self.stops)
        ]
        return self.entries[self.tree.find(torch.cat(columns, 1))].unflatten(0, sizes)
