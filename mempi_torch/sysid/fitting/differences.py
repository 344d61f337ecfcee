"""Differences that survive an angle's wrap, and slopes that survive a jump."""

from math import pi

import torch
from torch import Tensor


def wrapped(difference: Tensor, periods: Tensor) -> Tensor:
    """[..., X], with angles taken the short way round. periods: [X], 0 for what is no angle."""
    if not periods.any():
        return difference
    return difference - (difference / periods.where(periods > 0, 1)).round() * periods


def periods_of(before: Tensor, after: Tensor) -> Tensor:
    """[X]: 2π or 360 for a column that spans a turn and leaps from end to end, else 0. Both are [N, X]."""
    span, moves = after.amax(0) - after.amin(0), (after - before).abs()
    leaps, halfway = (moves > 0.75 * span).sum(0), ((moves / span - 0.5).abs() < 0.25).sum(0)
    periods = torch.zeros_like(span)
    for turn in (2 * pi, 360.0):
        periods[((span / turn - 0.97).abs() < 0.1) & (leaps > 2 * halfway)] = turn
    return periods


def perturbed(centre: Tensor, steps: Tensor | float) -> Tensor:
    """[1 + 2X, ..., X]: the centre, then with each entry raised by its step, then with each lowered."""
    shifts = torch.eye(centre.shape[-1], dtype=centre.dtype) * steps
    shifts = torch.cat([torch.zeros_like(shifts[:1]), shifts, -shifts])
    return centre + shifts.view(len(shifts), *[1] * (centre.ndim - 1), -1)


def jacobian(results: Tensor, steps: Tensor | float) -> Tensor:
    """[..., X], from the results [1 + 2X, ...] at the points of `perturbed`. A step of 0 gives a slope of 0.

    Where the two sides disagree, one of them has crossed a wrap or a switch, and the gentler one counts.
    """
    raised, lowered = results[1:].chunk(2)
    ahead, behind = raised - results[0], results[0] - lowered
    gentler = ahead.where(ahead.abs() < behind.abs(), behind)
    change = ((ahead + behind) / 2).where((ahead - behind).abs() <= gentler.abs(), gentler)
    return change.nan_to_num(0, 0, 0).movedim(0, -1) / (steps + (steps == 0))
