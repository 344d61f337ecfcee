"""Q̂(s, a) on the true state, by rollouts that branch from it, and its sum Q̄(o, a) over each cell.

Where a simulator cannot branch, fitted_action_values.py gives Q̂ instead.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from mempi_torch.runtime.devices import generator_for
from mempi_torch.simulation.closed_loop import Choice, ClosedLoop, LoopEpisodes, LoopState
from mempi_torch.simulation.episodes import while_alive
from mempi_torch.simulation.objective import Objective


def branched_values(
    loop: ClosedLoop,
    states: LoopState,
    follow: Choice,
    value: Callable[[LoopState, int], Tensor],
    objective: Objective,
    stages: range,
    seed: object,
) -> Tensor:
    """Q̂(s, a), [N, actuators, A]: one actuator takes its command a, and all else is left to the table.

    This is equation (8), with a rollout for each (s, a) in place of counts. All rollouts from one state meet
    the same random numbers, so that their differences, which decide the argmax, hold little noise.

    follow: the table. stages: those that a rollout covers. value: V̂ of snapshots at a stage, for the rest.
    """
    own, device = follow(loop.features(states)), states.memory.device
    counts = [len(actuator.values) for actuator in loop.rollouts.interface.actuators]
    # The first branch is the table's own. Each other one moves one actuator's command on, round its list.
    moves = [(0, 0), *((k, by) for k, count in enumerate(counts) for by in range(1, count))]
    firsts = own.repeat(len(moves), 1, 1)
    for first, (k, by) in zip(firsts, moves, strict=True):
        first[:, k] = (first[:, k] + by) % counts[k]

    episodes = LoopEpisodes(loop, states.repeated(len(moves)), generator_for(device, seed), len(moves))
    returns, pending = episodes.memory.new_zeros(len(episodes.memory)), [firsts.flatten(0, 1)]

    def choose(features: Tensor) -> Tensor:
        return pending.pop() if pending else follow(features)

    for ahead, (rewards, changes) in enumerate(episodes.earnings(choose, stages)):
        returns.add_(objective.rewards(rewards, changes), alpha=objective.discount**ahead)
    rest = while_alive(value(episodes.now, stages.stop), episodes.alive)
    returns.add_(rest, alpha=objective.discount ** len(stages))

    by_branch = returns.view(len(moves), -1)
    values = by_branch[0, :, None, None].repeat(1, len(counts), max(counts))
    for branch, first, (k, _) in zip(by_branch, firsts, moves, strict=True):
        values[:, k].scatter_(1, first[:, k, None], branch[:, None])
    for k, count in enumerate(counts):  # a command that an actuator lacks is worse than any that it has
        values[:, k, count:] = values[:, k].amin(1, keepdim=True) - 1e-3 * by_branch.abs().mean() - 1e-30
    return values


def advantages_of(values: Tensor, own: Tensor) -> Tensor:
    """Q̂(s, a) - Q̂(s, π(o)), which has the same argmax. values: [N, actuators, A]. own: [N, actuators]."""
    return torch.nan_to_num(values - values.gather(2, own[..., None]), 0, 0, 0)


def cell_values(cells: Tensor, gains: Tensor, count: int) -> Tensor:
    """Q̄(o, a) = Σₛ α̂(s|o) Q̂(s, a), scaled by Pr(o), which leaves the argmax unchanged.

    cells: [M], the cell o that each sample falls in. gains: [M, A], its weight times Q̂(s, a).
    Returns [count, A].
    """
    return gains.new_zeros(count, gains.shape[1]).index_add_(0, cells, gains)
