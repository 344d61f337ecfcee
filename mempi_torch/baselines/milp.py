"""The mixed-integer linear program of Cohen and Parmentier, whose optimum is the best table."""

from dataclasses import dataclass
from math import inf
from time import perf_counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mempi_torch.baselines.cells import Cells, possible_cells, to_numpy, transition_matrix
from mempi_torch.baselines.program import Program
from mempi_torch.capacity import require_memory
from mempi_torch.errors import MempiError, import_extra, require
from mempi_torch.learners.contract import Learner, Metrics
from mempi_torch.models.evaluation import exact_return
from mempi_torch.models.model import Model

_BYTES_PER_OCCUPANCY = 2000  # HiGHS holds several copies of each variable's rows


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
    model: Model, time_limit: float | None = None, gap: float = 1e-7, stationary: bool = False
) -> MilpSolution:
    """The best memoryless table, to within the relative `gap`, or the best found in `time_limit` seconds."""
    started = perf_counter()
    program, choices = _formulate(model, stationary)
    remaining = None if time_limit is None else max(time_limit - (perf_counter() - started), 0.0)
    result = program.solve(remaining, gap)
    if result.x is None:
        return MilpSolution(None, -inf, inf, False)
    table = torch.from_numpy(result.x[choices].argmax(2)).to(model.device)
    return MilpSolution(table, exact_return(table, model), -result.mip_dual_bound, result.status == 0)


def _formulate(model: Model, stationary: bool) -> tuple[Program, np.ndarray]:
    """The program, and the indices of its binaries δₜ(a|o) as [T or 1, O, A]."""
    sparse = import_extra("scipy.sparse", "paper")
    stages, actions = possible_cells(model), model.action_count
    size = _BYTES_PER_OCCUPANCY * actions * sum(len(cells.states) for cells in stages)
    require_memory(size, "the MILP of this model", "lower horizon, or use algo=model_based")

    program = Program()
    rules = (1 if stationary else model.horizon) * model.observation_count
    choices = program.variables(rules * actions, binary=True)
    program.constrain((sparse.kron(sparse.eye_array(rules), np.ones((1, actions))), choices), low=1, high=1)
    choices = choices.reshape(-1, model.observation_count, actions)
    flow = program.variables(1)
    program.constrain((sparse.eye_array(1), flow), low=1, high=1)
    for t, cells in enumerate(stages):
        flow = _add_stage(program, cells, choices[t % len(choices)], flow, _gains(model, t))
    return program, choices


def _gains(model: Model, stage: int) -> np.ndarray:
    """What a unit of Pr(s, a) adds to the return, as [S·A]."""
    gains = to_numpy(model.rewards_at(stage)).ravel()
    if stage == model.horizon - 1 and model.terminal is not None:
        gains = gains + model.discount * (transition_matrix(model, stage) @ to_numpy(model.terminal))
    return model.discount**stage * gains


def _add_stage(
    program: Program, cells: Cells, choices: np.ndarray, last_flow: np.ndarray, gains: np.ndarray
) -> np.ndarray:
    """Add the occupancies μ(s, o, a) of one stage, and return the variables Pr(s, a).

    μ(s, o, a) = Pr(s, o) δ(a|o) holds exactly once least·δ ≤ μ ≤ most·δ. The other two McCormick bounds
    follow from these and Σₐ δ = 1. μ is held as a share of `most`, since the solver's tolerances are absolute.
    """
    sparse = import_extra("scipy.sparse", "paper")
    eye, diagonal = sparse.eye_array, sparse.diags_array
    count, actions = len(cells.states), choices.shape[1]
    most = cells.most.clip(min=1e-9)
    nodes = program.variables(cells.arrival.shape[0])
    shares, flow = program.variables(count * actions), program.variables(len(gains), gains)

    program.constrain((cells.arrival, last_flow), (-eye(len(nodes)), nodes))
    over_actions = sparse.kron(eye(count), np.ones((1, actions)), "csr")
    program.constrain((diagonal(1 / most) @ cells.emission, nodes), (-over_actions, shares))
    by_state = sparse.csr_array((most, (cells.states, np.arange(count))), (len(gains) // actions, count))
    program.constrain((sparse.kron(by_state, eye(actions), "csr"), shares), (-eye(len(flow)), flow))

    chosen, floors = choices[cells.observations].ravel(), (cells.least / most).repeat(actions)
    program.constrain((eye(len(shares)), chosen), (-eye(len(shares)), shares), high=inf)
    bounded = np.flatnonzero(floors)
    if len(bounded):
        terms = (eye(len(bounded)), shares[bounded]), (-diagonal(floors[bounded]), chosen[bounded])
        program.constrain(*terms, high=inf)
    return flow


@dataclass(frozen=True)
class MilpOptions:
    time_limit: float | None = 60.0
    gap: float = 1e-7

    def __post_init__(self) -> None:
        limit = self.time_limit
        require(limit is None or limit > 0, f"algo.time_limit must be above 0 or null, not {limit}")
        require(self.gap >= 0, f"algo.gap must be at least 0, not {self.gap}")


class Milp(Learner):
    """One iteration solves the program."""

    Options = MilpOptions
    stored = ("bound", "optimal")
    samples = False

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        self._model = self.problem.require_model("milp")
        require(self.problem.interface.memory_values == 1, "algo=milp has no memory; use algo=model_based")
        import_extra("scipy.optimize", "paper")
        self.bound, self.optimal = inf, False

    def iterate(self) -> Metrics:
        found = solve_milp(self._model, self.options.time_limit, self.options.gap, self.settings.stationary)
        if found.table is None:
            raise MempiError("algo=milp found no table; raise algo.time_limit, or use algo=model_based")
        self.table, self.bound, self.optimal, self.converged = found.table, found.bound, found.optimal, True
        return {}

    def details(self) -> dict[str, Any]:
        return {"milp_bound": self.bound if self.bound < inf else None, "milp_optimal": self.optimal}
