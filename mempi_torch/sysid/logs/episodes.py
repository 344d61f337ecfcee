"""Which rows of a log make an episode, and whether it ended or was only cut off."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from mempi_torch.runtime.errors import MempiError
from mempi_torch.sysid.logs.header import loose
from mempi_torch.sysid.logs.order import clock_breaks, episode_at, order_by_clock, order_by_step
from mempi_torch.sysid.logs.roles import FLAGS, USUAL_TITLES
from mempi_torch.sysid.logs.table import Table
from mempi_torch.sysid.logs.time import seconds
from mempi_torch.sysid.logs.values import categories, flags, step_numbers


@dataclass(frozen=True, eq=False)
class Episodes:
    """E unbroken stretches of N rows in all.

    rows: [N], the table's rows in order. lengths: [E].
    ended: [E] bool, by the flags; None if there are none.
    broken: [E] bool, where a gap or a damaged row comes next.
    time: [N] seconds, or None. period: seconds, or None if there is no time or its unit is unknown.
    """

    rows: np.ndarray
    lengths: np.ndarray
    ended: np.ndarray | None
    broken: np.ndarray
    time: np.ndarray | None
    period: float | None
    flagged_by_done: bool


class EpisodeFinder:
    """named: the roles whose column the user chose. notes: gains what the user should be warned of."""

    def __init__(
        self, table: Table, marks: Mapping[str, str], named: Collection[str], notes: list[str]
    ) -> None:
        self._table, self._marks, self._named, self._notes = table, marks, named, notes
        self._columns = columns = table.columns
        self._numbered = "episode" in columns and "step" in columns
        self._steps = step_numbers(columns["step"], marks["step"]) if "step" in columns else None
        self._ids = np.zeros(len(table.lines), np.int64)
        if "episode" in columns:
            self._ids = categories(columns["episode"], marks["episode"], notes).indices
        self.time: np.ndarray | None = None
        self._in_seconds = False
        if "time" in columns:
            self.time, self._in_seconds = seconds(columns["time"], marks["time"])

    def find(self, usable: np.ndarray, max_gap: float | None) -> Episodes:
        """usable: [rows] bool; any other row is left out, and splits its episode."""
        if self._numbered and self._steps is not None:
            order = order_by_step(self._ids, self._steps, self._columns["episode"])
        else:
            order = order_by_clock(self._ids, self._steps if self.time is None else self.time)
        new = np.diff(self._ids[order]) != 0
        raised = self._flags(order, new)
        for flag in raised.values():
            new |= flag[:-1]
        gaps, period = self._gaps(order, new, max_gap)
        kept = np.flatnonzero(usable[order])
        gaps |= ~usable[order[1:]] & ~new
        lasts = kept[np.append(new | gaps, True)[kept]]
        broken = np.append(gaps, False)[lasts]
        return Episodes(
            order[kept],
            np.diff(np.searchsorted(kept, lasts), prepend=-1),
            self._ended({role: flag[lasts] for role, flag in raised.items()}, broken),
            broken,
            None if self.time is None else self.time[order[kept]],
            period,
            raised.keys() == {"done"},
        )

    def _flags(self, order: np.ndarray, new: np.ndarray) -> dict[str, np.ndarray]:
        """Each flag column in `order`. One that only a usual title suggested may turn out to be none."""
        raised = {}
        for role in (role for role in FLAGS if role in self._columns):
            column = self._columns[role]
            try:
                flag = flags(column, self._marks[role])[order]
                if self._numbered and (early := flag[:-1] & ~new).any():
                    raise MempiError(
                        f"{episode_at(order[early.argmax()], self._columns['episode'])} is {role} here, but "
                        "has later steps; delete those, or clear the flag"
                    )
                raised[role] = flag
            except MempiError as error:
                if role in self._named or loose(column.title) == "terminated":
                    raise
                self._notes.append(f"{error}. Until then, the column {column.title!r} is ignored")
        return raised

    def _gaps(
        self, order: np.ndarray, new: np.ndarray, limit: float | None
    ) -> tuple[np.ndarray, float | None]:
        """[N - 1] bool, and the period in seconds. A step count that starts again is added to `new`."""
        gaps, period, path = np.zeros_like(new), None, next(iter(self._columns.values())).path
        if self._steps is not None and not self._numbered:
            steps = self._steps[order]
            new |= np.diff(steps) <= 0
            stride = np.diff(steps)[~new].min(initial=2**53)
            gaps |= np.diff(steps) > stride
        if self.time is not None:
            breaks, period, uneven = clock_breaks(self.time[order], ~new, limit)
            gaps |= breaks
            if uneven:
                self._notes.append(
                    f"{path}: the rows come at uneven times, so a lost row cannot be told from a late one; "
                    "log at a fixed period, or set env.max_gap to the longest pause that is not a gap"
                )
        if self._steps is None:
            apart = np.diff(order) != 1
            gaps |= ~apart & np.isin(order[1:], self._table.interruptions)
            # An id that comes back is a second file, unless several episodes were logged side by side.
            if self.time is None and 2 * apart[~new].sum() < (~new).sum():
                new |= apart
        return gaps & ~new, period if self._in_seconds else None

    def _ended(self, last: dict[str, np.ndarray], broken: np.ndarray) -> np.ndarray | None:
        cut = last.get("truncated", np.zeros_like(broken))
        if "terminated" in last:
            # A column called done says only that the episode is over, whichever role it was given.
            over = loose(self._columns["terminated"].title) in map(loose, USUAL_TITLES["done"])
            return last["terminated"] & ~cut if over else last["terminated"]
        if "done" in last:
            return last["done"] & ~cut
        if "truncated" in last and self._columns.keys() & {"episode", "step"}:
            return ~cut & ~broken
        return np.zeros_like(broken) if last else None
