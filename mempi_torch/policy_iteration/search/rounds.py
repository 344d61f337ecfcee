"""Search around the sweep, for a better table than the local optimum that Algorithm 1 stops in."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from numbers import Real

import torch
from torch import Tensor

from mempi_torch.policy_iteration.policy_evaluation import Dynamics
from mempi_torch.policy_iteration.schedules import Schedule, schedule_period
from mempi_torch.policy_iteration.search.budget import Budget
from mempi_torch.policy_iteration.search.perturbations import perturbed
from mempi_torch.policy_iteration.search.starts import cooled_starts, informed_start, random_starts
from mempi_torch.policy_iteration.search.state import SearchState
from mempi_torch.policy_iteration.sweep import Sweep
from mempi_torch.runtime.devices import generator_for
from mempi_torch.runtime.errors import require

__all__ = ["SearchState", "search"]

_OPENING = ("plain", "informed", "cool", "restart")
_CYCLE = ("perturb",) * 7 + ("cool",) + ("perturb",) * 7 + ("restart",)
_SETTLING_PERIODS = {"cool": 1, "restart": 3, "perturb": 1}  # before a batch is ranked
_GAIN_THAT_MATTERS = 1e-5  # relative


def search(
    dynamics: Dynamics,
    *,
    seed: int = 0,
    effort: float = 1.0,
    time_limit: float | None = None,
    bound: float | None = None,
    start: Tensor | None = None,
    schedule: Schedule = "forward_backward",
    state: SearchState | None = None,
) -> Iterator[SearchState]:
    """Yield the state after each round. Its table is always one that no single-cell change improves.

    The first round is policy iteration under `schedule` from `start`, [T or 1, columns], by default the
    first action everywhere. Later rounds sweep batches of fresh or perturbed tables, and keep the best.

    effort: scales the work allowed; 0 is the first round alone. More effort runs the same rounds, then more.
    time_limit: seconds after which no further round begins.
    bound: a return that no table exceeds. Meeting it ends the search.
    state: one that was yielded for the same arguments. The search continues as if never interrupted.
    """
    require(isinstance(effort, Real) and effort >= 0, f"effort must be 0 or more, not {effort!r}")
    require(
        time_limit is None or (isinstance(time_limit, Real) and time_limit >= 0),
        f"time_limit must be 0 seconds or more, not {time_limit!r}",
    )
    require(effort < math.inf or time_limit not in (None, math.inf), "effort=inf needs a time_limit")
    period, table = schedule_period(schedule, dynamics.horizon), _checked_start(dynamics, start)
    if state is not None:
        require(
            state.table.shape == table.shape and int(state.elite.max()) < dynamics.entries,
            f"the saved search does not fit this problem, whose tables have {dynamics.horizon} rows of "
            f"{dynamics.columns} cells with {dynamics.entries} choices; start a new run",
        )
        state = replace(state, elite=state.elite.to(dynamics.device))
    return _Search(dynamics, seed, effort, time_limit, bound).rounds(state, table, period)


def _checked_start(dynamics: Dynamics, start: Tensor | None) -> Tensor:
    horizon, columns = dynamics.horizon, dynamics.columns
    if start is None:
        return torch.zeros(horizon, columns, dtype=torch.int64, device=dynamics.device)
    require(
        tuple(start.shape) in ((horizon, columns), (1, columns)),
        f"the starting table must have {horizon} rows of {columns} cells, not shape {tuple(start.shape)}",
    )
    require(
        not start.is_floating_point() and 0 <= int(start.min()) <= int(start.max()) < dynamics.entries,
        f"the starting table must hold whole numbers from 0 to {dynamics.entries - 1}",
    )
    return start.to(dynamics.device, torch.int64).expand(horizon, columns).contiguous()


class _Search:
    def __init__(
        self, dynamics: Dynamics, seed: int, effort: float, time_limit: float | None, bound: float | None
    ) -> None:
        self._dynamics, self._seed, self._effort = dynamics, seed, effort
        self._time_limit, self._bound = time_limit, bound
        self._budget = Budget(dynamics, effort)
        self._period = schedule_period("forward_backward", dynamics.horizon)

    def rounds(self, state: SearchState | None, start: Tensor, period: list[int]) -> Iterator[SearchState]:
        began = time.monotonic() - (state.seconds if state else 0.0)
        if state is not None and self._is_over(state):
            yield replace(state, finished=True)
            return
        while True:
            with torch.inference_mode():  # saves a quarter of the overhead of each call
                state = self._first_round(start, period) if state is None else self._later_round(state)
            seconds = 0.0 if self._time_limit is None else time.monotonic() - began
            state = replace(state, elite=state.elite.clone(), seconds=seconds)
            state = replace(state, finished=self._is_over(state))
            yield state
            if state.finished:
                return

    def _first_round(self, start: Tensor, period: list[int]) -> SearchState:
        sweep = Sweep(self._dynamics, start.unsqueeze(2))
        sweep.run(period)
        returns, work = sweep.returns().tolist(), self._budget.work_done(sweep)
        return SearchState(sweep.tables, returns, rounds=1, work=work, work_at_gain=0.0)

    def _later_round(self, state: SearchState) -> SearchState:
        sweep = self._candidates(state)
        tables, returns = sweep.tables, sweep.returns().tolist()
        work = state.work + self._budget.work_done(sweep)
        best = max(range(len(returns)), key=returns.__getitem__)
        elite, known = state.elite, state.returns
        if returns[best] > state.value + self._rounding(state.value):
            leader = Sweep(self._dynamics, tables[..., best, None].contiguous())
            leader.run(self._period)
            elite, known = torch.cat([leader.tables, elite], 2), leader.returns().tolist() + known
            work += self._budget.work_done(leader)
        kept = self._distinct_best(known + returns)
        gained = known[0] > state.value + _GAIN_THAT_MATTERS * abs(state.value)
        return SearchState(
            torch.cat([elite, tables], 2)[..., kept],
            [(known + returns)[index] for index in kept],
            state.rounds + 1,
            work,
            work if gained else state.work_at_gain,
        )

    def _candidates(self, state: SearchState) -> Sweep:
        dynamics, budget, move = self._dynamics, self._budget, self._move(state.rounds)
        if move == "informed":
            sweep = informed_start(dynamics)
            sweep.run(self._period)
            return sweep
        generator = generator_for(dynamics.device, self._seed, "search", state.rounds)
        if move == "cool":
            sweep = cooled_starts(dynamics, budget.batch, budget.cooling_periods, generator)
        elif move == "restart":
            sweep = random_starts(dynamics, budget.batch, generator)
        else:
            sweep = perturbed(dynamics, state.elite, budget.batch, generator)
        sweep.run(self._period, _SETTLING_PERIODS[move])
        return sweep

    def _move(self, rounds: int) -> str:
        move = _OPENING[rounds] if rounds < len(_OPENING) else _CYCLE[(rounds - len(_OPENING)) % len(_CYCLE)]
        return "perturb" if move == "cool" and not self._budget.cooling_periods else move

    def _distinct_best(self, returns: list[float]) -> list[int]:
        """The indices to keep: 0, the leader, then the best of the rest, one for each return."""
        kept = [0]
        for index in sorted(range(len(returns)), key=lambda index: -returns[index]):
            last = returns[kept[-1]]
            if returns[index] < last - self._rounding(last):
                kept.append(index)
        return kept[: self._budget.elite]

    def _rounding(self, value: float) -> float:
        """Returns this close to `value` are equal to it. Near 0 they still carry the rewards' rounding."""
        return 10 * self._dynamics.tolerance * max(abs(value), 1e-3 * self._largest_reward)

    @cached_property
    def _largest_reward(self) -> float:
        distinct = {id(rewards): rewards for rewards in self._dynamics.rewards}.values()
        return float(torch.stack([rewards.abs().max() for rewards in distinct]).max())

    def _is_over(self, state: SearchState) -> bool:
        already_optimal = self._dynamics.horizon == 1 or self._dynamics.entries == 1
        out_of_time = self._time_limit is not None and state.seconds >= self._time_limit
        if self._effort == 0 or already_optimal or out_of_time:
            return True
        if self._bound is not None and state.value + self._rounding(state.value) >= self._bound:
            return True
        move = self._move(state.rounds)
        if move == "informed":
            return False
        periods = _SETTLING_PERIODS[move] + 1 + (self._budget.cooling_periods if move == "cool" else 0)
        return state.work + self._budget.work_of_periods(periods) > self._budget.limit(state.work_at_gain)
