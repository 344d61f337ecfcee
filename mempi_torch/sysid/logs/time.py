"""A log's time column as seconds."""

import re
from datetime import UTC, datetime

import numpy as np

from mempi_torch.runtime.errors import MempiError
from mempi_torch.runtime.text import quoted
from mempi_torch.sysid.logs.header import loose, split_unit
from mempi_torch.sysid.logs.table import Column
from mempi_torch.sysid.logs.values import numbers_or_nan

PER_SECOND = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e3),
    **dict.fromkeys(("us", "μs", "usec", "micros", "microseconds"), 1e6),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanoseconds"), 1e9),
    **dict.fromkeys(("min", "minutes"), 1 / 60),
    **dict.fromkeys(("h", "hours"), 1 / 3600),
}
_STEMS = ("time", "timestamp", "t", "elapsed", "elapsedtime", "stamp", "datetime", "uptime")
TIME_TITLES = (*_STEMS, *(stem + unit for stem in _STEMS for unit in PER_SECOND), "millis", "micros", "ms")

_CLOCK = re.compile(
    r"(?:(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4}),?[ T_]+)?(?:(\d+):)?(\d\d?):(\d\d(?:[.,]\d+)?) ?([AP]M)?",
    re.IGNORECASE | re.ASCII,
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"({'|'.join(_MONTHS)})[a-z]*\.?"
_NAMED_MONTH = re.compile(
    rf"(?:(\d\d?)[ -]{_MONTH}|{_MONTH} (\d\d?)),?[ -](\d{{4}})", re.IGNORECASE | re.ASCII
)
_DAY = 86400
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def seconds(column: Column) -> tuple[np.ndarray, bool]:
    """[N] float64 with NaN where a cell is no time, and whether the unit is known and not assumed."""
    if 2 * sum(":" in text for text in column.texts) > len(column.texts):
        return _clock_seconds(column), True
    values = numbers_or_nan(column)
    if np.isnan(values).all():
        raise MempiError(
            f"{column.about(0)} is not a time; write seconds, 12:30:00.25 or 2024-05-17T12:30:00.25 under "
            f"{quoted(column.title)}, or name another column with env.columns.time"
        )
    title = loose(split_unit(column.title)[0])
    suffixes = [title.removeprefix(stem) for stem in ("", *_STEMS)]
    for unit in (loose(column.unit), *suffixes, loose(column.title.rpartition("_")[2])):
        if unit in PER_SECOND:
            return values / PER_SECOND[unit], True
    # The present, counted from 1970, has a size of its own in each unit.
    for per_second in (1.0, 1e3, 1e6, 1e9):
        if 1e9 < np.nanmedian(values) / per_second < 4e9:
            return values / per_second, per_second > 1
    # A spreadsheet stores a date as days from 1900. As seconds, these ticks would be above 20 kHz.
    known = np.unique(values[~np.isnan(values)])
    if len(known) > 1 and 36_000 < known[0] < 60_000 and np.median(np.diff(known)) < 5e-5:
        return values * _DAY, True
    return values, title == "time" and not column.unit


def _clock_seconds(column: Column) -> np.ndarray:
    """Only differences matter, so 01/02/2024 is read in the order that keeps the log closest together."""
    readings = []
    for day_first in (True, False):
        times = np.array([_moment(text, day_first) for text in column.texts])[column.codes]
        known = times[~np.isnan(times)]
        readings.append((-len(known), float(np.ptp(known)) if len(known) else 0.0, day_first, times))
        if column.texts[0][:4].isdigit() or not re.search(r"\d[-/.]\d+[-/.]\d", column.texts[0]):
            break
    times = min(readings)[-1]
    if (times < _DAY).all():  # a time of day starts again at midnight
        times[1:] += _DAY * np.cumsum(np.diff(times) < 60 - _DAY)
    return times


def _moment(text: str, day_first: bool) -> float:
    if named := _NAMED_MONTH.match(text):
        name = (named[2] or named[3]).lower()
        text = f"{named[5]}-{_MONTHS.index(name) + 1}-{named[1] or named[4]}{text[named.end() :]}"
    try:
        if (found := _CLOCK.fullmatch(text)) is None:
            moment = datetime.fromisoformat(text.removesuffix(" UTC"))
            return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH).total_seconds()
        first, second, third, hour, minute, rest, half = found.groups()
        if hour is None and (first or half):  # beside a date, 12:30 is no count of minutes and seconds
            hour, minute, rest = minute, rest, "0"
        hours = int(hour or 0) % 12 + 12 * (half.upper() == "PM") if half else int(hour or 0)
        time = 3600 * hours + 60 * float(minute) + float(rest.replace(",", "."))
        if first is None:
            return time
        if len(first) == 4:
            date = first, second, third
        else:
            date = (third, second, first) if day_first else (third, first, second)
        year, month, day = map(int, date)
        return datetime(year + 2000 * (year < 100), month, day, tzinfo=UTC).timestamp() + time
    except (ValueError, OverflowError):
        return np.nan
