"""Growing and reshaping the trees, so as to raise the summed gain of the commands that their cells give."""

from __future__ import annotations

import torch
from torch import Tensor

from mempi_torch.cells.splits import fit_splits

_LEAST_SAMPLES = 4  # on each side of a new split


def cell_values(cells: Tensor, gains: Tensor, count: int) -> Tensor:
    """Q̄(o, a) = Σₛ α̂(s|o) Q̂(s, a), scaled by Pr(o), which leaves the argmax unchanged.

    cells: [M], the cell o that each sample falls in. gains: [M, A], its weight times Q̂(s, a).
    Returns [count, A].
    """
    return gains.new_zeros(count, gains.shape[1]).index_add_(0, cells, gains)


class Growth:
    """Trees that are being changed, and the samples that they are changed for.

    Node k is the root of actuator k. A cell is a node that is both its own children.

    planes: [nodes, F + 1]. A point x goes to the second child where planes·(x, 1) >= 0.
    children: [nodes, 2]. entries: [nodes], a cell's command.
    points: [N, F], standardised features. gains: [N, actuators, A], what each command is worth there.
    """

    def __init__(
        self,
        planes: Tensor,
        children: Tensor,
        entries: Tensor,
        points: Tensor,
        gains: Tensor,
        generator: torch.Generator,
    ) -> None:
        self.planes, self.children, self.entries = planes.clone(), children.clone(), entries.clone()
        self._generator, self._actuators = generator, gains.shape[1]
        self._points = torch.nn.functional.pad(points, (0, 1), value=1).repeat_interleave(self._actuators, 0)
        self._gains = gains.flatten(0, 1)
        self._roots = torch.arange(self._actuators, device=points.device).repeat(len(points))
        self._cells = self._descend(self._roots, self._points)

    @property
    def is_cell(self) -> Tensor:
        return self.children[:, 0] == self.children[:, 1]

    @property
    def cells(self) -> int:
        return (len(self.children) + self._actuators) // 2

    @property
    def total(self) -> float:
        return float(self._gains.gather(1, self.entries[self._cells, None]).sum())

    def choose(self) -> None:
        """The paper's step: each cell takes its best command. One without samples keeps what it has."""
        values = cell_values(self._cells, self._gains, len(self.entries))
        best, entries = values.max(1)
        self.entries = torch.where(
            best > values.gather(1, self.entries[:, None])[:, 0], entries, self.entries
        )

    def refine(self) -> None:
        """Refit the splits from the roots down, each with all below it held, and keep the better ones."""
        rows, nodes = torch.arange(len(self._roots), device=self._roots.device), self._roots
        while len(going := (~self.is_cell[nodes]).nonzero()[:, 0]):
            rows, nodes = rows[going], nodes[going]
            points, cells = self._points[rows], self._cells[rows]
            sides = self._sides(self.planes[nodes], points)
            others = self._descend(self.children[nodes, 1 - sides], points)
            lead = self._gains[rows, self.entries[others]] - self._gains[rows, self.entries[cells]]
            if len(matter := lead.nonzero()[:, 0]):
                splits, owners = nodes[matter].unique(return_inverse=True)
                care, x, old = lead[matter], points[matter], sides[matter]
                planes = fit_splits(x, owners, care * (1 - 2 * old), len(splits), self._offset())
                moved = self._sides(planes[owners], x) != old
                better = care.new_zeros(len(splits)).index_add_(0, owners, care * moved) > 0
                self.planes[splits[better]] = planes[better]
                new = self._sides(self.planes[nodes], points)
                self._cells[rows], sides = torch.where(new == sides, cells, others), new
            nodes = self.children[nodes, sides]
        self.choose()

    def grow(self, most_cells: int, deepest: int, least_gain: float) -> bool:
        """Split the cells that gain most by it, at most half of them. False if none gains enough."""
        count, cells, gains = len(self.entries), self._cells, self._gains
        leads = gains - gains.gather(1, self.entries[cells, None])
        regret, rivals = cell_values(cells, leads.clamp(min=0), count).max(1)
        room = min(most_cells - self.cells, max(self.cells // 2, self._actuators))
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
        self._cells = self._descend(cells, self._points)
        return len(best) > 0

    def prune(self, least_gain: float) -> None:
        """Make one cell of each branch that gains no more than `least_gain` for each of its splits."""
        values = cell_values(self._cells, self._gains, len(self.entries))
        worth = values.gather(1, self.entries[:, None])[:, 0]
        depths, is_cell = self._depths(), self.is_cell
        for depth in reversed(range(int(depths.max()))):
            splits = ((depths == depth) & ~is_cell).nonzero()[:, 0]
            below = self.children[splits]
            values[splits], apart = values[below].sum(1), worth[below].sum(1) - least_gain
            together, entries = values[splits].max(1)
            worth[splits], merged = torch.maximum(apart, together), together >= apart
            self.children[splits[merged]], self.entries[splits] = splits[merged, None], entries
        kept = self._depths() >= 0
        numbers = kept.cumsum(0) - 1
        self.planes, self.children, self.entries = (
            self.planes[kept],
            numbers[self.children[kept]],
            self.entries[kept],
        )
        self._cells = self._descend(self._roots, self._points)

    def _depths(self) -> Tensor:
        """[nodes], -1 for those that no root leads to."""
        depths, is_cell = torch.full_like(self.entries, -1), self.is_cell
        level, depth = torch.arange(self._actuators, device=depths.device), 0
        while len(level):
            depths[level] = depth
            level, depth = self.children[level[~is_cell[level]]].flatten(), depth + 1
        return depths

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
