"""Changing good tables by more than a sweep can undo, so that they settle in another local optimum."""

from collections.abc import Callable
from enum import IntEnum

import torch
from torch import Generator, Tensor

from mempi_torch.policy_iteration.improvement import greedy
from mempi_torch.policy_iteration.policy_evaluation import Dynamics
from mempi_torch.policy_iteration.schedules import schedule_period
from mempi_torch.policy_iteration.sweep import Sweep

_STRAY_MASS = (1e-8, 3e-2)


class _Change(IntEnum):
    """What happens to a table from a random stage on. What is drawn is also pinned."""

    SHIFT_TAIL = 0
    SHIFT_BLOCK = 1
    REPEAT_PAST = 2  # the last few stages before it, over and over
    CROSS_OVER = 3  # rules come from another good table
    DRAW_STAGES = 4
    DRAW_BLIND_STAGES = 5  # one action whatever is observed
    DRAW_CELLS = 6  # of one stage
    DRAW_COLUMNS = 7  # one action for an observation, through a block of stages


def perturbed(dynamics: Dynamics, elite: Tensor, count: int, generator: Generator) -> Sweep:
    """`count` variations on `elite`, [T, columns, P], after one sweep in which the rest adapts to each.

    That sweep improves against μ plus a little stray mass on random nodes. Cells that a table never
    reaches then get rules for various beliefs, and an earlier stage may find one of them worth reaching.
    This is how an unused memory value comes into use.
    """
    tables, pinned = _variations(elite, dynamics.entries, count, generator)
    sweep, stray = Sweep(dynamics, tables), _stray_masses(dynamics, count, generator)
    for stage in schedule_period("forward_backward", dynamics.horizon):
        mass, rule = sweep.mass(stage) + stray(stage), sweep.rules[stage]
        values = dynamics.observation_values(stage, mass, sweep.action_values(stage))
        sweep.set_rule(stage, torch.where(pinned[stage], rule, greedy(values, rule, dynamics.tolerance)))
    return sweep


def _variations(elite: Tensor, entries: int, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """The changed tables and their pinned cells, both [T, columns, count]."""
    horizon, columns, parents = elite.shape

    def uniform(*shape: int) -> Tensor:
        return torch.rand(*shape, count, generator=generator, device=elite.device)

    def below(limit: int | Tensor, skew: int = 1) -> Tensor:
        """A whole number for each table; the higher `skew`, the more often a small one."""
        return (uniform() ** skew * limit).long()

    change, first = below(len(_Change)), below(horizon)
    stage = torch.arange(horizon, device=elite.device).unsqueeze(1)
    tail = stage >= first
    block = tail & (stage <= first + below(horizon - first))
    few = tail & (stage <= first + below(horizon // 4 + 1, skew=2))

    shift = (1 + below(horizon // 2, skew=3)) * (2 * below(2) - 1)
    shifted = (change == _Change.SHIFT_TAIL) & tail | (change == _Change.SHIFT_BLOCK) & block
    source = torch.where(shifted, stage + shift, stage)
    cycle = 1 + below(horizon // 3 + 1)
    repeated = (change == _Change.REPEAT_PAST) & tail
    source = torch.where(repeated, first - cycle + (stage - first) % cycle, source)
    crossed = (change == _Change.CROSS_OVER) & torch.where(uniform() < 0.5, tail, block)
    parent = torch.where(crossed, below(parents), below(parents, skew=2))
    tables = elite[source.clamp(0, horizon - 1), :, parent].transpose(1, 2)

    drawn = torch.randint(entries, tables.shape, generator=generator, device=elite.device)
    drawn = torch.where(change == _Change.DRAW_BLIND_STAGES, drawn[:, :1], drawn)
    drawn = torch.where(change == _Change.DRAW_COLUMNS, drawn[:1], drawn)
    whole_stages = ((change == _Change.DRAW_STAGES) | (change == _Change.DRAW_BLIND_STAGES)) & few
    cells = ((change == _Change.DRAW_CELLS) & (stage == first)).unsqueeze(1) & (uniform(columns) < 0.3)
    runs = ((change == _Change.DRAW_COLUMNS) & block).unsqueeze(1) & (uniform(columns) < 1.5 / columns)
    pinned = whole_stages.unsqueeze(1) | cells | runs
    return torch.where(pinned, drawn, tables).contiguous(), pinned


def _stray_masses(dynamics: Dynamics, count: int, generator: Generator) -> Callable[[int], Tensor]:
    """For each stage, [N, M, count]: mass that lies mostly on a few nodes. Each table draws its total."""
    low, high = _STRAY_MASS
    totals = low * (high / low) ** dynamics.start.new_empty(count).uniform_(generator=generator)

    def draw(stage: int, source: Generator) -> Tensor:
        mass = totals.new_empty(len(dynamics.stages[stage].floor), dynamics.memory, count)
        mass.uniform_(generator=source).square_().square_().square_().add_(1e-30)
        return mass.mul_(totals / mass.sum((0, 1)))

    if dynamics.stride(count) > dynamics.horizon:
        return [draw(stage, generator) for stage in range(dynamics.horizon)].__getitem__
    states = []  # too large to keep, so each is drawn again from the generator's state
    for stage in range(dynamics.horizon):
        states.append(generator.get_state())
        draw(stage, generator)
    return lambda stage: draw(stage, Generator(generator.device).set_state(states[stage]))
