"""Learned cells in C with 8-bit or 16-bit weights and 16-bit features."""

from collections.abc import Iterator
from textwrap import fill

import numpy as np

from mempi_torch.deploy.export.c_filters import IntegerFilterParts
from mempi_torch.deploy.export.c_numbers import Integers
from mempi_torch.deploy.export.c_syntax import Array
from mempi_torch.deploy.export.c_tree import TreeParts
from mempi_torch.deploy.export.rounding import bin_step
from mempi_torch.deploy.export.scales import USUAL_COUNTS
from mempi_torch.policy.declarations.features import Feature
from mempi_torch.policy.declarations.sensors import Sensor


class IntegerTreeParts(TreeParts):
    """integer.h.template describes the bytes of a node."""

    feature_type = "uint16_t"

    def __init__(self, numbers: Integers) -> None:
        super().__init__(numbers, IntegerFilterParts(numbers))
        self.rounded, tree = numbers.rounded, self.tree
        self.weight_bytes = self.rounded.weight_bytes
        self.weight_offset = 1 << 8 * self.weight_bytes - 1
        self.sections.append("narrow" if self.weight_bytes == 1 else "wide")
        most = max(tree.cells * (self.weight_bytes * self.width + 8), int(self.policy.table.max()))
        self.link_bytes = 2 if most < 2**15 else 4
        self.cell_flag = 1 << 8 * self.link_bytes - 1
        self.trees = self._trees()
        terms = " ".join([f"{self.upper}_TERM"] * self.width)
        self.fields |= {
            "weight_size": "a byte" if self.weight_bytes == 1 else "2 bytes",
            "weight_offset": str(self.weight_offset),
            "link_bytes": str(self.link_bytes),
            "link_type": f"uint{8 * self.link_bytes}_t",
            "link_kind": "word" if self.link_bytes == 2 else "dword",
            "cell_flag": f"0x{self.cell_flag:X}u",
            "terms": fill(terms, 100, initial_indent=" " * 8, subsequent_indent=" " * 8),
        }

    def _trees(self) -> list[bytes]:
        tree, weights, thresholds = self.tree, self.rounded.weights, self.rounded.thresholds.tolist()
        cells = self.policy.table[0].tolist()
        subtrees = {
            tree.splits + cell: (self.cell_flag + entry).to_bytes(self.link_bytes, "little")
            for cell, entry in enumerate(cells)
        }
        for split, children in reversed(list(enumerate(tree.children.tolist()))):
            lower, upper = map(subtrees.pop, children)
            link = len(lower).to_bytes(self.link_bytes, "little")
            start = (-thresholds[split] % 2**32).to_bytes(4, "little")
            raised = (weights[split] + self.weight_offset).astype(f"<u{self.weight_bytes}")
            subtrees[split] = link + start + raised.tobytes() + lower + upper
        return [subtrees[root] for root in tree.roots.tolist()]

    def _tables(self) -> Iterator[Array]:
        yield Array("Each actuator's tree in turn", "nodes", np.frombuffer(b"".join(self.trees), np.uint8))

    def _feature(self, at: int, feature: Feature, sensor: Sensor) -> str:
        if feature.kind == "sine":
            start = self.rounded.lows[feature.sensor]
            return f"{self.name}_arcs((uint16_t)(x - ({start})), &features[{at}]);"
        if feature.kind == "value":
            low, shift = self.rounded.windows[feature.sensor]
            return f"features[{at}] = {self.name}_code(x, {low}, {max(shift, 0)}, {max(-shift, 0)});"
        if feature.kind == "bin":
            return f"features[{at}] = (uint16_t)(bin * {bin_step(sensor)}u);"
        return f"features[{at}] = bin == {feature.which}u ? {USUAL_COUNTS}u : 0u;"

    def _choose(self) -> Iterator[str]:
        yield f"const uint32_t excess = {self.name}_excess(features);"
        start = 0
        for k, nodes in enumerate(self.trees):
            yield f"entry = {self.name}_entry(features, excess, &{self.name}_nodes[{start}]);"
            yield self._command(k, "entry")
            start += len(nodes)
