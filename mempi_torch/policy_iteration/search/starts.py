"""Fresh tables for a search to sweep from. Each function returns a `Sweep` that holds them."""

import torch
from torch import Generator

from mempi_torch.policy_iteration.improvement import greedy
from mempi_torch.policy_iteration.policy_evaluation import Dynamics
from mempi_torch.policy_iteration.schedules import schedule_period
from mempi_torch.policy_iteration.sweep import Sweep

_FIRST_TEMPERATURES = (0.08, 2.5)  # in units of what choosing well gains over choosing at random
_COOLING = 0.07  # the last temperature over the first


def informed_start(dynamics: Dynamics) -> Sweep:
    """A forward pass that is greedy in the fully observed problem's Q, and so heads for distant goals."""
    first = torch.zeros(dynamics.columns, 1, dtype=torch.int64, device=dynamics.device)
    sweep = Sweep(dynamics, [first] * dynamics.horizon)
    for stage, action_values in enumerate(dynamics.fully_observed_values()):
        values = dynamics.observation_values(stage, sweep.mass(stage), action_values)
        sweep.set_rule(stage, greedy(values, first, dynamics.tolerance))
    return sweep


def random_starts(dynamics: Dynamics, count: int, generator: Generator) -> Sweep:
    shape = (dynamics.horizon, dynamics.columns, count)
    tables = torch.randint(dynamics.entries, shape, generator=generator, device=dynamics.device)
    return Sweep(dynamics, tables)


def cooled_starts(dynamics: Dynamics, count: int, periods: int, generator: Generator) -> Sweep:
    """Softmax sweeps from nearly uniform policies, cooled over `periods` and then made deterministic.

    Each table draws its first temperature. Half measure it against the model's mean spread of Q̄, and
    half against each cell's own, which still tells actions apart where a distant goal makes Q̄ tiny.
    """
    like = dynamics.start
    logits = like.new_empty(dynamics.horizon, dynamics.columns, dynamics.entries, count)
    sweep = Sweep(dynamics, logits.normal_(std=0.5, generator=generator).softmax(2))
    low, high = _FIRST_TEMPERATURES
    temperatures = low * (high / low) ** like.new_empty(count).uniform_(generator=generator)
    by_cell = like.new_empty(count).uniform_(generator=generator) < 0.5
    stage_values = map(sweep.observation_values, range(dynamics.horizon))
    spread = torch.stack([(values.amax(1) - values.mean(1)).sum(0) for values in stage_values]).mean()
    temperatures = torch.where(by_cell, temperatures, temperatures * spread)

    period = schedule_period("forward_backward", dynamics.horizon)
    for _ in range(periods):
        for stage in period:
            sweep.soften(stage, temperatures, by_cell)
        temperatures = temperatures * _COOLING ** (1 / periods)
    for stage in period:
        sweep.improve(stage)
    return sweep
