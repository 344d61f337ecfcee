"""Algorithm 2's options, and its policy improvement on estimates. Shared by simulators and logs."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from mempi_torch.counts.estimates import Estimates
from mempi_torch.counts.neighbours import completed
from mempi_torch.learners.contract import Metrics
from mempi_torch.runtime.devices import derive_seed, generator_for
from mempi_torch.runtime.errors import require
from mempi_torch.search.rounds import search
from mempi_torch.sweeps import stationary
from mempi_torch.sweeps.schedules import schedule_period

_STATIONARY_STEPS = 3  # in each iteration; new data is worth more than further steps on the old


@dataclass(frozen=True)
class StateInformedOptions:
    """The defaults depart from the paper where a robot needs that; see docs/reference/method.md."""

    keep_counts: bool = True
    pool: bool = True
    unvisited: str = "cautious"
    optimism: bool = True
    keep_best: bool = True
    schedule: Any = "backward"
    sweeps: int = 1
    effort: float | None = None
    patience: int = 4
    max_iterations: int = 40

    def __post_init__(self) -> None:
        require(
            self.unvisited in ("cautious", "zero"),
            f"algo.unvisited must be cautious or zero, not {self.unvisited!r}",
        )
        for name in ("sweeps", "patience", "max_iterations"):
            require(getattr(self, name) >= 1, f"algo.{name} must be at least 1, not {getattr(self, name)}")
        require(
            self.effort is None or 0 <= self.effort < 1e9,
            f"algo.effort must be from 0 to 10^9, not {self.effort}",
        )


def improve(
    estimates: Estimates,
    table: Tensor,
    options: StateInformedOptions,
    effort: float,
    is_stationary: bool,
    seed: object,
) -> tuple[Tensor, Metrics]:
    """A better table than `table` by the estimates: plain sweeps, then a search if `effort` is not 0."""
    dynamics, sweep = estimates.dynamics, estimates.sweep(table)
    effective = estimates.effective_samples(sweep)  # first, so that the sweep reuses its forward pass
    sweep.run(schedule_period(options.schedule, dynamics.horizon), options.sweeps)
    rules, value = sweep.tables[:, :, 0], float(sweep.returns())
    if is_stationary:
        generator = generator_for(dynamics.device, seed, "stationary")
        starts = [stationary.projected(sweep), table[0, estimates.columns]]
        climber = stationary.Climber(dynamics)
        rule, value = climber.best_from(starts, _STATIONARY_STEPS, generator)
        for _ in range(round(effort * climber.restarts)):
            rule, value = climber.restarted(rule, value, generator)
        rules = rule[None]
    elif effort:
        *_, found = search(
            estimates.consistent_dynamics(), seed=derive_seed(seed), effort=effort, start=rules
        )
        rules, value = found.table, found.value
    metrics = {
        "return/estimated": value,
        "coverage/state_actions": estimates.coverage,
        "coverage/pairs_tried": estimates.pairs_tried,
        "samples/effective": effective,
    }
    return completed(rules, estimates.columns, estimates.interface), metrics
