"""Search around the sweep, for a better table than the local optimum that Algorithm 1 stops in."""

import time
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from mempi_torch.devices import generator_for
from mempi_torch.sweeps.budget import allowance, batch_size, step_work
from mempi_torch.sweeps.dynamics import Dynamics
from mempi_torch.sweeps.moves import informed_table
from mempi_torch.sweeps.schedules import Schedule, schedule_period
from mempi_torch.sweeps.search_state import SearchState
from mempi_torch.sweeps.sweep import Sweep

__all__ = ["SearchState", "search"]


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
    """Yield the state after each round. The first is Algorithm 1 from `start`, [T, columns]."""
    began = time.monotonic()
    period = schedule_period(schedule, dynamics.horizon)
    shape = (dynamics.horizon, dynamics.columns)
    if state is None:
        table = torch.zeros(shape, dtype=torch.int64) if start is None else start
        sweep = Sweep(dynamics, table.to(dynamics.device).unsqueeze(2))
        sweep.run(period)
        state = SearchState(sweep.tables, sweep.returns().tolist(), 1, 0.0, 0.0)
    while True:
        finished = (
            state.work >= effort * allowance(dynamics)
            or (bound is not None and state.value >= bound - 1e-9 * abs(bound))
            or (time_limit is not None and time.monotonic() - began >= time_limit)
        )
        yield replace(state, finished=finished)
        if finished:
            return
        generator = generator_for(dynamics.device, seed, "search", state.rounds)
        if state.rounds == 1:
            tables = informed_table(dynamics, state.elite)
        else:
            size = (*shape, batch_size(dynamics))
            tables = torch.randint(dynamics.entries, size, generator=generator, device=dynamics.device)
        sweep = Sweep(dynamics, tables)
        sweep.run(period, 10)
        value, best = sweep.returns().max(0)
        if float(value) > state.value + 1e-9 * abs(state.value):
            state = replace(state, elite=sweep.tables[..., best, None], returns=[float(value)])
        steps = 2 * (sweep.mass_updates + sweep.value_updates)
        work = state.work + steps * step_work(dynamics, tables.shape[-1])
        state = replace(state, rounds=state.rounds + 1, work=work)
