"""Learned cells: for each actuator, a binary tree whose splits weigh the features."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import torch
from torch import Tensor

from mempi_torch.policy.declarations.features import features_of
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.runtime.errors import require

MAX_CELLS = 16384


@dataclass(frozen=True, eq=False)
class Tree:
    """S splits and C = S + actuators cells. Node n is split n if n < S, and otherwise cell n - S.

    A split sums weight * feature from the first feature to the last, rounding each product and each sum
    to float32. It leads to its second child if the sum is at or above the threshold, and to its first
    otherwise, which includes a sum that overflowed to NaN.

    weights: [S, features] float32, in the readings' own units. thresholds: [S] float32.
        The features are those of the sensors, and then one for each filter.
    children: [S, 2] int64, nodes, each numbered above its parent.
    roots: [actuators] int64, the node at which each actuator starts.
    typical: [3, sensors + filters] float32, the low, median and high signals that the trained table meets,
        after wrapping. Pictures and the integer export use them; the controller does not.
    """

    weights: Tensor
    thresholds: Tensor
    children: Tensor
    roots: Tensor
    typical: Tensor

    @property
    def splits(self) -> int:
        return len(self.thresholds)

    @property
    def cells(self) -> int:
        return self.splits + len(self.roots)

    def to(self, device: torch.device | str) -> Tree:
        return Tree(**{name: tensor.to(device) for name, tensor in self.to_data().items()})

    def to_data(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def pruned(self, interface: Interface) -> tuple[Interface, Tree]:
        """Both without the filters that no split weighs."""
        if not interface.filters:
            return interface, self
        used = (self.weights[:, -len(interface.filters) :] != 0).any(0)
        weights, typical = (
            part[:, torch.cat([used.new_ones(part.shape[1] - len(used)), used])]
            for part in (self.weights, self.typical)
        )
        filters = list(compress(interface.filters, used.tolist()))
        return replace(interface, filters=filters), replace(self, weights=weights, typical=typical)

    @cached_property
    def lineage(self) -> list[tuple[int, int]]:
        """For each node, its actuator and the number of splits above it."""
        found = {root: (actuator, 0) for actuator, root in enumerate(self.roots.tolist())}
        for split, pair in enumerate(self.children.tolist()):
            actuator, depth = found[split]
            found |= dict.fromkeys(pair, (actuator, depth + 1))
        return [found[node] for node in range(self.splits + self.cells)]

    @cached_property
    def depth(self) -> int:
        return max(depth for _, depth in self.lineage)

    @cached_property
    def successors(self) -> Tensor:
        """[nodes * 2], in which a cell leads to itself."""
        cells = torch.arange(self.splits, self.splits + self.cells, device=self.roots.device)
        return torch.cat([self.children.flatten(), cells.repeat_interleave(2)])

    def find(self, features: Tensor) -> Tensor:
        """features: [B, features]. Returns [B, actuators], the cell of each actuator."""
        nodes = self.roots.expand(len(features), -1)
        columns = features.T[:, :, None]
        for _ in range(self.depth):
            at = nodes.clamp(max=self.splits - 1)
            first, *rest = self.weights.T[:, at].mul_(columns).unbind()
            for product in rest:
                first += product
            nodes = self.successors[nodes * 2 + (first >= self.thresholds[at])]
        return nodes - self.splits

    def commands(self, interface: Interface, table: Tensor, features: Tensor) -> tuple[float | str, ...]:
        """What the cells command, for one robot. features: [1, features]."""
        entries = table[0, self.find(features)[0]].tolist()
        return tuple(actuator.command(k) for actuator, k in zip(interface.actuators, entries, strict=True))

    def describe_leaf(self, interface: Interface, actuator: int, entry: int) -> str:
        """What a cell with this entry commands, for people."""
        return interface.actuators[actuator].describe_value(entry)

    def require_fits(self, interface: Interface, table: Tensor) -> None:
        splits, width = self.splits, len(features_of(interface.sensors)) + len(interface.filters)
        shapes = {
            "weights": (splits, width),
            "thresholds": (splits,),
            "children": (splits, 2),
            "roots": (len(interface.actuators),),
            "typical": (3, len(interface.sensors) + len(interface.filters)),
        }
        for name, tensor in self.to_data().items():
            require(tensor.shape == shapes[name], f"the tree's {name} must have the shape {shapes[name]}")
            require(bool(tensor.isfinite().all()), f"the tree's {name} must be finite in float32")
        require(self.cells <= MAX_CELLS, f"a tree may have {MAX_CELLS:,} cells, not {self.cells:,}")
        reached = sorted([*self.roots.tolist(), *self.children.flatten().tolist()])
        parents = torch.arange(splits, device=self.children.device)[:, None]
        require(
            reached == list(range(splits + self.cells)) and bool((self.children > parents).all()),
            "the tree must reach each node once, and number each child above its parent",
        )
        require(table.shape == (1, self.cells), f"the table must have one row of {self.cells} entries")
        for entry, (actuator, _) in zip(table[0].tolist(), self.lineage[splits:], strict=True):
            port = interface.actuators[actuator]
            require(0 <= entry < len(port.values), f"table entries of {port.name!r} must index its values")
