"""Upper bounds on the return of any policy, whatever its memory."""

import math
from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

from mempi_torch.models.model import Model
from mempi_torch.models.rows import row_starts
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.policy_evaluation import Dynamics
from mempi_torch.policy_iteration.speedups.matrices import (
    Matrix,
    entries_of_rows,
    matrix_from_entries,
    product_cost,
)
from mempi_torch.runtime.heap import keep_freed_memory

_AFFORDABLE_WORK = 3.0  # nominal seconds on one core, by a cost model, so that the choice repeats
_CHUNK = 2**20  # numbers in a temporary
_MOST_LISTED = 5_000_000  # outcomes, at about 100 bytes each

# (t, Qₜ₊₁ as [S', A]) to Σₒ maxₐ' Σₛ' pₜ(s'|s, a) q(o|a, s') Qₜ₊₁(s', a'), as [S·A].
_Lookahead = Callable[[int, Tensor], Tensor]


def affordable_bound(model: Model) -> tuple[float, str]:
    """`upper_bound` and "fast_informed" if that takes up to a few seconds, else the "full_state" bound.

    That is the looser and cheaper bound of an agent that sees the state from stage 1 on.
    """
    dynamics = exact_dynamics(model, full_precision=True)
    work, lookahead = _cheaper_lookahead(model, dynamics)
    if work <= _AFFORDABLE_WORK:
        return _fast_informed(dynamics, lookahead), "fast_informed"
    return _best_first_step(dynamics, next(dynamics.fully_observed_values())), "full_state"


def upper_bound(model: Model) -> float:
    """The fast informed bound: the optimum for an agent that learns each state one step late.

    Qₜ(s, a) = rₜ(s, a) + discount · Σₒ maxₐ' Σₛ' pₜ(s'|s, a) q(o|a, s') Qₜ₊₁(s', a')
    """
    model.require_whole()
    dynamics = exact_dynamics(model, full_precision=True)
    return _fast_informed(dynamics, _cheaper_lookahead(model, dynamics)[1])


def _fast_informed(dynamics: Dynamics, lookahead: _Lookahead) -> float:
    keep_freed_memory()
    values = dynamics.back_up(dynamics.horizon - 1, dynamics.terminal_values()).squeeze(2)
    for t in reversed(range(dynamics.horizon - 1)):
        values = (dynamics.rewards[t][:, 0] + dynamics.discount * lookahead(t, values)).view_as(values)
    return _best_first_step(dynamics, values.unsqueeze(2))


def _best_first_step(dynamics: Dynamics, action_values: Tensor) -> float:
    return float(dynamics.observation_values(0, dynamics.start_mass(), action_values).amax(1).sum())


def _cheaper_lookahead(model: Model, dynamics: Dynamics) -> tuple[float, _Lookahead]:
    """Of the two ways to look ahead, the one with less work, and that work in nominal seconds."""
    last, steps, actions = dynamics.stages[-1], model.horizon - 1, model.action_count
    numbers = len(last.floor) + model.state_count * actions
    every = steps * last.observations * actions * (0.4e-9 * product_cost(last.backward) + 2e-9 * numbers)

    transitions = model.transitions
    moves = transitions._nnz() if transitions.is_sparse else int(transitions.count_nonzero())
    moves //= model.horizon if transitions.ndim == 4 else 1
    outcomes = moves * int(model.observations.count_nonzero(-1).max())
    listings = 1 if model.time_invariant else steps
    listed = outcomes * (200e-9 * listings + 5e-9 * steps * actions) if outcomes <= _MOST_LISTED else math.inf
    return min(listed, every), _over_possible_outcomes(model) if listed < every else _over_all_outcomes(
        dynamics
    )


def _over_all_outcomes(dynamics: Dynamics) -> _Lookahead:
    """One product with P for every pair (o, a'), a chunk of observations at a time."""

    def lookahead(t: int, values: Tensor) -> Tensor:
        now, following = dynamics.stages[t], dynamics.stages[t + 1]
        at_nodes = following.at_nodes(values)
        expected = values.new_zeros(values.numel())
        width = max(1, _CHUNK // (max(len(expected), len(at_nodes), now.observations) * now.actions))
        every = torch.arange(now.observations, device=values.device)
        for observations in every.split(width):
            chances = following.mean_by_node((every.unsqueeze(1) == observations).to(values.dtype))
            weighted = (chances.unsqueeze(2) * at_nodes.unsqueeze(1)).flatten(1)
            expected += (now.backward @ weighted).view(len(expected), len(observations), -1).amax(2).sum(1)
        return expected

    return lookahead


def _over_possible_outcomes(model: Model) -> _Lookahead:
    """Only the (s, a, s', o) of positive probability, which are few in a sparse model."""
    states, actions, readings = model.state_count, model.action_count, model.observations.shape[-1]

    @lru_cache(maxsize=1)
    def outcomes(t: int) -> tuple[Tensor, Matrix]:
        """For each possible (s, a, o): s·A + a, and Pr(s', o|s, a) as a row over s'."""
        rows, next_states, probabilities = model.transition_entries(t)
        sensing = model.observations_at(t + 1).reshape(-1, readings)
        sources, observations = sensing.nonzero().unbind(1)
        arrived = rows % actions * states + next_states if model.observes_after_action else next_states
        move, seen = entries_of_rows(row_starts(sources, len(sensing)), arrived)
        keys, outcome = (rows[move] * readings + observations[seen]).unique(return_inverse=True)
        chances = probabilities[move] * sensing[sources, observations][seen]
        return keys // readings, matrix_from_entries(outcome, next_states[move], chances, (len(keys), states))

    def lookahead(t: int, values: Tensor) -> Tensor:
        rows, chances = outcomes(0 if model.time_invariant else t)
        return values.new_zeros(values.numel()).index_add_(0, rows, (chances @ values).amax(1))

    return lookahead
