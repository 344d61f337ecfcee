"""Exact policy gradient on a softmax table, with Armijo's line search (the paper's section 5.1)."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from mempi_torch.paper.baselines.stochastic_table import StochasticTable, initial_logits
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.learners.contract import Learner, Metrics
from mempi_torch.runtime.errors import require

_SUFFICIENT = 1e-4  # Armijo's constant: the share of the predicted gain that a step must deliver
_HALVINGS = 60
_PATIENCE = 5  # steps in a row that gain less than the tolerance


@dataclass(frozen=True)
class PolicyGradientOptions:
    natural: bool = False
    step: float = 1.0
    growth: float = 2.0
    tolerance: float = 1e-9
    max_steps: int = 5000

    def __post_init__(self) -> None:
        require(0 < self.step <= 1e6, f"algo.step must be above 0 and at most 10^6, not {self.step}")
        require(1 <= self.growth <= 100, f"algo.growth must be from 1 to 100, not {self.growth}")
        require(self.tolerance >= 0, f"algo.tolerance must be at least 0, not {self.tolerance}")
        require(self.max_steps >= 1, f"algo.max_steps must be at least 1, not {self.max_steps}")


class PolicyGradient(Learner):
    """One iteration is one step on the logits θ, along ∇L = π · Pr(o) · (Q̄ - Σₐ π Q̄).

    The natural gradient leaves out the factor π · Pr(o). The first trial step changes no logit by more
    than `step`, whatever the rewards' scale. Later searches start from the last accepted length times
    `growth`; with growth 1 each starts from the first length again, as textbook backtracking does.
    """

    Options = PolicyGradientOptions
    stored = ("logits", "length", "stalled", "evaluations")
    samples = False

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        model, interface = self.problem.require_model("policy_gradient"), self.problem.interface
        self._dynamics = exact_dynamics(model, interface.memory)
        self.logits = initial_logits(
            interface, len(self.table), self.settings.seed, model.device, model.start.dtype
        )
        self.length, self.stalled, self.evaluations = 0.0, 0, 0
        self._known: tuple[Tensor, StochasticTable] | None = None

    @property
    def stochastic_return(self) -> float:
        return self._evaluate(self.logits).value

    def iterate(self) -> Metrics:
        before, options = self._evaluate(self.logits), self.options
        gradient = before.logit_gradient()
        direction = before.advantages() if options.natural else gradient
        if (slope := float((gradient * direction).sum())) > 0:
            self._search(direction, slope, before.value)
        value = self.stochastic_return
        self.stalled = self.stalled + 1 if value - before.value <= options.tolerance * abs(value) else 0
        self.converged = self.stalled >= _PATIENCE or self.iteration + 1 >= options.max_steps
        previous, self.table = self.table, self.logits.argmax(2)
        return {"return/stochastic": value, "policy/changed_cells": float((self.table != previous).sum())}

    def details(self) -> dict[str, Any]:
        return {"stochastic_return": self.stochastic_return, "line_search_evaluations": self.evaluations}

    def _search(self, direction: Tensor, slope: float, value: float) -> None:
        largest = float(direction.abs().max())
        length = self.length = self.length or self.options.step / largest
        # Past this, a longer step only drives probabilities to exactly 0, from where none returns.
        length = min(length, 1e6 / largest)
        for _ in range(_HALVINGS):
            trial = self.logits + length * direction
            self.evaluations += 1
            if self._evaluate(trial).value >= value + _SUFFICIENT * length * slope:
                self.logits = trial
                if self.options.growth > 1:
                    self.length = length * self.options.growth
                return
            length /= 2

    def _evaluate(self, logits: Tensor) -> StochasticTable:
        if self._known is None or self._known[0] is not logits:
            self._known = logits, StochasticTable(self._dynamics, logits.softmax(2))
        return self._known[1]
