"""Search around the sweep, for a better table than the local optimum that Algorithm 1 stops in."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mempi_torch.policy_iteration.policy_evaluation import Dynamics
from mempi_torch.policy_iteration.schedules import Schedule, schedule_period
from mempi_torch.policy_iteration.search.budget import SearchBudget
from mempi_torch.policy_iteration.search.perturbations import perturbed
from mempi_torch.policy_iteration.search.starts import cooled_starts, informed_start, random_starts
from mempi_torch.policy_iteration.sweep import Sweep
from mempi_torch.runtime.devices import generator_for

_OPENING = ("plain", "informed", "cool", "restart")
_CYCLE = ("perturb",) * 7 + ("cool",) + ("perturb",) * 7 + ("restart",)
_SETTLING_PERIODS = {"cool": 1, "restart": 3, "perturb": 1}  # before a batch is ranked
_GAIN_THAT_MATTERS = 1e-5  # relative


@dataclass(frozen=True, eq=False)
class SearchState:
    """All that later rounds depend on. Random streams are derived from the seed and `rounds`.

    elite: [T, columns, P], the best tables found, best first. No two have the same return.
    returns: the return of each.
    work: spent so far, in the nominal seconds of `budget.py`.
    work_at_gain: `work` when the best return last rose by a margin that matters.
    """

    elite: Tensor
    returns: list[float]
    rounds: int
    work: float
    work_at_gain: float
    finished: bool = False

    @property
    def table(self) -> Tensor:
        """The best table so far, [T, columns]."""
        return self.elite[..., 0].clone(memory_format=torch.contiguous_format)

    @property
    def value(self) -> float:
        """The return of `table`."""
        return self.returns[0]


def search(dynamics: Dynamics, state: SearchState | None = None, **settings: Any) -> Iterator[SearchState]:
    """The state after each round of a whole `Search`, or of the rest of one."""
    rounds = Search(dynamics, **settings)
    yield (state := rounds.next_round(state))
    while not state.finished:
        yield (state := rounds.next_round(state))


class Search:
    """The first round is policy iteration. Later ones sweep batches of new tables, and keep the best.

    effort: scales the work allowed; 0 is the first round alone. More effort runs the same rounds, then more.
    bound: a return that no table exceeds. Meeting it ends the search.
    start, schedule: of the first round. The table, [T, columns], is by default the first action everywhere.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        seed: int = 0,
        effort: float = 1.0,
        bound: float | None = None,
        start: Tensor | None = None,
        schedule: Schedule = "forward_backward",
    ) -> None:
        self._dynamics, self._seed, self._effort, self._bound = dynamics, seed, effort, bound
        self._budget, shape = SearchBudget(dynamics, effort), (dynamics.horizon, dynamics.columns)
        self._start = dynamics.start.new_zeros(shape, dtype=torch.int64) if start is None else start
        self._first_period = schedule_period(schedule, dynamics.horizon)
        self._period = schedule_period("forward_backward", dynamics.horizon)

    def next_round(self, state: SearchState | None) -> SearchState:
        """The state after one more round. Its table is always one that no change to one cell improves."""
        if state is None or not self._is_over(state):
            with torch.inference_mode():  # saves a quarter of the overhead of each call
                state = self._first_round() if state is None else self._later_round(state)
        return replace(state, elite=state.elite.clone(), finished=self._is_over(state))

    def _first_round(self) -> SearchState:
        sweep = Sweep(self._dynamics, self._start.contiguous().unsqueeze(2))
        sweep.run(self._first_period)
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
        if self._effort == 0 or already_optimal:
            return True
        if self._bound is not None and state.value + self._rounding(state.value) >= self._bound:
            return True
        move = self._move(state.rounds)
        if move == "informed":
            return False
        periods = _SETTLING_PERIODS[move] + 1 + (self._budget.cooling_periods if move == "cool" else 0)
        return state.work + self._budget.work_of_periods(periods) > self._budget.limit(state.work_at_gain)
