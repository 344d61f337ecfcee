"""A log's rows as episodes: which rows make one, and whether it ended or was only cut off."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from math import inf
from numbers import Real
from typing import TextIO

import numpy as np

from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.sysid.logs import values
from mempi_torch.sysid.logs.header import Header, loose
from mempi_torch.sysid.logs.order import clock_breaks, episode_at, order_by_clock, order_by_step
from mempi_torch.sysid.logs.roles import FLAGS, USUAL_TITLES
from mempi_torch.sysid.logs.table import Column, Table, read_table
from mempi_torch.sysid.logs.time import seconds

_DAMAGE_SHARE, _DAMAGE_ROWS = 0.05, 2  # a serial link may cut the first line and the last, however few


@dataclass(frozen=True, eq=False)
class Episodes:
    """E unbroken stretches of N rows in all. Training and fitting both start from here.

    columns: as in the file. rows: [N], their rows in order.
    numbers: [N] float64 in that order, for each column that holds numbers. `time` is in seconds.
    lengths: [E]. ended: [E] bool, by the flags; None if there are none.
    broken: [E] bool, where a gap or a damaged row comes next.
    period: seconds, or None if there is no time or its unit is unknown.
    """

    columns: dict[str, Column]
    rows: np.ndarray
    numbers: dict[str, np.ndarray]
    lengths: np.ndarray
    ended: np.ndarray | None
    broken: np.ndarray
    period: float | None
    flagged_by_done: bool


def read_episodes(
    stream: TextIO,
    header: Header,
    indices: Mapping[str, int],
    numeric: Collection[str],
    maybe_numeric: Collection[str],
    named: Collection[str],
    decimal: str | None,
    max_gap: float | None,
    notes: list[str],
) -> Episodes:
    """The columns at `indices`, of which `numeric` must hold numbers and `maybe_numeric` may.

    named: the roles whose column the user chose. notes: gains what the user should be warned of.

    A robot's log loses the odd damaged row, which splits its episode. A log that numbers its episodes and
    steps, or that has no measured column, is refused at the first.
    """
    require(
        max_gap is None or (isinstance(max_gap, Real) and type(max_gap) is not bool and 0 < max_gap < inf),
        f"env.max_gap must be a number of seconds above 0, not {max_gap!r}",
    )
    measured = [name for name in (*numeric, *maybe_numeric) if name != "reward"]
    numbered = {"episode", "step"} <= indices.keys()
    tolerant = bool(measured) and not numbered
    table = read_table(stream, header, indices, tolerant)
    columns = table.columns = values.with_decimal_marks(table.columns, measured, header.delimiter, decimal)
    steps = values.step_numbers(columns["step"]) if "step" in columns else None
    ids, in_seconds = np.zeros(len(table.lines), np.int64), False
    if "episode" in columns:
        ids = values.categories(columns["episode"], notes).indices
    numbers = {name: values.numbers_or_nan(columns[name]) for name in (*numeric, *maybe_numeric)}
    for name in maybe_numeric:
        if values.holds_labels(columns[name], numbers[name]):
            del numbers[name]
    if "time" in columns:
        numbers["time"], in_seconds = seconds(columns["time"])
    usable, time = _usable(table, numbers, tolerant, notes), numbers.get("time")

    if numbered and steps is not None:
        order = order_by_step(ids, steps, columns["episode"])
    else:
        order = order_by_clock(ids, steps if time is None else time)
    # Each pair of neighbours in that order may have a new episode or a gap between them: [N - 1] bool.
    new = np.diff(ids[order]) != 0
    gaps, period = ~usable[order[1:]], None
    raised = _flags(columns, order, ~new & numbered, named, notes)
    for flag in raised.values():
        new |= flag[:-1]
    if steps is not None and not numbered:
        strides = np.diff(steps[order])
        new |= strides <= 0
        gaps |= strides > strides[~new].min(initial=2**53)
    if time is not None:
        breaks, period, uneven = clock_breaks(time[order], ~new, max_gap)
        gaps |= breaks
        if uneven:
            notes.append(
                f"{header.path}: the rows come at uneven times, so a lost row cannot be told from a late "
                "one; log at a fixed period, or set env.max_gap to the longest pause that is not a gap"
            )
    if steps is None:
        apart = np.diff(order) != 1
        gaps |= ~apart & np.isin(order[1:], table.interruptions)
        # An id that comes back is a second file, unless several episodes were logged side by side.
        if time is None and 2 * apart[~new].sum() < (~new).sum():
            new |= apart

    kept = np.flatnonzero(usable[order])
    rows, lasts = order[kept], kept[np.append(new | gaps, True)[kept]]
    broken = np.append(gaps & ~new, False)[lasts]
    return Episodes(
        columns,
        rows,
        {name: column[rows] for name, column in numbers.items()},
        np.diff(np.searchsorted(kept, lasts), prepend=-1),
        _ended(columns, {role: flag[lasts] for role, flag in raised.items()}, broken),
        broken,
        period if in_seconds else None,
        raised.keys() == {"done"},
    )


def _usable(table: Table, numbers: Mapping[str, np.ndarray], tolerant: bool, notes: list[str]) -> np.ndarray:
    """[rows] bool: where every number could be read."""
    usable, first = np.ones(len(table.lines), bool), table.first_damage
    for name, read in numbers.items():
        column, missing = table.columns[name], np.isnan(read)
        usable &= ~missing
        try:
            if name == "time":
                column.refuse(missing, f"is not a time like the others under {column.title!r}")
            elif missing.any():
                values.require_finite(column, read)
        except MempiError as error:
            first = first or str(error)
    lost, rows = int((~usable).sum()) + table.damaged, len(usable) + table.damaged
    if lost:
        require(tolerant and bool(usable.any()), first)
        require(
            lost <= max(_DAMAGE_ROWS, _DAMAGE_SHARE * rows), f"{first} ({lost:,} of {rows:,} rows are faulty)"
        )
        notes.append(
            f"{first.partition('; ')[0]}, so the row is left out and its episode is split there"
            + f"; the same for {lost - 1:,} more" * (lost > 1)
        )
    return usable


def _flags(
    columns: Mapping[str, Column],
    order: np.ndarray,
    goes_on: np.ndarray,
    named: Collection[str],
    notes: list[str],
) -> dict[str, np.ndarray]:
    """Each flag column in `order`. One that only a usual title suggested may turn out to be none.

    goes_on: [N - 1] bool, the rows that have a later step, and so can raise no flag.
    """
    raised = {}
    for role in (role for role in FLAGS if role in columns):
        try:
            flag = values.flags(columns[role])[order]
            if (early := flag[:-1] & goes_on).any():
                raise MempiError(
                    f"{episode_at(order[early.argmax()], columns['episode'])} is {role} here, but "
                    "has later steps; delete those, or clear the flag"
                )
            raised[role] = flag
        except MempiError as error:
            if role in named or loose(columns[role].title) == "terminated":
                raise
            notes.append(f"{error}. Until then, the column {columns[role].title!r} is ignored")
    return raised


def _ended(
    columns: Mapping[str, Column], last: dict[str, np.ndarray], broken: np.ndarray
) -> np.ndarray | None:
    """[E] bool. last: each flag in the last row of each episode."""
    cut = last.get("truncated", np.zeros_like(broken))
    if "terminated" in last:
        # A column called done says only that the episode is over, whichever role it was given.
        over = loose(columns["terminated"].title) in map(loose, USUAL_TITLES["done"])
        return last["terminated"] & ~cut if over else last["terminated"]
    if "done" in last:
        return last["done"] & ~cut
    if "truncated" in last and columns.keys() & {"episode", "step"}:
        return ~cut & ~broken
    return np.zeros_like(broken) if last else None
