"""The paper's "geometric" baseline: sequential quadratic programming over the table's probabilities."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from mempi_torch.paper.baselines.stochastic_table import StochasticTable, initial_logits, reachable_cells
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.learners.contract import Learner, Metrics
from mempi_torch.runtime.errors import import_extra, require

_FIRST_STEP = 100.0  # SLSQP starts from the identity as Hessian, so the objective's scale sets its steps
_RUN = 3  # SQP steps between restarts


@dataclass(frozen=True)
class GeometricOptions:
    tolerance: float = 1e-9
    max_steps: int = 500
    max_variables: int = 2000

    def __post_init__(self) -> None:
        require(self.tolerance > 0, f"algo.tolerance must be above 0, not {self.tolerance}")
        for name in ("max_steps", "max_variables"):
            require(getattr(self, name) >= 1, f"algo.{name} must be at least 1, not {getattr(self, name)}")


class Geometric(Learner):
    """Maximises the polynomial L(π) over a product of simplices, by SLSQP with the exact gradient.

    The variables are the probabilities of the cells that can be reached. One iteration is one short run:
    L is not concave, and in a long one SLSQP's Hessian estimate becomes singular and the solver stalls.
    """

    Options = GeometricOptions
    stored = ("probabilities", "steps")
    samples = False

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        model, interface = self.problem.require_model("geometric"), self.problem.interface
        self._optimize = import_extra("scipy.optimize", "paper")
        self._dynamics = exact_dynamics(model, interface.memory, full_precision=True)
        self._free = reachable_cells(self._dynamics, len(self.table))
        variables = int(self._free.sum()) * interface.entries
        require(
            variables <= self.options.max_variables,
            f"algo=geometric would have {variables:,} variables, but algo.max_variables is "
            f"{self.options.max_variables:,}, as time grows with their cube; use algo=policy_gradient",
        )
        logits = initial_logits(
            interface, len(self.table), self.settings.seed, model.device, model.start.dtype
        )
        self.probabilities, self.steps = logits.softmax(2), 0

    def iterate(self) -> Metrics:
        start, options = StochasticTable(self._dynamics, self.probabilities), self.options
        slopes, held = start.gradient[self._free], self.probabilities[self._free]
        negligible = max(options.tolerance, self._dynamics.tolerance) * abs(start.value)
        value = start.value
        # What moving every cell to its best action would gain to first order: 0 exactly at a KKT point.
        if float((slopes.amax(1) - (held * slopes).sum(1)).sum()) > negligible:
            spread = float((slopes.amax(1) - slopes.amin(1)).max())
            found = self._solve(start.value, _FIRST_STEP / max(spread, 1e-100))
            if (reached := StochasticTable(self._dynamics, found).value) > value:
                self.probabilities, value = found, reached
        self.table = self.probabilities.argmax(2)
        self.converged = value - start.value <= negligible or self.steps >= options.max_steps
        return {"return/stochastic": value}

    def details(self) -> dict[str, Any]:
        value = StochasticTable(self._dynamics, self.probabilities).value
        return {"stochastic_return": value, "sqp_steps": self.steps}

    def _solve(self, offset: float, scale: float) -> Tensor:
        first = self.probabilities[self._free].cpu().double().numpy()
        sums = np.kron(np.eye(len(first)), np.ones(first.shape[1]))

        def loss(variables: np.ndarray) -> tuple[float, np.ndarray]:
            evaluation = StochasticTable(self._dynamics, self._filled(variables))
            slopes = evaluation.gradient[self._free].cpu().double().numpy()
            centred = slopes - slopes.mean(1, keepdims=True)
            return scale * (offset - evaluation.value), -scale * centred.ravel()

        result = self._optimize.minimize(
            loss,
            first.ravel(),
            jac=True,
            method="SLSQP",
            bounds=[(0, None)] * first.size,
            constraints={"type": "eq", "fun": lambda x: sums @ x - 1, "jac": lambda _: sums},
            options={"maxiter": min(_RUN, self.options.max_steps - self.steps), "ftol": 1e-7},
        )
        self.steps += max(int(result.nit), 1)
        found = self._filled(result.x).clamp(min=0)
        return found / found.sum(2, keepdim=True)

    def _filled(self, variables: np.ndarray) -> Tensor:
        table = self.probabilities.clone()
        table[self._free] = table.new_tensor(variables).view(-1, table.shape[2])
        return table
