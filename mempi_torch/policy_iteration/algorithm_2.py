"""The paper's Algorithm 2, line for line and in its symbols. The tuned `Estimates` are tested against it.

Shapes are those of `algorithm_1.py`; N and N_tilde are [S, O].
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from mempi_torch.policy_iteration.algorithm_1 import improvement, observation_values, state_values


class Samples(NamedTuple):
    """The data set of one stage, each [n]: state, observation, action, reward, and what followed."""

    S: Tensor
    O: Tensor  # noqa: E741
    A: Tensor
    R: Tensor
    S_next: Tensor
    O_next: Tensor


def algorithm_2(D: list[Samples], first_table: Tensor, V_T: Tensor, actions: int, sweeps: int) -> Tensor:
    """The table, [T, O], after `sweeps` forward and backward sweeps on the samples D."""
    (T, observations), states, pi = first_table.shape, len(V_T), first_table.clone()
    N = [pair_counts(D[t].S, D[t].O, states, observations).to(V_T.dtype) for t in range(T)]
    q = [observation_model(N[t]) for t in range(T)]

    N_tilde, Q = {0: N[0]}, {T - 1: action_values(D[T - 1], V_T, actions)}
    for t in range(T - 1, 0, -1):
        Q[t - 1] = action_values(D[t - 1], state_values(q[t], Q[t], pi[t]), actions)

    for _ in range(sweeps):
        for t in range(T - 1):  # the forward sweep
            pi[t] = improvement(observation_values(Q[t], posterior(N_tilde[t], N[t])), pi[t])
            N_tilde[t + 1] = next_corrected_counts(D[t], N_tilde[t], pi[t])
        for t in range(T - 1, 0, -1):  # the backward sweep
            pi[t] = improvement(observation_values(Q[t], posterior(N_tilde[t], N[t])), pi[t])
            Q[t - 1] = action_values(D[t - 1], state_values(q[t], Q[t], pi[t]), actions)
    return pi


def pair_counts(x: Tensor, y: Tensor, rows: int, columns: int) -> Tensor:
    """N(x, y) = Σᵢ 1{xᵢ = x, yᵢ = y}."""
    return (one_hot(x, rows)[:, :, None] * one_hot(y, columns)[:, None, :]).sum(0)


def observation_model(N: Tensor) -> Tensor:
    """q̂(o|s) = N(s, o) / N(s)."""
    return N / N.sum(1, keepdim=True).clamp(min=1)


def action_values(D: Samples, V_next: Tensor, actions: int) -> Tensor:
    """(8): Q̂ₜ(s, a) is the mean of R + V̂ₜ₊₁(S') over the samples of (s, a), and 0 without any."""
    sums = V_next.new_zeros(len(V_next), actions).index_put_((D.S, D.A), D.R + V_next[D.S_next], True)
    return sums / pair_counts(D.S, D.A, *sums.shape).clamp(min=1)


def posterior(N_tilde: Tensor, N: Tensor) -> Tensor:
    """(9) and (10): α̂(s|o) = Ñ(s, o) / Σₛ Ñ(s, o). A trace of N decides what Ñ leaves open."""
    counts = N_tilde + 1e-15 * N
    return (counts / counts.sum(0)).nan_to_num()


def next_corrected_counts(D: Samples, N_tilde: Tensor, rule: Tensor) -> Tensor:
    """Ñₜ₊₁(s', o') = Σ Ñₜ(s, o) N(s, o, πₜ(o), s', o') / N(s, o, πₜ(o)).

    The paper divides by the number of all on-policy samples instead, which is biased. A cell without
    on-policy samples borrows those of (s, πₜ(o)), and failing that those of s.
    """
    following = torch.zeros_like(N_tilde)
    for s, o in N_tilde.nonzero():
        in_state, in_cell, on_policy = s == D.S, o == D.O, rule[o] == D.A
        used = next(x for x in (in_state & in_cell & on_policy, in_state & on_policy, in_state) if x.any())
        following += N_tilde[s, o] * pair_counts(D.S_next[used], D.O_next[used], *N_tilde.shape) / used.sum()
    return following
