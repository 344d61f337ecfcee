"""Where a search stands between two rounds."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from mempi_torch.runtime.errors import require


@dataclass(frozen=True, eq=False)
class SearchState:
    """All that later rounds depend on. Random streams are derived from the seed and `rounds`.

    elite: [T, columns, P], the best tables found, best first. No two have the same return.
    returns: the return of each.
    work: spent so far, in the nominal seconds of `budget.py`.
    work_at_gain: `work` when the best return last rose by a margin that matters.
    seconds: on the clock, counted only under a time limit.
    """

    elite: Tensor
    returns: list[float]
    rounds: int
    work: float
    work_at_gain: float
    seconds: float = 0.0
    finished: bool = False

    @property
    def table(self) -> Tensor:
        """The best table so far, [T, columns]."""
        return self.elite[..., 0].clone(memory_format=torch.contiguous_format)

    @property
    def value(self) -> float:
        """The return of `table`."""
        return self.returns[0]

    def to_data(self) -> dict[str, Any]:
        """Plain data, which `torch.load` reads in weights-only mode."""
        data = {field.name: getattr(self, field.name) for field in fields(self)}
        return data | {"elite": self.elite.cpu(), "finished": int(self.finished)}

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> SearchState:
        names = [field.name for field in fields(cls)]
        missing = [name for name in names if name not in data]
        require(not missing, f"the saved search has no {', '.join(missing)}; start a new run")
        return replace(cls(*(data[name] for name in names)), finished=bool(data["finished"]))
