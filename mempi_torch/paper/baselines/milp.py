"""`algo=milp`. The program itself is in milp_formulation.py, which needs SciPy."""

import warnings
from dataclasses import dataclass
from math import inf
from typing import Any

from mempi_torch.policy_iteration.exact.evaluation import exact_return
from mempi_torch.policy_iteration.learners.contract import Learner, Metrics
from mempi_torch.runtime.errors import MempiError, import_extra, require


@dataclass(frozen=True)
class MilpOptions:
    time_limit: float | None = 60.0
    gap: float = 1e-7
    cuts: bool | None = None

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
        from mempi_torch.paper.baselines.milp_formulation import solve_milp

        options, left = self.options, self.seconds_left
        hurried = left < (options.time_limit or inf)
        seconds = left if hurried else options.time_limit
        found = solve_milp(self._model, seconds, options.gap, self.settings.stationary, options.cuts)
        if found.table is None and not hurried:
            raise MempiError("algo=milp found no table; raise algo.time_limit, or use algo=model_based")
        if found.table is None:
            warnings.warn("algo=milp found no table in time; raise minutes", stacklevel=1)
        elif found.value >= exact_return(self.table, self._model):  # a resumed run solves from the start
            self.table = found.table
        self.bound, self.optimal = min(self.bound, found.bound), found.optimal
        self.converged = found.optimal or not hurried or self.seconds_left > 0
        return {}

    def details(self) -> dict[str, Any]:
        return {"milp_bound": self.bound if self.bound < inf else None, "milp_optimal": self.optimal}
