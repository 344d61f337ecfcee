"""The mixed-integer linear program of Cohen and Parmentier, whose optimum is the best table."""

from dataclasses import dataclass
from math import inf
from time import perf_counter

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mempi_torch.models.model import Model
from mempi_torch.paper.baselines.program import Program
from mempi_torch.paper.baselines.reachable_pairs import (
    ReachablePairs,
    reachable_pairs,
    to_numpy,
    transition_matrix,
)
from mempi_torch.policy_iteration.exact.evaluation import exact_return
from mempi_torch.runtime.capacity import require_memory

_BYTES_PER_OCCUPANCY = 2000  # HiGHS holds several copies of each variable's rows
_CUT_ENTRIES = 50_000  # beyond this, the larger relaxation delays the first table more than it prunes


@dataclass(frozen=True, eq=False)
class MilpSolution:
    """
    table: [T or 1, O], or None if the time ran out before any was found.
    value: the table's exact return, or -inf without a table.
    bound: what the solver proved that no table exceeds.
    optimal: the gap between the two was closed.
    """

    table: Tensor | None
    value: float
    bound: float
    optimal: bool


def solve_milp(
    model: Model,
    time_limit: float | None = None,
    gap: float = 1e-7,
    stationary: bool = False,
    cuts: bool | None = None,
) -> MilpSolution:
    """The best memoryless table, to within the relative `gap`, or the best found in `time_limit` seconds.

    cuts: add the valid inequalities. None adds them to small programs.
    """
    started = perf_counter()
    program, choices = _formulate(model, stationary, cuts)
    remaining = None if time_limit is None else max(time_limit - (perf_counter() - started), 0.0)
    result = program.solve(remaining, gap)
    if result.x is None:
        return MilpSolution(None, -inf, inf, False)
    table = torch.from_numpy(result.x[choices].argmax(2)).to(model.device)
    return MilpSolution(table, exact_return(table, model), -result.mip_dual_bound, result.status == 0)


def _formulate(model: Model, stationary: bool, cuts: bool | None) -> tuple[Program, np.ndarray]:
    """The program, and the indices of its binaries δₜ(a|o) as [T or 1, O, A]."""
    stages, actions = reachable_pairs(model), model.action_count
    size = _BYTES_PER_OCCUPANCY * actions * sum(len(cells.states) for cells in stages)
    size += 200 * actions * sum(cells.links for cells in stages) if cuts else 0
    require_memory(size, "the MILP of this model", "lower horizon, or use algo=model_based")
    if cuts is None:
        cuts = actions * sum(cells.links for cells in stages) <= _CUT_ENTRIES

    program = Program()
    rules = (1 if stationary else model.horizon) * model.observation_count
    choices = program.variables(rules * actions, binary=True)
    program.constrain((_sums(rules, actions), choices), low=1, high=1)
    choices = choices.reshape(-1, model.observation_count, actions)
    flow = program.variables(1)
    program.constrain((sparse.eye_array(1), flow), low=1, high=1)
    for t, cells in enumerate(stages):
        shares, next_flow = _add_stage(program, cells, choices[t % len(choices)], _gains(model, t))
        (_link_with_cuts if cuts else _link)(program, cells, flow, shares)
        flow = next_flow
    return program, choices


def _gains(model: Model, stage: int) -> np.ndarray:
    """What a unit of Pr(s, a) adds to the return, as [S·A]."""
    gains = to_numpy(model.rewards_at(stage)).ravel()
    if stage == model.horizon - 1 and model.terminal is not None:
        gains = gains + model.discount * (transition_matrix(model, stage) @ to_numpy(model.terminal))
    return model.discount**stage * gains


def _add_stage(
    program: Program, cells: ReachablePairs, choices: np.ndarray, gains: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Add one stage's variables, the occupancies μ(s, o, a) and the flow Pr(s, a), and return both.

    μ(s, o, a) = Pr(s, o) δ(a|o) holds exactly once least·δ ≤ μ ≤ most·δ. The other two McCormick bounds
    follow from these and Σₐ δ = 1. μ is held as a share of `most`, as HiGHS has absolute tolerances.
    """
    eye, diagonal = sparse.eye_array, sparse.diags_array
    count, actions = len(cells.states), choices.shape[1]
    most = cells.most
    shares, flow = program.variables(count * actions), program.variables(len(gains), gains)
    by_state = sparse.csr_array((most, (cells.states, np.arange(count))), (len(gains) // actions, count))
    program.constrain((sparse.kron(by_state, eye(actions), "csr"), shares), (-eye(len(flow)), flow))

    chosen, floors = choices[cells.observations].ravel(), (cells.least / most).repeat(actions)
    program.constrain((eye(len(shares)), chosen), (-eye(len(shares)), shares), high=inf)
    bounded = np.flatnonzero(floors)
    if len(bounded):
        terms = (eye(len(bounded)), shares[bounded]), (-diagonal(floors[bounded]), chosen[bounded])
        program.constrain(*terms, high=inf)
    return shares, flow


def _link(program: Program, cells: ReachablePairs, last_flow: np.ndarray, shares: np.ndarray) -> None:
    """Σₐ μ(s, o, a) is the mass that the stage before sends to (s, o)."""
    count, nodes = len(cells.states), program.variables(cells.arrival.shape[0])
    program.constrain((cells.arrival, last_flow), (-sparse.eye_array(len(nodes)), nodes))
    sensed = sparse.diags_array(1 / cells.most) @ cells.emission
    program.constrain((sensed, nodes), (-_sums(count, len(shares) // count), shares))


def _link_with_cuts(
    program: Program, cells: ReachablePairs, last_flow: np.ndarray, shares: np.ndarray
) -> None:
    """The same, with the authors' valid inequalities: given (s⁻, a⁻, o), the action is independent of s.

    Their variables μ(s⁻, a⁻, s, o, a) are then p(s|s⁻, a⁻) q(o|s) z(s⁻, a⁻, o, a), where z splits Pr(s⁻, a⁻)
    over the actions. Only z is kept, which gives the same relaxation with S times fewer variables.
    """
    count, actions = len(cells.states), len(shares) // len(cells.states)
    chances = (sparse.diags_array(1 / cells.most) @ cells.emission @ cells.arrival).tocoo()
    keys, slot = np.unique(
        cells.observations[chances.row] * len(last_flow) + chances.col, return_inverse=True
    )
    splits = program.variables(len(keys) * actions)
    sources = last_flow[keys % len(last_flow)]
    program.constrain((_sums(len(keys), actions), splits), (-sparse.eye_array(len(keys)), sources))
    arriving = sparse.csr_array((chances.data, (chances.row, slot)), (count, len(keys)))
    by_action = sparse.kron(arriving, sparse.eye_array(actions), "csr")
    program.constrain((by_action, splits), (-sparse.eye_array(len(shares)), shares))


def _sums(count: int, size: int) -> sparse.csr_array:
    """The matrix that adds up each of `count` runs of `size` variables."""
    return sparse.kron(sparse.eye_array(count), np.ones((1, size)), "csr")
