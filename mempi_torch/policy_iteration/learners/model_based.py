"""Policy iteration on an exact model: the paper's Algorithm 1, and the search around it."""

import time
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any

import torch

from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.learners.contract import Learner, Metrics, Settings
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.policy_iteration.schedules import cost_index, schedule_period
from mempi_torch.policy_iteration.search import stationary
from mempi_torch.policy_iteration.search.rounds import Search, SearchState
from mempi_torch.policy_iteration.sweep import Sweep
from mempi_torch.runtime.errors import require
from mempi_torch.runtime.ranks import Ranks

_RESTARTS_PER_ITERATION = 10
_OPENING_SWEEPS = 2  # of the table with a row for each stage, from which a stationary one starts


@dataclass(frozen=True)
class ModelBasedOptions:
    """effort: scales the search; 0 is plain Algorithm 1. time_limit: in seconds."""

    effort: float = 1.0
    time_limit: float | None = None
    schedule: Any = "forward_backward"

    def __post_init__(self) -> None:
        require(0 <= self.effort < 1e9, f"algo.effort must be a number from 0 up, not {self.effort}")
        limit = self.time_limit
        require(limit is None or limit > 0, f"algo.time_limit must be above 0 seconds, not {limit}")


class ModelBased(Learner):
    """An iteration is one round of the search."""

    Options = ModelBasedOptions
    stored = ("value", "restarts_done")
    samples = False

    def __init__(
        self, problem: Problem, settings: Settings, options: Any = None, ranks: Ranks | None = None
    ) -> None:
        super().__init__(problem, settings, options, ranks)
        self._began = time.monotonic()
        model = problem.require_model("model_based")
        self._period = schedule_period(self.options.schedule, problem.horizon)
        self._dynamics = exact_dynamics(model, problem.interface.memory)
        self._state: SearchState | None = None
        self.value, self.restarts_done = 0.0, 0

    def iterate(self) -> Metrics:
        before = self.table
        if self.settings.stationary:
            self._stationary_round()
        else:
            self._search_round()
        return {"return/greedy": self.value, "policy/changed_cells": int((self.table != before).sum())}

    def _search_round(self) -> None:
        state = self._search.next_round(self._state)
        self._state, self.table, self.value = state, state.table, state.value
        self.converged = state.finished or self._past_time_limit()

    def _stationary_round(self) -> None:
        dynamics, generator = self._dynamics, self.generator("stationary", self.iteration)
        wanted = round(self.options.effort * self._stationary_search.restarts)
        rule, value = self.table[0], self.value
        if self.iteration == 0:
            sweep = Sweep(dynamics, torch.zeros_like(rule).expand(dynamics.horizon, -1).unsqueeze(2))
            sweep.run(self._period, _OPENING_SWEEPS)
            starts = [stationary.projected(sweep), rule]
            rule, value = self._stationary_search.best_from(starts, stationary.SETTLING_STEPS, generator)
        else:
            for _ in range(min(_RESTARTS_PER_ITERATION, wanted - self.restarts_done)):
                if self._in_time():
                    rule, value = self._stationary_search.restarted(rule, value, generator)
                    self.restarts_done += 1
        self.table, self.value = rule[None], value
        self.converged = self.restarts_done >= wanted or self._past_time_limit()

    @cached_property
    def _search(self) -> Search:
        effort = self.options.effort
        bound = self.problem.bound[0] if effort else None
        return Search(self._dynamics, self.settings.seed, effort, bound, schedule=self.options.schedule)

    @cached_property
    def _stationary_search(self) -> stationary.StationarySearch:
        return stationary.StationarySearch(self._dynamics, self._in_time)

    def _in_time(self) -> bool:
        return not self._past_time_limit() and self.seconds_left > 0

    def _past_time_limit(self) -> bool:
        return self._seconds() >= (self.options.time_limit or inf)

    def _seconds(self) -> float:
        """On the clock, earlier parts of a resumed search included. Only a time limit makes them count."""
        return 0.0 if self.options.time_limit is None else time.monotonic() - self._began

    def details(self) -> dict[str, Any]:
        return {"cost_index": cost_index(self.options.schedule, self.problem.horizon)}

    def state(self) -> dict[str, Any]:
        saved = self._state and vars(self._state) | {"seconds": self._seconds()}
        return super().state() | {"search_state": saved}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if saved := state["search_state"]:
            elite, dynamics = saved["elite"].to(self.problem.device), self._dynamics
            require(
                elite.shape[:2] == (dynamics.horizon, dynamics.columns)
                and int(elite.max()) < dynamics.entries,
                f"the saved search does not fit this problem, whose tables have {dynamics.horizon} rows of "
                f"{dynamics.columns} cells with {dynamics.entries} choices; start a new run",
            )
            self._state = SearchState(
                elite, saved["returns"], saved["rounds"], saved["work"], saved["work_at_gain"]
            )
            self._began -= saved["seconds"]
