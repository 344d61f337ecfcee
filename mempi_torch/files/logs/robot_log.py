"""A log's columns as numbers, in unbroken stretches. Training and fitting both start from here."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from numbers import Real
from pathlib import Path
from typing import TextIO

import numpy as np

from mempi_torch.files.logs.episodes import EpisodeFinder, Episodes
from mempi_torch.files.logs.header import Header, find_header
from mempi_torch.files.logs.numbers import decimal_marks
from mempi_torch.files.logs.roles import find_roles
from mempi_torch.files.logs.table import Column, Table, read_table
from mempi_torch.files.logs.values import finite_numbers, holds_labels, numbers_or_nan
from mempi_torch.files.text import open_text
from mempi_torch.runtime.errors import MempiError, require

_DAMAGE_SHARE, _DAMAGE_ROWS = 0.05, 2  # a serial link may cut the first line and the last, however few


@dataclass(frozen=True, eq=False)
class RobotLog:
    """N rows in E stretches. Within a stretch, each row follows the one before by one control period.

    columns: [N] float64 for each name, all finite. units: each one's unit as the file gives it, or "".
    lengths: [E] int64. A new episode, a gap in time and a damaged row each start a stretch.
    time: [N] seconds on the log's own clock, which may start again with a stretch; None without the column.
    period: the mean seconds between rows; None without time, or where the file does not give its unit.
    """

    columns: dict[str, np.ndarray]
    units: dict[str, str]
    lengths: np.ndarray
    time: np.ndarray | None
    period: float | None

    def stretches(self) -> list[slice]:
        ends = np.cumsum(self.lengths).tolist()
        return [slice(start, end) for start, end in zip([0, *ends[:-1]], ends, strict=True)]


def read_robot_log(
    path: str | Path,
    names: Sequence[str],
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    max_gap: float | None = None,
) -> RobotLog:
    """The columns called `names`. It needs no reward, and bins nothing. The rest is as in `read_log`."""
    path, notes, named = Path(path).expanduser(), list[str](), dict(columns or {})
    titles = {name: named.get(name, name) for name in names}
    needed = dict.fromkeys((named | titles).values(), "title a column with each sensor's and actuator's name")
    with open_text(path, encoding) as stream:
        header = find_header(stream, needed, path)
        found = {f"column {name}": header.find(title) for name, title in titles.items()}
        indices = {key: index for key, index in found.items() if index is not None}
        roles = find_roles(header, named, indices.values())
        rows = read_rows(stream, header, indices | roles, indices, (), named, decimal, max_gap, notes)
    if notes:
        warnings.warn(". ".join(notes), stacklevel=2)
    episodes = rows.episodes
    return RobotLog(
        {name: rows.numbers[f"column {name}"] for name in names},
        {name: rows.columns[f"column {name}"].unit for name in names},
        episodes.lengths,
        episodes.time,
        episodes.period,
    )


@dataclass(frozen=True, eq=False)
class Rows:
    """columns, marks: as in the file, with decimal marks. numbers: [N] float64, in the episodes' order."""

    columns: dict[str, Column]
    marks: dict[str, str]
    numbers: dict[str, np.ndarray]
    episodes: Episodes


def read_rows(
    stream: TextIO,
    header: Header,
    indices: Mapping[str, int],
    numeric: Collection[str],
    either: Collection[str],
    named: Collection[str],
    decimal: str | None,
    max_gap: float | None,
    notes: list[str],
) -> Rows:
    """The columns at `indices`, of which `numeric` must hold numbers and `either` may.

    A robot's log loses the odd damaged row, with a note. A log that numbers its episodes and steps, or
    that has no measured column, is refused at the first.
    """
    require(
        max_gap is None or (isinstance(max_gap, Real) and type(max_gap) is not bool and 0 < max_gap < inf),
        f"env.max_gap must be a number of seconds above 0, not {max_gap!r}",
    )
    measured = [name for name in (*numeric, *either) if name != "reward"]
    tolerant = bool(measured) and not {"episode", "step"} <= indices.keys()
    table = read_table(stream, header, indices, tolerant)
    columns = table.columns
    marks = decimal_marks(columns, measured, header.delimiter, decimal)
    finder = EpisodeFinder(table, marks, named, notes)
    numbers = {name: numbers_or_nan(columns[name], marks[name]) for name in (*numeric, *either)}
    for name in either:
        if holds_labels(columns[name], numbers[name]):
            del numbers[name]
    checked = numbers if finder.time is None else numbers | {"time": finder.time}
    episodes = finder.find(_usable(table, checked, marks, tolerant, notes), max_gap)
    return Rows(columns, marks, {name: values[episodes.rows] for name, values in numbers.items()}, episodes)


def _usable(
    table: Table,
    numbers: Mapping[str, np.ndarray],
    marks: Mapping[str, str],
    tolerant: bool,
    notes: list[str],
) -> np.ndarray:
    """[rows] bool: where every number could be read."""
    usable, first = np.ones(len(table.lines), bool), table.first_damage
    for name, values in numbers.items():
        if (missing := np.isnan(values)).any():
            usable &= ~missing
            first = first or _fault(table.columns[name], int(missing.argmax()), marks[name])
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


def _fault(column: Column, row: int, mark: str) -> str:
    if column.name == "time":
        return f"{column.about(column.codes[row])} is not a time like the others; correct it"
    try:
        finite_numbers(column, mark)
    except MempiError as error:
        return str(error)
    raise AssertionError("a column with a NaN is refused")
