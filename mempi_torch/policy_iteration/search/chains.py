"""Evaluating stationary rules over a long horizon.

Where the stages are all alike, one rule makes them a Markov chain. It holds only the actions in use, a step
of it is one product, and a small one leaps over many stages by squaring.
"""

from __future__ import annotations

from functools import reduce
from itertools import accumulate
from math import ceil

import torch
from torch import Tensor

from mempi_torch.policy_iteration.policy_evaluation import Dynamics
from mempi_torch.policy_iteration.speedups.matrices import CompressedRows, sparse_from_entries, sparse_product

_FEWEST_STAGES = 32  # building a chain costs about as much as backing up so many
_MOST_COST = 1e6  # of a stage; the chains of a batch take about 100 bytes for each unit
_MOST_SQUARED = 64  # nodes; beyond, a dense square costs more than the sparse steps that it saves
_BLOCKS = 16  # of stages, within which the gradient takes V to be constant


class Chains:
    """Stages `first` to T - 2, which are alike. The others go through `dynamics`."""

    def __init__(self, dynamics: Dynamics, first: int) -> None:
        self._dynamics, self._first, self._stage = dynamics, first, dynamics.stages[first]
        count, length = dynamics.horizon - 1 - first, ceil((dynamics.horizon - 1 - first) / _BLOCKS)
        self._blocks = [min(length, count - done) for done in range(0, count, length)]
        moves, rewards, unknown = dynamics.linear_back_up(first)
        memory = torch.arange(dynamics.memory, device=dynamics.device)
        rows, columns = (moves.indices()[..., None] * len(memory) + memory).flatten(1)
        shares, shape = moves.values().repeat_interleave(len(memory)), [n * len(memory) for n in moves.shape]
        self._moves = sparse_from_entries(rows, columns, shares * dynamics.discount, shape)
        self._payoffs = torch.stack([rewards, unknown], 1).repeat_interleave(len(memory), 0)
        self._has_unknown = bool(unknown.any())

    @classmethod
    def of(cls, dynamics: Dynamics) -> Chains | None:
        """None where they do not apply, or would not pay."""
        stages, rewards = dynamics.stages, dynamics.rewards
        first = dynamics.horizon - 1
        while first and stages[first - 1] is stages[-1] and rewards[first - 1] is rewards[-1]:
            first -= 1
        pays = (
            dynamics.horizon - first >= _FEWEST_STAGES and stages[-1].cost * dynamics.memory**2 <= _MOST_COST
        )
        possible = dynamics.device.type in ("cpu", "cuda") and not dynamics.backs_up_in_float32
        return cls(dynamics, first) if pays and possible else None

    def returns(self, rules: Tensor) -> Tensor:
        """L for each of the rules, [columns, B]."""
        values = self._values(rules, *self._chain(rules))[0]
        return self._dynamics.start_value(self._dynamics.values_before(range(self._first), values, [rules]))

    def summed_values(self, rule: Tensor) -> tuple[float, Tensor, Tensor]:
        """The return of a rule, [columns, 1], its `stationary.summed_values`, and each cell's visits."""
        dynamics, (moves, payoffs) = self._dynamics, self._chain(rule)
        masses = [dynamics.start_mass()]
        for stage in range(self._first):
            masses.append(dynamics.discount * dynamics.advance(stage, masses[-1], rule))
        # The mass summed over the first k stages follows an affine recursion, as V does.
        walk, start = _AffineRecursion(moves.t().coalesce(), len(payoffs[0]), 1, True), masses[-1].view(1, -1)
        sums = accumulate(self._blocks, lambda x, k: walk(x, start, k), initial=torch.zeros_like(start))
        masses[-1] = torch.cat(list(sums)).diff(dim=0).clamp_(min=0).T.reshape(*masses[-1].shape[:2], -1)

        edges = torch.cat(self._values(rule, moves, payoffs), 2)
        following = edges.lerp(edges.roll(-1, 2), 0.5)[..., :-1]  # V in the middle of each block
        values, sums_by_stage, visits = edges[..., :1], [], []
        for stage in reversed(range(self._first + 1)):
            action_values = dynamics.back_up(stage, following)
            sums_by_stage.append(dynamics.observation_values(stage, masses[stage], action_values))
            visits.append(dynamics.stages[stage].observation_mass(masses[stage]))
            if stage < self._first:
                values = dynamics.stages[stage].node_values(action_values, rule)
            following = values.contiguous()
        total = torch.cat(sums_by_stage, 2).nan_to_num(neginf=-1e30).sum(2, keepdim=True)
        return float(dynamics.start_value(values)), total, torch.cat(visits, 1).sum(1, keepdim=True)

    def _chain(self, rules: Tensor) -> tuple[Tensor, Tensor]:
        """(discount · P, sparse [B·n, n]; [B, n, 2], the reward and the chance of an unknown state)."""
        stage = self._stage
        shares = stage.action_shares(rules, self._payoffs.dtype).permute(3, 0, 1, 2)
        tables, nodes, memory, entries = shares.shape
        shares = shares.reshape(-1, entries)
        rows, chosen = shares.nonzero().unbind(1)
        node = rows // memory % nodes
        pairs = (node if stage.node_states is None else stage.node_states[node]) * entries + chosen
        shares = shares[rows, chosen]
        choice = sparse_from_entries(rows, pairs, shares, (tables * nodes * memory, len(self._payoffs)))
        payoffs = shares.new_zeros(len(choice), 2).index_add_(0, rows, shares[:, None] * self._payoffs[pairs])
        return sparse_product(choice, self._moves), payoffs.view(tables, -1, 2)

    def _values(self, rules: Tensor, moves: Tensor, payoffs: Tensor) -> list[Tensor]:
        """V, [N, M, B], at the start of each block and after the last."""
        dynamics, (tables, size, _) = self._dynamics, payoffs.shape
        last = dynamics.back_up(dynamics.horizon - 1, dynamics.terminal_values())
        values = [self._stage.node_values(last, rules).flatten(0, 1).T.contiguous()]
        walk, (rewards, unknown) = (
            _AffineRecursion(moves, size, tables, not self._has_unknown),
            payoffs.unbind(2),
        )
        rewards = offsets = rewards.contiguous()
        for length in reversed(self._blocks):
            if self._has_unknown:
                worst = values[-1].masked_fill(unknown > 0, torch.inf).amin(1, keepdim=True)
                offsets = rewards.addcmul(unknown, worst.nan_to_num(posinf=0))
            values.append(walk(values[-1], offsets, length))
        return [x.T.reshape(-1, dynamics.memory, tables) for x in reversed(values)]


class _AffineRecursion:
    """Repeats x ← A x + c for B matrices at once. matrices: sparse [B·n, n]. steady: c never changes."""

    def __init__(self, matrices: Tensor, size: int, tables: int, steady: bool) -> None:
        self._squares: list[Tensor] = []
        if steady and size <= _MOST_SQUARED:
            self._dense: Tensor | None = matrices.to_dense().view(tables, size, size)
            return
        (rows, columns), self._dense = matrices.indices(), None
        columns = columns + rows // size * size
        self._sparse = CompressedRows(rows, columns, matrices.values(), (tables * size, tables * size))

    def __call__(self, x: Tensor, offsets: Tensor, steps: int) -> Tensor:
        """x, offsets: [B, n]."""
        if self._dense is None:
            flat = offsets.view(-1)
            return reduce(lambda y, _: self._sparse.added_to(flat, y), range(steps), x.view(-1)).view_as(x)
        if not self._squares:  # with a last row and column for a constant 1, the step is linear
            self._squares = [torch.nn.functional.pad(self._dense, (0, 1, 0, 1))]
            self._squares[0][:, :-1, -1], self._squares[0][:, -1, -1] = offsets, 1
        x = torch.nn.functional.pad(x, (0, 1), value=1)[..., None]
        for bit in range(steps.bit_length()):
            if bit == len(self._squares):
                self._squares.append(self._squares[-1] @ self._squares[-1])
            x = self._squares[bit] @ x if steps >> bit & 1 else x
        return x[:, :-1, 0]
