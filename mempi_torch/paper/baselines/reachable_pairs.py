"""The cells (s, o) that can occur at each stage, and how likely each can be, as SciPy matrices."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from torch import Tensor

from mempi_torch.models.model import Model
from mempi_torch.runtime.capacity import require_memory

_BOUND_WORK = 2e8  # multiplications that tightening the bounds may take, over all stages


@dataclass(frozen=True, eq=False)
class ReachablePairs:
    """One stage's C cells. Pr(s, o) = emission @ arrival @ Pr(s, a) of the stage before.

    states, observations: [C].
    arrival: [N, S·A], into the N nodes: states, or (a, s') where observations depend on the action.
        At stage 0 it is μ₀ as [N, 1].
    emission: [C, N].
    least, most: [C], bounds on Pr(s, o) under any policy.
    links: how many (s, a) of the stage before lead to each cell, summed over the cells.
    """

    states: np.ndarray
    observations: np.ndarray
    arrival: sparse.csr_array
    emission: sparse.csr_array
    least: np.ndarray
    most: np.ndarray
    links: int


def transition_matrix(model: Model, stage: int, by_action: bool = False) -> sparse.csr_array:
    """pₜ as [S·A, S'], or with `by_action` as [S·A, A·S']."""
    rows, columns, values = map(to_numpy, model.transition_entries(stage))
    states, actions = model.state_count, model.action_count
    if by_action:
        columns = columns + rows % actions * states
    shape = (states * actions, states * actions if by_action else states)
    return sparse.csr_array((values, (rows, columns)), shape)


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy().astype(np.float64 if tensor.is_floating_point() else np.int64)


def reachable_pairs(model: Model) -> list[ReachablePairs]:
    states, start = model.state_count, to_numpy(model.start)
    stages = range(model.horizon if model.transitions.ndim == 4 else 1)
    moves = [transition_matrix(model, t) for t in stages]
    arrivals = [transition_matrix(model, t, model.observes_after_action).T.tocsr() for t in stages]
    found: list[ReachablePairs] = []
    for t in range(model.horizon):
        if t == 0:
            arrival, possible = sparse.csr_array(start[:, None]), np.ones(1, dtype=bool)
        else:
            arrival = arrivals[(t - 1) % len(arrivals)]
            possible = np.isin(np.arange(states), found[-1].states).repeat(model.action_count)
        nodes = np.flatnonzero(arrival @ possible)
        chances = _sensing(model, t)[nodes]
        node, observation = chances.nonzero()
        keys, cell = np.unique(observation * states + nodes[node] % states, return_inverse=True)
        emission = sparse.csr_array((chances[node, observation], (cell, node)), (len(keys), len(nodes)))
        arrival = arrival[nodes]
        require_memory(
            24 * float(np.diff(arrival.indptr)[node].sum()), "the MILP of this model", "use algo=model_based"
        )
        earlier = [moves[k % len(moves)] for k in range(t - 1)]
        by_pair = (emission @ arrival).T
        least, most = _bounds(by_pair, earlier, model, t)
        found.append(
            ReachablePairs(
                keys % states, keys // states, arrival, emission, least, most.clip(min=1e-9), by_pair.nnz
            )
        )
    return found


def _sensing(model: Model, stage: int) -> np.ndarray:
    """q(o|node)."""
    if stage == 0 and model.observes_after_action:
        return np.eye(1, model.observation_count, model.observation_count - 1).repeat(model.state_count, 0)
    return to_numpy(model.observations_at(stage).flatten(0, -2))


def _bounds(
    chances: sparse.csr_array, earlier: list[sparse.csr_array], model: Model, stage: int
) -> tuple[np.ndarray, ...]:
    """The least and the most Pr(cell) that an agent who sees the state can bring about.

    chances: [S·A, C], Pr(cell | s, a) at the stage before. earlier: the transitions that precede those.
    Value iteration goes back as many stages as are affordable, and assumes the extreme state there.
    """
    if stage == 0:
        return chances.toarray()[0], chances.toarray()[0]
    pairs, cells = chances.shape
    step_work = 2 * model.horizon * cells * (4 * pairs + max((move.nnz for move in earlier), default=0))
    affordable = int(_BOUND_WORK // step_work)
    if affordable == 0:
        return chances.min(0).toarray().ravel(), chances.max(0).toarray().ravel()
    bounds = []
    for extreme in (np.min, np.max):
        values = extreme(chances.toarray().reshape(model.state_count, -1, cells), 1)
        for move in earlier[::-1][:affordable]:
            values = extreme((move @ values).reshape(model.state_count, -1, cells), 1)
        bounds.append(to_numpy(model.start) @ values if affordable >= len(earlier) else extreme(values, 0))
    return tuple(bounds)
