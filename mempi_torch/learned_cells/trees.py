"""A learned table while it is being made: a tree for each actuator, on standardised features."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from mempi_torch.learned_cells.networks.scaling import Scaling
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.tree import MAX_CELLS, Tree
from mempi_torch.runtime.errors import require
from mempi_torch.simulation.closed_loop import Choice

DEFAULT_CELLS = 256


def cell_budget(cells: int | None, interface: Interface) -> int:
    budget, least = cells or DEFAULT_CELLS, len(interface.actuators)
    require(
        least <= budget <= MAX_CELLS,
        f"cells must be from {least}, one for each actuator, to {MAX_CELLS:,}, not {budget}",
    )
    return budget


class Trees(NamedTuple):
    """Node k is the root of actuator k. A cell is a node that is both its own children.

    planes: [nodes, F + 1]. A point x goes to the second child where planes·(x, 1) >= 0.
    children: [nodes, 2]. entries: [nodes], a cell's command.
    """

    planes: Tensor
    children: Tensor
    entries: Tensor

    @classmethod
    def blank(cls, features: int, actuators: int, device: torch.device) -> Trees:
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

    @property
    def actuators(self) -> int:
        return 2 * self.cells - len(self.entries)

    @property
    def weighed(self) -> Tensor:
        """[F] bool, the features that some split weighs."""
        return (self.planes[~self.is_cell, :-1] != 0).any(0)

    def depths(self, actuators: int) -> Tensor:
        """[nodes], -1 for those that no root leads to."""
        depths, is_cell = torch.full_like(self.entries, -1), self.is_cell
        level, depth = torch.arange(actuators, device=depths.device), 0
        while len(level):
            depths[level] = depth
            level, depth = self.children[level[~is_cell[level]]].flatten(), depth + 1
        return depths

    def rescaled(self, old: Scaling, new: Scaling) -> Trees:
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
        children, roots = numbers[self.children.cpu()[~is_cell]], numbers[: self.actuators]
        tree = Tree(weights, thresholds, children, roots, typical)
        return self.entries[self.is_cell][None], tree.to(self.planes.device)


def following(tables: Sequence[Trees], scaling: Scaling) -> Choice:
    """The batch is an equal group of episodes for each table. It rounds otherwise than `Tree.find`."""
    actuators, groups = tables[0].actuators, len(tables)
    depth = max(int(table.depths(actuators).max()) for table in tables)
    planes = pad_sequence([table.planes[~table.is_cell] for table in tables], batch_first=True)
    weights, offsets = planes[..., :-1] * scaling.factor.T, planes[..., -1:]
    firsts = torch.tensor([0, *(len(table.entries) for table in tables[:-1])], device=planes.device).cumsum(0)
    successors = torch.cat([t.children.flatten() + first for t, first in zip(tables, firsts, strict=True)])
    rows = torch.cat([((~table.is_cell).cumsum(0) - 1).clamp_(min=0) for table in tables])
    entries = torch.cat([table.entries for table in tables])
    successors, rows, entries = (part.expand(groups, actuators, -1) for part in (successors, rows, entries))
    roots = (firsts[:, None] + torch.arange(actuators, device=firsts.device))[..., None]

    def choose(features: Tensor) -> Tensor:
        points = (features.T - scaling.mean).unflatten(1, (groups, -1)).transpose(0, 1)
        sides, nodes = torch.baddbmm(offsets, weights, points) >= 0, roots.expand(-1, -1, points.shape[2])
        for _ in range(depth):
            nodes = successors.gather(2, torch.add(sides.gather(1, rows.gather(2, nodes)), nodes, alpha=2))
        return entries.gather(2, nodes).mT.flatten(0, 1)

    return choose
