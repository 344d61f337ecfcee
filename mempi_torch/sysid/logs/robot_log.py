"""A log's columns as numbers, in unbroken stretches. Training and fitting both start from here."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from math import inf
from numbers import Real
from pathlib import Path
from typing import TextIO

import numpy as np

from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.runtime.text import open_text
from mempi_torch.sysid.logs.clock import Timing, find_timing
from mempi_torch.sysid.logs.episodes import EpisodeFinder, Episodes
from mempi_torch.sysid.logs.header import Header, find_header, tidy
from mempi_torch.sysid.logs.matlab import as_csv, is_matlab
from mempi_torch.sysid.logs.numbers import decimal_marks
from mempi_torch.sysid.logs.roles import find_roles
from mempi_torch.sysid.logs.signals import Signal, find_signal, meanings
from mempi_torch.sysid.logs.table import Column, Table, read_table
from mempi_torch.sysid.logs.values import finite_numbers, holds_labels, numbers_or_nan

_DAMAGE_SHARE, _DAMAGE_ROWS = 0.05, 2  # a serial link may cut the first line and the last, however few


@dataclass(frozen=True, eq=False)
class RobotLog:
    """N rows in E stretches. Within a stretch, each row follows the one before by one period.

    columns: [N] float64 for each name that was found, all finite. signals: where each came from.
    units: each one's unit as the file gives it, or "", as also after a factor or an offset.
    lengths: [E] int64. A new episode, a gap in time and a damaged row each start a stretch.
    broken: [E] bool, where a gap or a damaged row comes next, and not a new episode.
    time: [N] on the log's own clock, which may start again with a stretch; None without the column.
    period: the mean seconds between rows; None where the file does not say, or gives `time` no unit.
    clock: the title of the column behind `time` or `period`, or "".
    stopped: [N] bool, where `mempi record` says that the sketch had stopped the robot.
    """

    columns: dict[str, np.ndarray]
    signals: dict[str, Signal]
    units: dict[str, str]
    lengths: np.ndarray
    broken: np.ndarray
    time: np.ndarray | None
    period: float | None
    clock: str
    stopped: np.ndarray

    def stretches(self) -> list[slice]:
        ends = np.cumsum(self.lengths).tolist()
        return [slice(start, end) for start, end in zip([0, *ends[:-1]], ends, strict=True)]


def read_robot_log(
    path: str | Path,
    names: Sequence[str],
    columns: Mapping[str, str | Sequence[str]] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    max_gap: float | None = None,
    any_of: Sequence[str] = (),
) -> RobotLog:
    """The columns called `names`, from text or from MATLAB. It needs no reward, and bins nothing.

    columns: for a name or a role, a title or several to try, each perhaps with a factor and an offset.
    any_of: further names, of which one is enough. The rest is as in `read_log`.
    """
    path, notes = Path(path).expanduser(), list[str]()
    given = {name: [text] if isinstance(text, str) else [*text] for name, text in (columns or {}).items()}
    texts = {name: [*given.get(name, ()), name] for name in (*any_of, *names, *given)}
    wished = {signal.title for some in texts.values() for text in some for signal in meanings(text)}
    with nullcontext(as_csv(path, wished)) if is_matlab(path) else open_text(path, encoding) as stream:
        header = find_header(stream, {}, path, wished)
        found = {name: one for name, some in texts.items() if (one := find_signal(header, some))}
        for name in (*given, *(() if found.keys() & any_of else any_of[:1]), *names):
            if name not in found:
                raise header.lacks(texts[name][0], f"say which is {name}, with --column {name}=TITLE")
        signals = {name: found.pop(name) for name in (*any_of, *names) if name in found}
        named = {role: signal.title for role, (_, signal) in found.items()}
        indices = {f"column {signal.title}": index for index, signal in signals.values()}
        roles = find_roles(header, named, indices.values())
        timing = Timing(roles["time"]) if "time" in named else find_timing(stream, header, indices.values())
        roles.pop("time", None)
        roles |= {} if timing.clock is None else {"time": timing.clock}
        if (index := header.find("stopped_by")) is not None:
            roles["stopped_by"] = index
        header = replace(header, optional_last=timing.stated_by == len(header.cells) - 1)
        rows = read_rows(stream, header, indices | roles, indices, (), named, decimal, max_gap, notes)
    if notes:
        warnings.warn(". ".join(notes), stacklevel=2)
    episodes, clock = rows.episodes, timing.stated_by if timing.clock is None else timing.clock
    read = {name: (f"column {signal.title}", signal) for name, (_, signal) in signals.items()}
    stopped = np.zeros(len(episodes.rows), bool)
    if reasons := rows.columns.get("stopped_by"):
        stopped = np.array([text != "" for text in reasons.texts])[reasons.codes][episodes.rows]
    return RobotLog(
        {name: rows.numbers[key] * signal.factor + signal.offset for name, (key, signal) in read.items()},
        {name: signal for name, (_, signal) in read.items()},
        {name: rows.columns[key].unit * (one == Signal(one.title)) for name, (key, one) in read.items()},
        episodes.lengths,
        episodes.broken,
        episodes.time,
        episodes.period or timing.period,
        "" if clock is None else tidy(header.cells[clock]),
        stopped,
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
        return f"{column.about(column.codes[row])} is not a time like the others under {column.title!r}"
    try:
        finite_numbers(column, mark)
    except MempiError as error:
        return str(error)
    raise AssertionError("a column with a NaN is refused")
