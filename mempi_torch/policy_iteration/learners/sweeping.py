"""Running the sweeps of Algorithm 2 on estimates, for simulators and logs alike."""

from torch import Tensor

from mempi_torch.policy_iteration.declared_bins.estimates import Estimates
from mempi_torch.policy_iteration.declared_bins.neighbours import full_table
from mempi_torch.policy_iteration.learners.contract import Metrics
from mempi_torch.policy_iteration.learners.options import StateInformedOptions
from mempi_torch.policy_iteration.schedules import schedule_period
from mempi_torch.policy_iteration.search import stationary
from mempi_torch.policy_iteration.search.rounds import search
from mempi_torch.runtime.devices import derive_seed, generator_for

_STATIONARY_STEPS = 3  # in each iteration; new data is worth more than further steps on the old


def swept_table(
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
        searcher = stationary.StationarySearch(dynamics)
        rule, value = searcher.best_from(starts, _STATIONARY_STEPS, generator)
        for _ in range(round(effort * searcher.restarts)):
            rule, value = searcher.restarted(rule, value, generator)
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
    return full_table(rules, estimates.columns, estimates.interface), metrics
