"""The paper's Algorithm 1, line for line and in its symbols. The tuned `Sweep` is tested against it.

Shapes: p [S, A, S'], q [S, O], r and Q [S, A], mu and V [S], alpha [S, O], Q_bar [O, A]. A rule is [O].
"""

import torch
from torch import Tensor

from mempi_torch.models.model import Model
from mempi_torch.runtime.errors import require


def algorithm_1(model: Model, first_table: Tensor) -> tuple[Tensor, float]:
    """The table, [T, O], that forward and backward sweeps lead to from `first_table`, and its return L."""
    require(not model.observes_after_action, "the paper's observations depend on the state alone")
    T, pi = model.horizon, first_table.clone()
    p = [model.transitions_at(t).to_dense() for t in range(T)]
    q = [model.observations_at(t) for t in range(T)]
    r = [model.discount**t * model.rewards_at(t) for t in range(T)]
    V_T = torch.zeros_like(model.start) if model.terminal is None else model.discount**T * model.terminal

    mu, Q = {0: model.start}, {T - 1: action_values(p[T - 1], r[T - 1], V_T)}
    for t in range(T - 1, 0, -1):
        Q[t - 1] = action_values(p[t - 1], r[t - 1], state_values(q[t], Q[t], pi[t]))

    policy_stable = False
    while not policy_stable:
        before = pi.clone()
        for t in range(T - 1):  # the forward sweep
            pi[t] = improvement(observation_values(Q[t], posterior(q[t], mu[t])), pi[t])
            mu[t + 1] = next_distribution(p[t], q[t], mu[t], pi[t])
        for t in range(T - 1, 0, -1):  # the backward sweep
            pi[t] = improvement(observation_values(Q[t], posterior(q[t], mu[t])), pi[t])
            Q[t - 1] = action_values(p[t - 1], r[t - 1], state_values(q[t], Q[t], pi[t]))
        # The listing compares L, which would miss a change in a cell that the next sweep comes to use.
        policy_stable = torch.equal(pi, before)
    return pi, expected_return(mu[0], state_values(q[0], Q[0], pi[0]))


def expected_return(mu_0: Tensor, V_0: Tensor) -> float:
    """(2): L = Σₛ μ₀(s) V₀(s)."""
    return float(mu_0 @ V_0)


def state_values(q: Tensor, Q: Tensor, rule: Tensor) -> Tensor:
    """The bracket of (3): V(s) = Σₒ q(o|s) Q(s, π(o))."""
    return (q * Q[:, rule]).sum(1)


def action_values(p: Tensor, r: Tensor, V_next: Tensor) -> Tensor:
    """(3): Qₜ(s, a) = rₜ(s, a) + Σₛ' pₜ(s'|s, a) Vₜ₊₁(s')."""
    return r + p @ V_next


def observation_values(Q: Tensor, alpha: Tensor) -> Tensor:
    """(4) and (11): Q̄(o, a) = Σₛ Q(s, a) α(s|o)."""
    return alpha.T @ Q


def posterior(q: Tensor, mu: Tensor) -> Tensor:
    """(5): α(s|o) = q(o|s) μ(s) / γ(o). Where γ(o) = 0, a uniform μ stands in."""
    joint = q * mu[:, None]
    joint = torch.where(joint.sum(0) > 0, joint, q)
    return (joint / joint.sum(0)).nan_to_num()


def next_distribution(p: Tensor, q: Tensor, mu: Tensor, rule: Tensor) -> Tensor:
    """(6): μₜ₊₁(s') = Σₛ Σₒ pₜ(s'|s, πₜ(o)) qₜ(o|s) μₜ(s)."""
    return torch.einsum("son,so,s->n", p[:, rule], q, mu)


def improvement(Q_bar: Tensor, rule: Tensor) -> Tensor:
    """π(o) = argmaxₐ Q̄(o, a). A tie keeps the action in `rule`, so that the loop ends."""
    held = Q_bar.gather(1, rule[:, None])[:, 0]
    return torch.where(torch.isclose(held, Q_bar.amax(1), rtol=1e-12, atol=0), rule, Q_bar.argmax(1))
