"""Growing and reshaping the trees, so as to raise the summed gain of the commands that their cells give."""

from __future__ import annotations

from copy import copy

import torch
from torch import Tensor

from mempi_torch.learned_cells.action_values import cell_values
from mempi_torch.learned_cells.splits import fit_splits
from mempi_torch.learned_cells.trees import Trees

_LEAST_SAMPLES = 4  # on each side of a new split


class TreeBuilder:
    """Trees that are being changed, and the samples that they are changed for.

    points: [N, F], standardised features. gains: [N, actuators, A], what each command is worth there.
    Inside, a sample is one point for one actuator, and `found` holds the cell of each.
    """

    def __init__(self, trees: Trees, points: Tensor, gains: Tensor, generator: torch.Generator) -> None:
        self.planes, self.children, self.entries = (part.clone() for part in trees)
        self._generator, self._actuators = generator, gains.shape[1]
        self._points = torch.nn.functional.pad(points, (0, 1), value=1).repeat_interleave(self._actuators, 0)
        self.gains = gains.flatten(0, 1)
        self._roots = torch.arange(self._actuators, device=points.device).repeat(len(points))
        self.found = self._descend(self._roots, self._points)

    @property
    def trees(self) -> Trees:
        return Trees(self.planes.clone(), self.children.clone(), self.entries.clone())

    @property
    def is_cell(self) -> Tensor:
        return self.children[:, 0] == self.children[:, 1]

    @property
    def cells(self) -> int:
        return (len(self.children) + self._actuators) // 2

    @property
    def total(self) -> float:
        return float(self.gains.gather(1, self.entries[self.found, None]).sum())

    def with_gains(self, gains: Tensor) -> TreeBuilder:
        """A copy. gains: [samples, A]."""
        twin = copy(self)
        twin.planes, twin.children, twin.entries = self.trees
        twin.gains, twin.found = gains, self.found.clone()
        return twin

    def choose(self) -> None:
        """The paper's step: each cell takes its best command. One without samples keeps what it has."""
        values = cell_values(self.found, self.gains, len(self.entries))
        best, entries = values.max(1)
        self.entries = torch.where(
            best > values.gather(1, self.entries[:, None])[:, 0], entries, self.entries
        )

    def refine(self) -> None:
        """Refit the splits from the roots down, each with all below it held, and keep the better ones."""
        rows, nodes = torch.arange(len(self._roots), device=self._roots.device), self._roots
        while len(going := (~self.is_cell[nodes]).nonzero()[:, 0]):
            rows, nodes = rows[going], nodes[going]
            points, cells = self._points[rows], self.found[rows]
            sides = self._sides(self.planes[nodes], points)
            others = self._descend(self.children[nodes, 1 - sides], points)
            lead = self.gains[rows, self.entries[others]] - self.gains[rows, self.entries[cells]]
            if len(matter := lead.nonzero()[:, 0]):
                splits, owners = nodes[matter].unique(return_inverse=True)
                care, x, old = lead[matter], points[matter], sides[matter]
                planes = fit_splits(x, owners, care * (1 - 2 * old), len(splits), self._offset())
                moved = self._sides(planes[owners], x) != old
                better = care.new_zeros(len(splits)).index_add_(0, owners, care * moved) > 0
                self.planes[splits[better]] = planes[better]
                new = self._sides(self.planes[nodes], points)
                self.found[rows], sides = torch.where(new == sides, cells, others), new
            nodes = self.children[nodes, sides]
        self.choose()

    def crossings(self) -> tuple[Tensor, Tensor, Tensor]:
        """(splits [M], points [M, F + 1], preferences [M]), for each sample at each split on its way.

        A preference is what the sample gains on the second side over the first, with all else held.
        """
        rows, nodes = torch.arange(len(self._roots), device=self._roots.device), self._roots
        found = [(nodes[:0], self._points[:0], self.gains[:0, 0])]
        while len(going := (~self.is_cell[nodes]).nonzero()[:, 0]):
            rows, nodes = rows[going], nodes[going]
            points = self._points[rows]
            sides = self._sides(self.planes[nodes], points)
            others = self._descend(self.children[nodes, 1 - sides], points)
            lead = self.gains[rows, self.entries[others]] - self.gains[rows, self.entries[self.found[rows]]]
            found.append((nodes, points, lead * (1 - 2 * sides)))
            nodes = self.children[nodes, sides]
        splits, points, preferences = map(torch.cat, zip(*found, strict=True))
        return splits, points, preferences

    def grow(self, most_cells: int, deepest: int, least_gain: float) -> bool:
        """Split the cells that gain most by it, at most two thirds of them. False if none gains enough."""
        count, cells, gains = len(self.entries), self.found, self.gains
        leads = gains - gains.gather(1, self.entries[cells, None])
        regret, rivals = cell_values(cells, leads.clamp(min=0), count).max(1)
        room = min(most_cells - self.cells, max(self.cells * 2 // 3, self._actuators))
        tried = (self.is_cell & (regret > least_gain) & (self._depths() < deepest)).nonzero()[:, 0]
        if room <= 0 or not len(tried):
            return False
        place = torch.full_like(self.entries, -1).index_put_((tried,), torch.arange(len(tried)).to(tried))
        rows = (place[cells] >= 0).nonzero()[:, 0]
        owners, points, leads = place[cells[rows]], self._points[rows], leads[rows]
        preferences = leads.gather(1, rivals[cells[rows], None])[:, 0]
        planes = fit_splits(points, owners, preferences, len(tried), self._offset())
        halves = owners * 2 + self._sides(planes[owners], points)
        values, entries = cell_values(halves, leads, 2 * len(tried)).view(len(tried), 2, -1).max(2)
        filled = halves.bincount(minlength=2 * len(tried)).view(-1, 2).min(1).values >= _LEAST_SAMPLES
        gain, best = (values.sum(1) * filled).topk(min(room, len(tried)))
        best = best[gain > least_gain]
        new = torch.arange(count, count + 2 * len(best), device=best.device)
        self.planes[tried[best]], self.children[tried[best]] = planes[best], new.view(-1, 2)
        self.planes = torch.cat([self.planes, planes.new_zeros(len(new), planes.shape[1])])
        self.children = torch.cat([self.children, new[:, None].expand(-1, 2)])
        self.entries = torch.cat([self.entries, entries[best].flatten()])
        self.found = self._descend(cells, self._points)
        return len(best) > 0

    def prune(self, least_gain: float) -> None:
        """Make one cell of each branch that gains no more than `least_gain` for each of its splits."""
        values = cell_values(self.found, self.gains, len(self.entries))
        worth = values.gather(1, self.entries[:, None])[:, 0]
        depths, is_cell = self._depths(), self.is_cell
        for depth in reversed(range(int(depths.max()))):
            splits = ((depths == depth) & ~is_cell).nonzero()[:, 0]
            below = self.children[splits]
            values[splits], apart = values[below].sum(1), worth[below].sum(1) - least_gain
            together, entries = values[splits].max(1)
            worth[splits], merged = torch.maximum(apart, together), together >= apart
            self.children[splits[merged]], self.entries[splits] = splits[merged, None], entries
        self._compact()

    def shrink(self, cells: int) -> None:
        """Down to `cells`, by merging the pairs of cells that lose least under one command."""
        while self.cells > cells:
            values = cell_values(self.found, self.gains, len(self.entries))
            worth = values.gather(1, self.entries[:, None])[:, 0]
            together, entries = values[self.children].sum(1).max(1)
            self._merge(worth[self.children].sum(1) - together, entries, cells)

    def thin(self, cells: int) -> None:
        """Down to `cells`, by giving up the cells whose command matters least against their sibling's.

        Sizes count here and not signs, since noisy gains can cancel where a command matters much.
        """
        while self.cells > max(cells, self._actuators):
            leads = (self.gains - self.gains.gather(1, self.entries[self.found, None])).abs()
            commands = self.entries[self.children]
            stakes = cell_values(self.found, leads, len(self.entries))[self.children, commands.flip(1)]
            losses, lighter = stakes.min(1)
            self._merge(losses, commands.gather(1, 1 - lighter[:, None])[:, 0], cells)

    def _merge(self, losses: Tensor, entries: Tensor, cells: int) -> None:
        """losses, entries: [nodes], of making one cell of a split's two. The cheaper ones are merged."""
        pairs = (~self.is_cell & self.is_cell[self.children].all(1)).nonzero()[:, 0]
        count = min(self.cells - cells, -(-len(pairs) // 3))
        merged = pairs[losses[pairs].argsort(stable=True)[:count]]
        numbers = torch.arange(len(self.entries), device=pairs.device)
        numbers[self.children[merged]] = merged[:, None]
        self.children[merged], self.entries[merged] = merged[:, None], entries[merged]
        self._compact(numbers[self.found])

    def _compact(self, found: Tensor | None = None) -> None:
        """Drop the nodes that no root leads to. found: each sample's cell, if it is known."""
        kept = self._depths() >= 0
        numbers = kept.cumsum(0) - 1
        self.planes, self.children, self.entries = (
            self.planes[kept],
            numbers[self.children[kept]],
            self.entries[kept],
        )
        self.found = self._descend(self._roots, self._points) if found is None else numbers[found]

    def _depths(self) -> Tensor:
        return Trees(self.planes, self.children, self.entries).depths(self._actuators)

    def _descend(self, nodes: Tensor, points: Tensor) -> Tensor:
        nodes, is_split, successors = nodes.clone(), ~self.is_cell, self.children.flatten()
        rows = is_split[nodes].nonzero()[:, 0]
        while len(rows):
            at = nodes[rows]
            at = successors[
                at * 2 + self._sides(self.planes.index_select(0, at), points.index_select(0, rows))
            ]
            nodes[rows] = at
            rows = rows[is_split[at]]
        return nodes

    @staticmethod
    def _sides(planes: Tensor, points: Tensor) -> Tensor:
        return ((planes * points) @ points.new_ones(points.shape[1]) >= 0).long()

    def _offset(self) -> Tensor:
        return torch.rand((), generator=self._generator, device=self._generator.device)
