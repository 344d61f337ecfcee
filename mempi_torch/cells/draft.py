"""A learned table while it is being made, and how it follows what each command is worth."""

from __future__ import annotations

from math import ceil, log2
from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.cells.growth import Growth
from mempi_torch.cells.scaling import Scaling
from mempi_torch.declarations.interface import Interface
from mempi_torch.policy.tree import MAX_CELLS, Tree
from mempi_torch.runtime.errors import require
from mempi_torch.simulation.behaviour import Rule

DEFAULT_CELLS = 256
_LEAST_GAIN = 3e-4  # a split must win back this share of what the table still loses
_SPARE_DEPTH = 1  # beyond that of a balanced tree; the depth sets the time of a step on the robot


def cell_budget(cells: int | None, interface: Interface) -> int:
    budget, least = cells or DEFAULT_CELLS, len(interface.actuators)
    require(
        least <= budget <= MAX_CELLS,
        f"cells must be from {least}, one for each actuator, to {MAX_CELLS:,}, not {budget}",
    )
    return budget


class Draft(NamedTuple):
    """As in `Growth`. The planes weigh standardised features."""

    planes: Tensor
    children: Tensor
    entries: Tensor

    @classmethod
    def blank(cls, features: int, actuators: int, device: torch.device) -> Draft:
        nodes = torch.arange(actuators, device=device)
        return cls(
            torch.zeros(actuators, features + 1, device=device), nodes[:, None].repeat(1, 2), nodes * 0
        )

    @property
    def is_cell(self) -> Tensor:
        return self.children[:, 0] == self.children[:, 1]

    @property
    def cells(self) -> int:
        return int(self.is_cell.sum())

    def reshaped(
        self, points: Tensor, gains: Tensor, cells: int, budget: int, generator: torch.Generator
    ) -> Draft:
        """With at most `cells` cells, on the way to `budget`, that gain more at `points`."""
        growth = Growth(*self, points, gains, generator)
        growth.choose()
        growth.refine()
        most = float(gains.amax(2).sum())
        growth.prune(_LEAST_GAIN * (most - growth.total))
        deepest = ceil(log2(budget / gains.shape[1])) + _SPARE_DEPTH
        while growth.grow(cells, deepest, _LEAST_GAIN * (most - growth.total)):
            growth.refine()
        return Draft(growth.planes, growth.children, growth.entries)

    def rescaled(self, old: Scaling, new: Scaling) -> Draft:
        """The same splits, for features that are standardised by `new`."""
        weights = self.planes[:, :-1] * old.factor.T
        offsets = self.planes[:, -1:] + weights @ (new.mean - old.mean)
        return self._replace(planes=torch.cat([weights * new.spread.T, offsets], 1))

    def finished(self, scaling: Scaling, typical: Tensor) -> tuple[Tensor, Tree]:
        """(table, tree), with the scaling folded into the splits."""
        is_cell, planes = self.is_cell.cpu(), self.planes.cpu().double()
        numbers = is_cell.long().argsort(stable=True).argsort()
        weights = (planes[~is_cell, :-1] * scaling.factor.cpu().T).float()
        thresholds = (weights.double() @ scaling.mean.cpu().double()[:, 0] - planes[~is_cell, -1]).float()
        children, roots = numbers[self.children.cpu()[~is_cell]], numbers[: 2 * self.cells - len(is_cell)]
        tree = Tree(weights, thresholds, children, roots, typical)
        return self.entries[self.is_cell][None], tree.to(self.planes.device)

    def finder(self, scaling: Scaling) -> Rule:
        """Features to the node of each actuator's cell. Quicker than `Tree.find`, but it rounds otherwise."""
        is_cell, actuators = self.is_cell, 2 * self.cells - len(self.entries)
        splits, level, depth = (~is_cell).nonzero()[:, 0], self.entries.new_tensor(range(actuators)), 0
        roots, weights, offsets = (
            level[None],
            self.planes[splits, :-1].T * scaling.factor,
            self.planes[splits, -1],
        )
        columns, successors = ((~is_cell).cumsum(0) - 1).clamp_(min=0), self.children.flatten()
        while len(level := self.children[level[~is_cell[level]]].flatten()):
            depth += 1

        def find(features: Tensor) -> Tensor:
            sides = torch.addmm(offsets, features - scaling.mean.T, weights) >= 0
            nodes = roots.expand(len(features), -1)
            for _ in range(depth):
                nodes = successors.take(torch.add(sides.gather(1, columns.take(nodes)), nodes, alpha=2))
            return nodes

        return Rule(find)

    def rule(self, scaling: Scaling) -> Rule:
        find = self.finder(scaling).choose
        return Rule(lambda features: self.entries.take(find(features)))
