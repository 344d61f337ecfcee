"""The C that works out the features and walks each actuator's tree."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from mempi_torch.deploy.export.c_filters import FilterParts, FloatFilterParts
from mempi_torch.deploy.export.c_numbers import Numbers
from mempi_torch.deploy.export.c_parts import Parts
from mempi_torch.deploy.export.c_syntax import (
    Array,
    flash_kind,
    float_literal,
    string_literal,
    unsigned,
    unsigned_type,
)
from mempi_torch.deploy.export.layout import packed_tree
from mempi_torch.policy.captions import filter_name
from mempi_torch.policy.declarations.features import Feature, features_of, half_turns
from mempi_torch.policy.declarations.filters import LARGEST_CHANGE
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.tree import Tree


class TreeParts(Parts):
    feature_type: str

    def __init__(self, numbers: Numbers, filters: FilterParts) -> None:
        super().__init__(numbers)
        assert self.policy.tree is not None
        self.tree, self.features = self.policy.tree.to("cpu"), features_of(self.interface.sensors)
        self.index_type = unsigned_type(max(sensor.bins - 1 for sensor in self.interface.sensors))
        self.filters, self.width = filters, self.tree.weights.shape[1]
        self.fields = {"feature_type": self.feature_type, "counter_type": unsigned_type(self.width)}
        if self.interface.filters:
            largest = max(filters.sources.of_filter)
            self.fields |= {"filter_type": unsigned_type(largest), "filter_kind": flash_kind(largest)}

    @abstractmethod
    def _feature(self, at: int, feature: Feature, sensor: Sensor) -> str:
        """Sets features[at] from x or bin. A `sine` also sets its `cosine`."""

    @abstractmethod
    def _choose(self) -> Iterator[str]:
        """Sets the commands from the features."""

    def constants(self) -> Iterator[str]:
        yield from super().constants()
        yield f"#define {self.upper}_FEATURES {self.width} /* the numbers that a split weighs */"
        if self.interface.filters:
            yield f"#define {self.upper}_FILTERS {len(self.interface.filters)} /* the last of them: */"
            yield from (f"/*     {string_literal(filter_name(one))} */" for one in self.interface.filters)

    def _counters(self) -> Iterator[str]:
        if self.interface.filters:
            yield from self.filters.state()

    def arrays(self) -> Iterator[Array]:
        yield from super().arrays()
        if self.interface.filters:
            yield from self.filters.tables()

    def drives(self) -> Iterator[str]:
        return self.filters.drives()

    def applied(self) -> Iterator[str]:
        return self.filters.applied() if self.filters.sources.actuators else super().applied()

    def stop(self) -> Iterator[str]:
        yield from super().stop()
        yield from self._note_commands()

    def _note_commands(self) -> Iterator[str]:
        if self.filters.sources.actuators:
            yield f"{self.name}_applied(state, commands);"

    def _sense(self, k: int, sensor: Sensor) -> Iterator[str]:
        if not sensor.is_learned:
            yield from self._bin(k, sensor)
        for at, feature in enumerate(self.features):
            if feature.sensor == k and feature.kind != "cosine":
                yield self._feature(at, feature, sensor)

    def step(self) -> Iterator[str]:
        yield f"{self.feature_type} features[{self.upper}_FEATURES];"
        yield "unsigned entry;"
        is_good = f"{self.name}_observe(state, readings, features)"
        if self.interface.filters:
            yield f"if (!{is_good}) readings = NULL;"
            yield f"{self.name}_filter(state, readings, &features[{len(self.features)}]);"
            is_good = "readings"
        yield f"if (!{is_good})"
        yield f"    return {self.name}_stop(state, {self.upper}_FAULT, commands);"
        yield ""
        yield from self._choose()
        yield from self._note_commands()


def _split_bytes(tree: Tree, order: list[int]) -> tuple[np.ndarray, int]:
    """A row of little-endian float32 for each split, without the low bytes that are 0 in every weight.

    Also returns how many bytes a weight keeps.
    """
    weights = tree.weights.numpy()[order].astype("<f4")[..., None].view(np.uint8)
    thresholds = tree.thresholds.numpy()[order].astype("<f4")[:, None].view(np.uint8)
    kept = next(count for count in range(1, 5) if not weights[..., : 4 - count].any())
    tops = weights[..., 4 - kept :].reshape(len(order), weights.shape[1] * kept)
    return np.hstack([thresholds, tops]), kept


class FloatTreeParts(TreeParts):
    feature_type = "float"

    def __init__(self, numbers: Numbers) -> None:
        super().__init__(numbers, FloatFilterParts(numbers))
        self.packed = packed_tree(self.policy)
        self.splits, self.weight_bytes = _split_bytes(self.tree, self.packed.splits)
        self.fields |= {
            "weight_bytes": str(self.weight_bytes),
            "weight_mask": f"0x{2**32 - 256 ** (4 - self.weight_bytes):08X}u",
            "below_kind": flash_kind(max(self.packed.below, default=0)),
            "largest_change": float_literal(LARGEST_CHANGE),
            "filtered_readings": str(len(self.filters.sources.readings)),
        }

    def _tables(self) -> Iterator[Array]:
        # C has no empty array, so a table without splits gets one that is never read.
        yield Array(
            f"Each split, depth first: its threshold, then the top {self.weight_bytes} bytes of each weight",
            "splits",
            self.splits if len(self.splits) else np.zeros((1, self.splits.shape[1]), np.uint8),
        )
        yield Array(
            "How many splits lie on the lower side of each", "below", unsigned(self.packed.below or [0])
        )
        yield Array(
            "For each cell, an index into its actuator's values", "table", unsigned(self.packed.entries)
        )

    def _feature(self, at: int, feature: Feature, sensor: Sensor) -> str:
        if feature.kind == "sine":
            middle, scale = map(float_literal, half_turns(sensor))
            return f"{self.name}_arcs(x, {middle}, {scale}, &features[{at}]);"
        value = {"value": "x", "bin": "(float)bin", "is": f"bin == {feature.which}u ? 1.0f : 0.0f"}
        return f"features[{at}] = {value[feature.kind]};"

    def _choose(self) -> Iterator[str]:
        first, kind = 0, flash_kind(max(self.packed.entries))
        for k, size in enumerate(self.packed.sizes):
            cell = f"{self.name}_cell(features, {first}u, {size}u, {first + k}u)"
            yield f"entry = {self.upper}_LOAD({kind}, &{self.name}_table[{cell}]);"
            yield self._command(k, "entry")
            first += size
