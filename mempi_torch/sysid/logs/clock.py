"""Which column of a robot's log is its clock, or states its period. A title alone does not settle that."""

import csv
from collections.abc import Collection
from itertools import islice
from typing import NamedTuple, TextIO

import numpy as np

from mempi_torch.sysid.logs.header import Header, loose, split_unit, tidy
from mempi_torch.sysid.logs.numbers import plain_number
from mempi_torch.sysid.logs.time import PER_SECOND, TIME_TITLES

_PERIODS = ("ts", "dt", "period", "sampletime", "samplingtime", "sampleperiod", "samplingperiod")
_RATES = ("fs", "samplerate", "samplingrate", "samplingfrequency")
_MORE_CLOCKS = ("tout", "%time", "clock", "simtime", "reltime", "zeit", "seconds", "secs", "sec")
_AMBIGUOUS = ("t", "ts", "th", "tmin", *_MORE_CLOCKS)  # the first are temperatures just as often
_ROWS = 300


class Timing(NamedTuple):
    """The clock's column, or else that which states the period, and that period in seconds."""

    clock: int | None = None
    stated_by: int | None = None
    period: float | None = None


def find_timing(stream: TextIO, header: Header, taken: Collection[int]) -> Timing:
    """By the first rows. The stream, which is just below the header, is left there."""
    place = stream.tell()
    lines = list(islice(iter(stream.readline, ""), _ROWS))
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
