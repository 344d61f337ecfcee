"""Algorithm 2 on logged episodes: all the data at once, and no way to score."""

import warnings
from typing import Any

import torch
from torch import Tensor

from mempi_torch.policy_iteration.declared_bins.counting import count_log
from mempi_torch.policy_iteration.declared_bins.counts import Layout
from mempi_torch.policy_iteration.declared_bins.estimates import Estimates
from mempi_torch.policy_iteration.declared_bins.neighbours import safe_entry
from mempi_torch.policy_iteration.learners.contract import Learner, Metrics, Settings
from mempi_torch.policy_iteration.learners.options import StateInformedOptions
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.policy_iteration.learners.sweeping import swept_table
from mempi_torch.runtime.errors import require
from mempi_torch.runtime.ranks import Ranks
from mempi_torch.sysid.logs.findings import log_findings

SEARCH_EFFORT = 0.5
_STAGED = (
    "the table plans for {:,} steps from a reset, and stops looking ahead towards their end; for a robot "
    "that keeps running, set stationary=true"
)


class Offline(Learner):
    Options = StateInformedOptions
    stored = ("value",)
    samples = False

    def __init__(
        self, problem: Problem, settings: Settings, options: Any = None, ranks: Ranks | None = None
    ) -> None:
        super().__init__(problem, settings, options, ranks)
        log, interface = problem.log, problem.interface
        assert log is not None
        pool, longest = self.options.pool and log.time_invariant, int(log.lengths.max())
        require(
            pool or problem.horizon <= longest,
            f"horizon={problem.horizon}, but the log's longest episode has {longest} steps and stages "
            "are not pooled; lower horizon, or set env.time_invariant=true",
        )
        observations = interface.columns // interface.memory_choices
        layout = Layout(log.state_bins.bins, observations, interface.actions, problem.horizon, pool, pool)
        counts = count_log(log, layout, interface, problem.device)
        self.estimates = Estimates(counts, interface, problem.discount, unvisited=self.options.unvisited)
        self.table, self.value = self.table + safe_entry(interface), 0.0
        self._lacks = [finding.message for finding in log_findings(log) if finding.verdict != "ok"]
        advice = [_STAGED.format(problem.horizon)] if log.runs_on and not settings.stationary else []
        for message in (*self._lacks, *advice):
            warnings.warn(message, stacklevel=1)

    def iterate(self) -> Metrics:
        effort = SEARCH_EFFORT if self.options.effort is None else self.options.effort
        seed = (self.settings.seed, self.iteration)
        table, metrics = swept_table(
            self.estimates, self.table, self.options, effort, self.settings.stationary, seed
        )
        metrics["policy/changed_cells"] = int((table != self.table).sum())
        self.table, self.value = table, metrics["return/estimated"]
        settled = effort > 0 or metrics["policy/changed_cells"] == 0
        self.converged = settled or self.iteration + 1 >= self.options.max_iterations
        return metrics

    def seen(self) -> Tensor:
        return self.estimates.seen(self.settings.stationary)

    def details(self) -> dict[str, Any]:
        return {"return": self.value, "coverage": self.estimates.coverage, "not_covered": self._not_covered()}

    def _not_covered(self) -> dict[str, Any]:
        """The (s, a) with no row at any stage, some by name, and how much the policy leans on gaps."""
        log, layout = self.problem.log, self.estimates.counts.layout
        assert log is not None
        pairs = layout.states * layout.actions
        tried = (self.estimates.counts.rewards.keys % pairs).unique().cpu()
        candidates = torch.arange(min(pairs, len(tried) + 5))
        examples = [
            divmod(pair, layout.actions) for pair in candidates[~torch.isin(candidates, tried)][:5].tolist()
        ]
        return {
            "state_actions": pairs - len(tried),
            "of": pairs,
            "examples": [[log.describe_state(s), log.describe_action(a)] for s, a in examples],
            "share_of_policy_steps": self.estimates.share_in_gaps(self.table),
            "lacks": self._lacks,
        }
