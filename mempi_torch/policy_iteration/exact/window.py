"""An exact model under window memory. Only the windows that can occur are listed."""

import torch
from torch import Tensor

from mempi_torch.models.model import Model
from mempi_torch.models.rows import row_starts
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy_iteration.policy_evaluation import Dynamics
from mempi_torch.policy_iteration.speedups.matrices import entries_of_rows, matrix_from_entries
from mempi_torch.policy_iteration.stages import NEGLIGIBLE_MASS, PairStage
from mempi_torch.runtime.capacity import require_memory


def window_dynamics(model: Model, interface: Interface) -> Dynamics:
    """Nodes are cells (column, s), keyed column · S + s. Q depends on s and on what the window keeps."""
    states = model.state_count
    if model.observes_after_action:
        state = torch.arange(states, device=model.device)
        observation, start = torch.full_like(state, model.observation_count - 1), model.start
    else:
        observation, state = model.observations_at(0).T.nonzero().unbind(1)
        start = model.start[state] * model.observations_at(0)[state, observation]
    cells = observation * interface.memory_values * states + state

    stages, rewards, repeats = [], [], False
    for t in range(model.horizon):
        if not repeats:
            stage, true_states, next_cells = _stage(model, interface, t, cells)
        if not repeats or model.rewards.ndim == 3:
            reward = model.rewards_at(t)[true_states].reshape(-1, 1)
        if not repeats:
            repeats, cells = model.time_invariant and torch.equal(cells, next_cells), next_cells
        stages.append(stage)
        rewards.append(reward)
    terminal = start.new_zeros(len(cells)) if model.terminal is None else model.terminal[cells % states]
    return Dynamics(stages, rewards, start, terminal, model.discount, 1, model.rounding)


def _stage(model: Model, interface: Interface, t: int, cells: Tensor) -> tuple[PairStage, Tensor, Tensor]:
    """Stage t, the model's state behind each of its own states, and the cells that it leads to."""
    states, actions = model.state_count, model.action_count
    columns = cells // states
    kept, node_states = (interface.window_kept(columns) * states + cells % states).unique(return_inverse=True)
    true_states = kept % states
    action = torch.arange(actions, device=model.device)
    next_memory = (kept // states)[:, None] + action * interface.memory.actions

    model_rows, next_states, probabilities = model.transition_entries(t)
    starts = row_starts(model_rows, states * actions)
    wanted = (true_states[:, None] * actions + action).view(-1)
    moves = int(starts.diff()[wanted].sum())
    require_memory(
        moves * (model.observations.shape[-1] * 100 + 32),
        f"a window of {interface.memory.size} on this model",
        "lower memory.size",
        model.device,
    )
    rows, entry = entries_of_rows(starts, wanted)
    arrived, sensing = next_states[entry], model.observations_at(min(t + 1, model.horizon - 1))
    chances = sensing[rows % actions, arrived] if model.observes_after_action else sensing[arrived]
    move, observation = chances.nonzero().unbind(1)
    rows, weights = rows[move], probabilities[entry[move]] * chances[move, observation]
    next_columns = observation * interface.memory_values + next_memory.view(-1)[rows]
    next_cells, targets = (next_columns * states + arrived[move]).unique(return_inverse=True)

    shape = (len(kept) * actions, len(next_cells))
    stage = PairStage(
        len(kept),
        actions,
        interface.columns,
        backward=matrix_from_entries(rows, targets, weights, shape),
        forward=matrix_from_entries(targets, rows, weights, shape[::-1]),
        node_states=node_states,
        floor=weights.new_full((len(cells), 1, 1), NEGLIGIBLE_MASS / len(cells)),
        node_observations=columns,
        routes=node_states[:, None] * actions + action,
        route_count=shape[0],
    )
    return stage, true_states, next_cells
