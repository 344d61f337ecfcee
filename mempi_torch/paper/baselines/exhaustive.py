"""Exhaustive search: the best of all deterministic tables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf, log10
from typing import Any

import torch
from torch import Tensor

from mempi_torch.paper.baselines.stochastic_table import reachable_cells
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.learners.contract import Learner, Metrics
from mempi_torch.policy_iteration.policy_evaluation import Dynamics
from mempi_torch.runtime.capacity import require_memory
from mempi_torch.runtime.errors import require

_CHUNK = 2**21  # numbers in a temporary


@dataclass(frozen=True)
class ExhaustiveOptions:
    max_candidates: int = 100_000_000

    def __post_init__(self) -> None:
        limit = self.max_candidates
        require(1 <= limit <= 10**18, f"algo.max_candidates must be from 1 to 10^18, not {limit}")


class Exhaustive(Learner):
    """Meets in the middle. One iteration does the whole search, or as much as `minutes` allows.

    For a pivot stage, L = (reward before it) + Σₒ Pr(o) Q̄(o, π(o)), where μ depends on the earlier rules
    alone and Q on the later ones. So a candidate is a pair (head, tail), all pairs are scored by one
    matrix product, and the pivot's best rule is an argmax. Cells that no policy reaches are left out.
    """

    Options = ExhaustiveOptions
    samples = False

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        model = self.problem.require_model("exhaustive")
        self._dynamics = exact_dynamics(model, self.problem.interface.memory, full_precision=True)
        self._free = reachable_cells(self._dynamics, len(self.table))
        sizes = self._free.sum(1).tolist()
        self._pivot = _pivot(sizes)
        self._digits = sum(sizes) - (0 if self.settings.stationary else sizes[self._pivot])
        magnitude, limit = self._digits * log10(self._dynamics.entries), self.options.max_candidates
        require(
            magnitude < 19 and self._dynamics.entries**self._digits <= limit,
            f"algo=exhaustive would score 10^{magnitude:.1f} candidates, but algo.max_candidates is "
            f"{limit:,}; lower horizon, or use algo=model_based",
        )

    def iterate(self) -> Metrics:
        if self.settings.stationary:
            leaders = _stationary_leaders(self._dynamics, self._free)
        else:
            leaders = _staged_leaders(self._dynamics, self._free, self._pivot)
        # A resumed run searches from the start, and may get less far.
        best = float(self._dynamics.returns(self.table[..., None])) if self.iteration else -inf
        for value, table in leaders:
            if value > best:
                best, self.table = value, table
            if self.seconds_left == 0:
                return {}
        self.converged = True
        return {}

    def details(self) -> dict[str, Any]:
        return {"candidates": self._dynamics.entries**self._digits} if self.converged else {}


def _pivot(sizes: Sequence[int]) -> int:
    """The stage with the most free cells, and among those the nearest to the middle."""
    return max(range(len(sizes)), key=lambda t: (sizes[t], -abs(2 * t + 1 - len(sizes))))


def _fillings(free: Tensor, entries: int, batch: int) -> Iterator[Tensor]:
    """Every way to fill the `free` cells, [rows, columns] bool, in batches [rows, columns, B]."""
    digits = int(free.sum())
    if entries == 1:
        yield free.new_zeros(*free.shape, 1, dtype=torch.int64)
        return
    places = entries ** torch.arange(digits, device=free.device)
    for first in range(0, entries**digits, batch):
        numbers = torch.arange(first, min(first + batch, entries**digits), device=free.device)
        tables = numbers.new_zeros(*free.shape, len(numbers))
        tables[free] = numbers // places[:, None] % entries
        yield tables


def _batch_size(dynamics: Dynamics) -> int:
    nodes = max(len(stage.floor) for stage in dynamics.stages) * dynamics.memory
    return max(
        1, _CHUNK // ((nodes + dynamics.columns) * dynamics.entries + dynamics.horizon * dynamics.columns)
    )


def _stationary_leaders(dynamics: Dynamics, free: Tensor) -> Iterator[tuple[float, Tensor]]:
    """The best return of each batch of candidates, and its table."""
    for tables in _fillings(free, dynamics.entries, _batch_size(dynamics)):
        value, index = dynamics.returns(tables).max(0)
        yield float(value), tables[..., index].clone()


def _staged_leaders(dynamics: Dynamics, free: Tensor, pivot: int) -> Iterator[tuple[float, Tensor]]:
    stage, columns, entries = dynamics.stages[pivot], dynamics.columns, dynamics.entries
    require_memory(
        8.0 * stage.observations * (stage.observations + 2 * len(stage.floor)),
        "exhaustive search on this model",
        "lower memory.size",
        dynamics.device,
    )
    emission = stage.mean_by_node(dynamics.start.new_ones(stage.observations).diag())
    width = min(_batch_size(dynamics), 1024)
    height = max(1, _CHUNK // (columns * max(entries * width, len(emission))))
    for tails in _fillings(free[pivot + 1 :], entries, width):
        later = dynamics.values_before(range(pivot + 1, dynamics.horizon), dynamics.terminal_values(), tails)
        action_values = stage.at_nodes(dynamics.back_up(pivot, later))
        for heads in _fillings(free[:pivot], entries, min(height, _batch_size(dynamics))):
            earned, mass = _mass_after(dynamics, heads)
            joint = torch.einsum("no,nmh->homn", emission, mass).flatten(0, 2)
            values = (joint @ action_values.flatten(1)).view(len(earned), columns, entries, -1)
            returns = earned[:, None] + dynamics.discount**pivot * values.amax(2).sum(1)
            head, tail = divmod(int(returns.argmax()), returns.shape[1])
            rule = values[head, :, :, tail].argmax(1)
            yield float(returns[head, tail]), torch.cat([heads[..., head], rule[None], tails[..., tail]])


def _mass_after(dynamics: Dynamics, heads: Tensor) -> tuple[Tensor, Tensor]:
    """The reward [B] of the first stages' rules, and the mass [N, M, B] that they leave."""
    count = heads.shape[-1]
    earned, mass = dynamics.start.new_zeros(count), dynamics.start_mass().repeat(1, 1, count)
    for t, rule in enumerate(heads):
        flow = dynamics.stages[t].flow(mass, rule)
        earned += dynamics.discount**t * (dynamics.rewards[t].T @ flow).view(-1, count).sum(0)
        mass = (dynamics.stages[t].forward @ flow).view(-1, dynamics.memory, count)
    return earned, mass
