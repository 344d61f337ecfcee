"""Exact evaluation of a table."""

from torch import Tensor

from mempi_torch.models.model import Model
from mempi_torch.policy.table import Policy
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.policy_evaluation import Dynamics
from mempi_torch.runtime.errors import require


def follow(dynamics: Dynamics, table: Tensor) -> tuple[float, Tensor]:
    """The return L of one table on an exact model, and Pr(column) at each stage, [T, columns].

    This goes forward, so it reads only the actions in use, and always in the model's own precision.
    table: [T or 1, columns] indices, or [T or 1, columns, entries] probabilities.
    """
    mass, total = dynamics.start_mass(), dynamics.start.new_zeros(())
    visits = dynamics.start.new_empty(dynamics.horizon, dynamics.columns)
    for t, stage in enumerate(dynamics.stages):
        visits[t] = stage.observation_mass(mass)[:, 0]
        flow = stage.flow(mass, table[t % len(table)].unsqueeze(-1))
        total = total + dynamics.discount**t * (flow * dynamics.rewards[t]).sum()
        mass = (stage.forward @ flow).unsqueeze(2)
    total = total + dynamics.discount**dynamics.horizon * (dynamics.terminal @ mass.sum((1, 2)))
    return float(total), visits


def exact_return(policy: Policy | Tensor, model: Model) -> float:
    """The expected return of a policy, or of a bare memoryless table [T or 1, observations], in float64."""
    model.require_whole()
    if isinstance(policy, Tensor):
        policy = Policy(policy.long(), model.interface(), stationary=len(policy) == 1)
    interface = policy.interface
    require(
        (interface.observations, interface.actions) == (model.observation_count, model.action_count),
        f"the policy has {interface.observations} observations and {interface.actions} actions, but the "
        f"model has {model.observation_count}{' (with `start`)' * model.observes_after_action} "
        f"and {model.action_count}",
    )
    own = model.interface()
    for ours, theirs in (
        (interface.sensors[0].labels, own.sensors[0].labels),
        (interface.actuators[0].labels, own.actuators[0].labels),
    ):
        require(
            ours == theirs or sorted(ours) != sorted(theirs),
            f"the policy orders its labels {list(ours)}, but the model {list(theirs)}",
        )
    rows = [row for stage in range(model.horizon) if (row := policy.row_at(stage)) is not None]
    require(len(rows) == model.horizon, f"the policy ends after {len(rows)} steps; set horizon={len(rows)}")
    dynamics = exact_dynamics(model, interface.memory, full_precision=True)
    return follow(dynamics, policy.table[rows].to(model.device))[0]
