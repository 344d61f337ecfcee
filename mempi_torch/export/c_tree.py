"""The C that works out the features and walks each actuator's tree."""

from collections.abc import Iterator

import numpy as np

from mempi_torch.declarations.features import features_of, half_turns
from mempi_torch.declarations.sensors import Sensor
from mempi_torch.export.c_parts import Parts
from mempi_torch.export.c_syntax import flash_kind, float_literal, integer_rows, unsigned_type
from mempi_torch.export.layout import packed_tree
from mempi_torch.policy.table import Policy
from mempi_torch.policy.tree import Tree


def _split_bytes(tree: Tree, order: list[int]) -> tuple[np.ndarray, int]:
    """A row of little-endian float32 for each split, without the low bytes that are 0 in every weight.

    Also returns how many bytes a weight keeps.
    """
    weights = tree.weights.numpy()[order].astype("<f4")[..., None].view(np.uint8)
    thresholds = tree.thresholds.numpy()[order].astype("<f4")[:, None].view(np.uint8)
    kept = next(count for count in range(1, 5) if not weights[..., : 4 - count].any())
    tops = weights[..., 4 - kept :].reshape(len(order), weights.shape[1] * kept)
    return np.hstack([thresholds, tops]), kept


class TreeParts(Parts):
    def __init__(self, policy: Policy, name: str) -> None:
        super().__init__(policy, name)
        assert policy.tree is not None
        tree, self.packed = policy.tree.to("cpu"), packed_tree(policy)
        self.features = features_of(self.interface.sensors)
        self.splits, self.weight_bytes = _split_bytes(tree, self.packed.splits)
        self.index_type = unsigned_type(max(sensor.bins - 1 for sensor in self.interface.sensors))
        self.table_bytes = self.splits.nbytes
        self.fields = {
            "weight_bytes": str(self.weight_bytes),
            "weight_mask": f"0x{2**32 - 256 ** (4 - self.weight_bytes):08X}u",
            "feature_type": unsigned_type(len(self.features)),
            "below_kind": flash_kind(max(self.packed.below, default=0)),
        }

    def constants(self) -> Iterator[str]:
        yield from super().constants()
        yield f"#define {self.upper}_FEATURES {len(self.features)} /* the numbers that a split weighs */"

    def _tables(self) -> Iterator[str]:
        # C has no empty array, so a table without splits gets one that is never read.
        rows = self.splits.tolist() or [[0] * self.splits.shape[1]]
        yield self._array(
            f"Each split, depth first: its threshold, then the top {self.weight_bytes} bytes of each weight",
            "uint8_t",
            f"splits[{len(rows)}][{self.splits.shape[1]}]",
            ",\n".join(f"  {{ {row.strip()} }}" for row in integer_rows(rows)),
        )
        for comment, array, numbers in (
            ("How many splits lie on the lower side of each", "below", self.packed.below or [0]),
            ("For each cell, an index into its actuator's values", "table", self.packed.entries),
        ):
            body = integer_rows([numbers])[0]
            yield self._array(comment, unsigned_type(max(numbers)), f"{array}[{len(numbers)}]", body)

    def _sense(self, k: int, sensor: Sensor, position: int) -> Iterator[str]:
        yield from self._signal(sensor, position)
        if not sensor.is_learned:
            yield from self._bin(k, sensor)
        for at, (kind, source, which) in enumerate(self.features):
            if source != k:
                continue
            if kind == "sine":
                middle, scale = map(float_literal, half_turns(sensor))
                yield f"{self.name}_arcs(x, {middle}, {scale}, &features[{at}]);"
            elif kind != "cosine":
                value = {"value": "x", "bin": "(float)bin", "is": f"bin == {which}u ? 1.0f : 0.0f"}[kind]
                yield f"features[{at}] = {value};"

    def step(self) -> Iterator[str]:
        name, upper = self.name, self.upper
        yield f"float features[{upper}_FEATURES];"
        yield "unsigned entry;"
        yield f"if (!{name}_observe(state, readings, features))"
        yield f"    return {name}_stop(state, {upper}_FAULT, commands);"
        yield ""
        first, kind = 0, flash_kind(max(self.packed.entries))
        for k, size in enumerate(self.packed.sizes):
            cell = f"{name}_cell(features, {first}u, {size}u, {first + k}u)"
            yield f"entry = {upper}_LOAD({kind}, &{name}_table[{cell}]);"
            yield f"commands[{k}] = {upper}_LOAD(float, &{name}_actuator_{k}[entry]);"
            first += size
