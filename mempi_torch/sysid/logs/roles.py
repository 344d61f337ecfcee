"""Which of a log's columns holds what: its episodes, its clock, a sensor or an actuator."""

import csv
import re
from collections.abc import Collection, Mapping, Sequence
from itertools import islice
from math import isfinite
from typing import NamedTuple, TextIO

import numpy as np

from mempi_torch.sysid.logs.header import Header, loose, split_unit, tidy
from mempi_torch.sysid.logs.time import PER_SECOND, TIME_TITLES
from mempi_torch.sysid.logs.values import plain_number

# In order of preference.
USUAL_TITLES = {
    "episode": (
        *("episode", "episode_id", "episode_index", "episode_number", "ep", "eps_id"),
        *("trial", "run", "run_id", "trajectory", "trajectory_id"),
    ),
    "step": ("step", "step_id", "step_index", "timestep", "frame_index"),
    "time": TIME_TITLES,
    "terminated": ("terminated", "terminal", "terminals", "is_terminal", "termination", "terminations"),
    "truncated": (
        *("truncated", "truncation", "truncations", "timeout", "timeouts", "timed_out"),
        *("time_limit", "TimeLimit.truncated"),
    ),
    "done": ("done", "dones", "is_done", "is_last", "episode_end"),
}
FLAGS = ("terminated", "truncated", "done")
_PERIODS = ("ts", "dt", "period", "sampletime", "samplingtime", "sampleperiod", "samplingperiod")
_RATES = ("fs", "samplerate", "samplingrate", "samplingfrequency")
_MORE_CLOCKS = ("tout", "%time", "clock", "simtime", "reltime", "zeit", "seconds", "secs", "sec")
_AMBIGUOUS = ("t", "ts", "th", "tmin", *_MORE_CLOCKS)  # the first are temperatures just as often
_FIRST_ROWS = 300
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FORMULA = re.compile(rf"(-?)(.+?)(?:\s*\*\s*(-?{_NUMBER}))?(?:\s*([-+])\s*({_NUMBER}))?", re.DOTALL)


def find_roles(header: Header, named: Mapping[str, str], taken: Collection[int]) -> dict[str, int]:
    """The index of each role's column: the one that the user named, else a free one with a usual title."""
    found = {role: header.find(title) for role, title in named.items() if role in USUAL_TITLES}
    roles = {role: index for role, index in found.items() if index is not None}
    spellings = [loose(split_unit(cell)[0]) for cell in header.cells]
    for role, titles in USUAL_TITLES.items():
        for title in titles if role not in roles else ():
            free = [k for k, cell in enumerate(spellings) if cell == loose(title) and k not in roles.values()]
            # A `time` may serve as a reading too, but a reading called `run` or `t` is only that.
            free = [k for k in free if k not in taken or title == role]
            if len(free) > 1 and title == role and role in ("episode", "step", "terminated"):
                free = [index for index in [header.find(title)] if index is not None]
            if free:
                roles[role] = free[0]
                break
    return roles


class Timing(NamedTuple):
    """The clock's column, or else that which states the period, and that period in seconds."""

    clock: int | None = None
    stated_by: int | None = None
    period: float | None = None


def find_timing(stream: TextIO, header: Header, taken: Collection[int]) -> Timing:
    """A title alone does not settle it, so the first rows count too.

    The stream, which is just below the header, is left there.
    """
    place = stream.tell()
    lines = list(islice(iter(stream.readline, ""), _FIRST_ROWS))
    stream.seek(place)
    try:
        rows = list(csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True))
    except csv.Error:  # reading the table will say where
        rows = []
    titles = {k: loose(split_unit(cell)[0]) for k, cell in enumerate(header.cells)}
    titles = {k: title for k, title in titles.items() if k not in taken or title == "time"}
    stated = Timing()
    for k, title in titles.items():
        values = set(_numbers(rows, k)) if title in (*_PERIODS, *_RATES) else set()
        if len(values) == 1 and (value := values.pop()) > 0:
            unit = loose(split_unit(header.cells[k])[1])
            period = (1e-3 if unit == "khz" else 1) / value if title in _RATES else value
            stated = Timing(None, k, period / PER_SECOND.get(unit, 1))
    for usual in map(loose, (*TIME_TITLES, *_MORE_CLOCKS)):
        for k in (k for k, title in titles.items() if title == usual and k != stated.stated_by):
            if usual not in _AMBIGUOUS or _runs(rows, k):
                return Timing(k, stated.stated_by)
    return stated


def _numbers(rows: list[list[str]], column: int) -> list[float]:
    cells = (tidy(row[column]) for row in rows if column < len(row))
    found = (plain_number(cell, ".") or plain_number(cell, ",") for cell in cells)
    return [float(number) for number in found if number is not None]


def _runs(rows: list[list[str]], column: int) -> bool:
    """Whether it moves one way in even ticks, or holds times of day."""
    if any(":" in row[column] for row in rows if column < len(row)):
        return True
    ticks = np.diff(_numbers(rows, column))
    usual = np.median(ticks) if len(ticks) else 0.0
    return bool(usual != 0 and (np.sign(ticks) == -np.sign(usual)).mean() < 0.1)


class Signal(NamedTuple):
    """factor × the column + offset."""

    title: str
    factor: float = 1.0
    offset: float = 0.0

    def __str__(self) -> str:
        factor, offset = f" * {self.factor:g}", f" {'-' if self.offset < 0 else '+'} {abs(self.offset):g}"
        return self.title + factor * (self.factor != 1) + offset * (self.offset != 0)


def meanings(text: str) -> list[Signal]:
    """A title as it stands, and then as a formula such as `-alpha*0.01745+3.1416`."""
    if not (found := _FORMULA.fullmatch(text)):
        return [Signal(text)]
    minus, title, factor, sign, offset = found.groups("")
    formula = Signal(title, float(factor or 1) * (-1 if minus else 1), float(sign + offset or 0))
    return [Signal(text), *[formula] * (isfinite(formula.factor) and isfinite(formula.offset))]


def find_signal(header: Header, texts: Sequence[str]) -> tuple[int, Signal] | None:
    """The first of `texts` that the header has."""
    for signal in (signal for text in texts for signal in meanings(text)):
        # Titles match without regard to hyphens, which would swallow a minus sign.
        if signal.title.startswith("-") and signal.title not in map(tidy, header.cells):
            continue
        if (index := header.find(signal.title)) is not None:
            return index, signal._replace(title=tidy(header.cells[index]))
    return None
