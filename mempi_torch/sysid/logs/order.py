"""Putting a log's rows in order, and finding where one unbroken stretch gives way to the next."""

import numpy as np

from mempi_torch.runtime.errors import MempiError
from mempi_torch.runtime.text import quoted
from mempi_torch.sysid.logs.table import Column

_GAP = 1.5  # periods; one lost row makes 2
_UNEVEN_GAP = 4.0


def order_by_step(episodes: np.ndarray, steps: np.ndarray, column: Column) -> np.ndarray:
    """The rows by episode and then by step. A row's place follows from its step, so nothing is sorted."""
    first_step, lengths = min(int(steps.min()), 1), np.bincount(episodes)
    starts = np.cumsum(lengths) - lengths
    offsets = steps - first_step
    order = np.full(len(steps), -1)
    fitting = np.flatnonzero(offsets < lengths[episodes])
    order[starts[episodes[fitting]] + offsets[fitting]] = fitting
    if (unfilled := np.flatnonzero(order < 0)).size:
        rows = np.flatnonzero(episodes == np.searchsorted(starts, unfilled[0], side="right") - 1)
        raise _step_error(rows[np.argsort(steps[rows], kind="stable")], steps, first_step, column)
    return order


def _step_error(rows: np.ndarray, steps: np.ndarray, first_step: int, column: Column) -> MempiError:
    """The first gap or duplicate among one episode's `rows`, which are in order of step."""
    k = int((steps[rows] != first_step + np.arange(len(rows))).argmax())
    step, expected, where = steps[rows[k]], first_step + k, episode_at(rows[k], column)
    if step < expected:
        return MempiError(
            f"{where} has step {step} twice, here and on line {column.lines[rows[k - 1]]}; "
            "delete one row, or give each episode its own id"
        )
    if k == 0:
        return MempiError(
            f"{where} starts at step {step}, so step {expected} is missing; "
            "every episode must start at 0, or every episode at 1"
        )
    return MempiError(
        f"{where} jumps from step {expected - 1} to {step}, so step {expected} is missing; "
        "fill the gap, or delete the episode"
    )


def episode_at(row: int, column: Column) -> str:
    return f"{column.path}:{column.lines[row]}: episode {quoted(column.texts[column.codes[row]])}"


def order_by_clock(episodes: np.ndarray, clock: np.ndarray | None) -> np.ndarray:
    """The rows by episode and then as in the file, unless the clock shows that the file was re-sorted.

    A clock that starts again after a reset is not such a case: sorting would interleave the two runs.
    """
    order = np.argsort(episodes, kind="stable")
    if clock is None:
        return order
    ticks = _ticks(episodes[order], clock[order])
    if not (ticks < 0).any() or _evenness(ticks) > 0.5:
        return order
    backwards = np.argsort(episodes[::-1], kind="stable")
    candidates = [order, len(order) - 1 - backwards, np.lexsort((clock, episodes))]
    scores = [_evenness(_ticks(episodes[rows], clock[rows])) for rows in candidates]
    if scores[1] > 0.5 or not (ticks > 0).any():
        return candidates[1]
    return candidates[2] if scores[2] > max(scores[0], 0.5) else order


def _ticks(episodes: np.ndarray, clock: np.ndarray) -> np.ndarray:
    ticks = np.diff(clock)[episodes[1:] == episodes[:-1]]
    return ticks[~np.isnan(ticks)]


def _evenness(ticks: np.ndarray) -> float:
    """The share of ticks that go forward by about the usual period."""
    if not (forward := ticks[ticks > 0]).size:
        return 0.0
    period = np.quantile(forward, 0.25, method="lower")
    return float((abs(ticks - period) <= period / 2).mean())


def clock_breaks(
    clock: np.ndarray, joined: np.ndarray, longest: float | None
) -> tuple[np.ndarray, float | None, bool]:
    """Where the clock goes back or pauses, [N - 1] bool; its period; and whether it ticks unevenly.

    joined: [N - 1], the neighbours that nothing else keeps apart. longest: the longest tick that is no gap.
    """
    ticks = np.diff(clock)
    forward = ticks[joined & (ticks > 0)]
    if not forward.size:
        return ticks < 0, None, False
    usual, uneven = float(np.quantile(forward, 0.5, method="lower")), False
    if longest is None:
        uneven = bool(((forward > _GAP * usual) & (forward <= _UNEVEN_GAP * usual)).mean() > 0.2)
        longest = usual * (_UNEVEN_GAP if uneven else _GAP)
    # The margin is for a tick that equals the limit but for rounding.
    breaks = (ticks < 0) | (ticks > longest * (1 + 1e-6))
    within = ticks[joined & ~breaks & ~np.isnan(ticks)]
    return breaks, float(within.mean()) if within.any() else None, uneven
