"""Exact, branch-free ways to count the edges at or below each reading.

On the CPU a binary search mispredicts most of its branches, which made binning half of a rollout's time.
"""

from collections.abc import Sequence
from math import prod

import torch
from torch import Tensor

_MAX_CELLS = 2**13
_MAX_COMPARISONS = 2**19  # so that they stay in the cache
_WORTH_A_LOOKUP = 600  # readings


class EdgeLookup:
    """One sensor's bins, through equal cells so fine that each holds at most one edge.

    The cell of a reading is monotone in it, rounding included, and the edges' cells are worked out in the
    same way. So only the edge in the reading's own cell needs comparing.
    """

    def __init__(self, edges: Sequence[float], device: torch.device) -> None:
        self.edges = torch.tensor(edges, dtype=torch.float32, device=device)
        self._below: Tensor | None = None
        if device.type != "cpu" or len(edges) < 2:
            return
        self._low, self._scale = self.edges[0], 1.5 / self.edges.diff().min()
        self._last = float(((self.edges[-1] - self._low) * self._scale).floor())
        if self._last < _MAX_CELLS and bool((cells := self._cells(self.edges)).diff().all()):
            every_cell = torch.arange(int(self._last) + 1, dtype=torch.int32)
            self._below = torch.searchsorted(cells, every_cell).float()
            self._inside = torch.full_like(self._below, torch.inf).index_put_((cells,), self.edges)

    def bins(self, readings: Tensor) -> Tensor:
        """readings: float32, of any shape."""
        readings = readings.contiguous()
        if self._below is None or readings.numel() < _WORTH_A_LOOKUP:
            return torch.bucketize(readings, self.edges, right=True)
        flat = readings.view(-1)
        cells = self._cells(flat)
        passed = self._inside.index_select(0, cells)
        return (
            torch.ge(flat, passed, out=passed)
            .add_(self._below.index_select(0, cells))
            .long()
            .view_as(readings)
        )

    def _cells(self, readings: Tensor) -> Tensor:
        return (readings - self._low).mul_(self._scale).nan_to_num_().clamp_(0, self._last).int()


class EdgeCount:
    """The joint index of several sensors with few edges: each edge passed adds its sensor's stride."""

    def __init__(self, edges: Sequence[Tensor]) -> None:
        self._edges = [own[:, None] for own in edges]
        self._counts = [len(own) for own in edges]
        strides = [prod(count + 1 for count in self._counts[k + 1 :]) for k in range(len(edges))]
        self._strides = torch.tensor(strides, dtype=torch.float32).repeat_interleave(
            torch.tensor(self._counts)
        )
        fits_float32 = prod(count + 1 for count in self._counts) <= 2**24
        few = 0 < sum(self._counts) <= 16 * len(edges)
        self.most_readings = _MAX_COMPARISONS // sum(self._counts) if few and fits_float32 else 0

    def index(self, readings: Sequence[Tensor]) -> Tensor:
        """readings: one float32 vector for each sensor."""
        passed = self._strides.new_empty(self._strides.shape[0], readings[0].shape[0])
        for own, edges, part in zip(
            readings, self._edges, passed.split_with_sizes(self._counts), strict=True
        ):
            torch.ge(own.contiguous(), edges, out=part)
        return (self._strides @ passed).long()
