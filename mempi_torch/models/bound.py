"""An upper bound on the return of any policy, whatever its memory."""

import torch
from torch import Tensor

from mempi_torch.models.dynamics import exact_dynamics
from mempi_torch.models.model import Model
from mempi_torch.sweeps.dynamics import Dynamics
from mempi_torch.sweeps.matrices import product_cost

_CHUNK = 2**20  # numbers in a temporary


def upper_bound(model: Model) -> float:
    """The fast informed bound: the optimum for an agent that learns each state one step late.

    Qₜ(s, a) = rₜ(s, a) + discount · Σₒ maxₐ' Σₛ' pₜ(s'|s, a) q(o|a, s') Qₜ₊₁(s', a')
    """
    dynamics = exact_dynamics(model, full_precision=True)
    values = dynamics.back_up(dynamics.horizon - 1, dynamics.terminal_values()).squeeze(2)
    for t in reversed(range(dynamics.horizon - 1)):
        now, following = dynamics.stages[t], dynamics.stages[t + 1]
        at_nodes = values if following.node_states is None else values[following.node_states]
        expected = torch.zeros_like(values).view(-1)
        width = max(1, _CHUNK // (max(len(expected), len(at_nodes)) * now.actions))
        for observations in torch.arange(now.observations, device=model.device).split(width):
            selector = torch.nn.functional.one_hot(observations, now.observations).T.to(values.dtype)
            weighted = following.mean_by_node(selector.contiguous()).unsqueeze(2) * at_nodes.unsqueeze(1)
            by_observation = (now.backward @ weighted.flatten(1)).view(len(expected), len(observations), -1)
            expected += by_observation.amax(2).sum(1)
        values = (dynamics.rewards[t][:, 0] + model.discount * expected).view_as(values)
    return _best_first_step(dynamics, values.unsqueeze(2))


def upper_bound_cost(model: Model) -> float:
    """Rough work of `upper_bound`: O·A times that of a backward pass."""
    transitions = model.transitions_at(0)
    entries = transitions._nnz() if transitions.is_sparse else product_cost(transitions)
    return float(entries + model.state_count * model.action_count) * (
        model.horizon * model.observation_count * model.action_count
    )


def full_state_bound(model: Model) -> float:
    """The looser and cheaper bound of an agent that sees the state from stage 1 on."""
    dynamics = exact_dynamics(model, full_precision=True)
    return _best_first_step(dynamics, dynamics.fully_observed_values()[0])


def _best_first_step(dynamics: Dynamics, action_values: Tensor) -> float:
    return float(dynamics.observation_values(0, dynamics.start_mass(), action_values).amax(1).sum())


def affordable_bound(model: Model) -> tuple[float, str]:
    """The tightest bound that takes at most a few seconds, and its name."""
    if upper_bound_cost(model) <= 3e9:
        return upper_bound(model), "fast_informed"
    return full_state_bound(model), "full_state"
