"""Rows that come faster than the simulator's step, brought to that step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Stretch(NamedTuple):
    """N rows without a gap. time: [N], in seconds. readings: [N, K]. commands: [N, A], each held for a row.

    broken: whether a gap comes next, and not a new episode.
    noise_share: [N], of the variance of a sensor's noise, that is left after interpolating.
    """

    time: np.ndarray
    readings: np.ndarray
    commands: np.ndarray
    broken: bool
    noise_share: np.ndarray


def resampled(stretches: Sequence[Stretch], step: float, periods: np.ndarray, mix: bool) -> list[Stretch]:
    """Readings are interpolated, and commands are averaged over each step. A gap within a step is bridged.

    periods: [K], of the angles, else 0. mix: false for commands that are indices; the middle one then counts.
    """
    groups = [[stretches[0]]]
    for stretch in stretches[1:]:
        last = groups[-1][-1]
        if last.broken and 0 < stretch.time[0] - last.time[-1] <= step * (1 + 1e-6):
            groups[-1].append(stretch)
        else:
            groups.append([stretch])
    return [_on_grid(group, step, periods, mix) for group in groups]


def _on_grid(group: Sequence[Stretch], step: float, periods: np.ndarray, mix: bool) -> Stretch:
    time, readings, commands = (np.concatenate([one[k] for one in group]) for k in range(3))
    grid = time[0] + step * np.arange(int((time[-1] - time[0]) / step + 1e-6) + 1)
    places = np.interp(grid, time, np.arange(len(time)))
    before = np.floor(places + 1e-6).astype(int)
    share = (places - before)[:, None]
    change = readings[np.minimum(before + 1, len(time) - 1)] - readings[before]
    change -= np.round(change / np.where(periods > 0, periods, 1)) * periods
    held = commands[np.searchsorted(time, grid + step / 2, "right") - 1]
    if mix:
        impulses = np.cumsum(np.vstack([0 * commands[:1], commands[:-1] * np.diff(time)[:, None]]), 0)
        held[:-1] = np.diff([np.interp(grid, time, column) for column in impulses.T]).T / step
    left = (share**2 + (1 - share) ** 2)[:, 0]
    return Stretch(grid, readings[before] + share * change, held, group[-1].broken, left)
