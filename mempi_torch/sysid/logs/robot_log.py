"""A robot's log as named columns of numbers, in unbroken stretches, for fitting."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mempi_torch.runtime.text import open_text
from mempi_torch.sysid.logs.episodes import read_episodes
from mempi_torch.sysid.logs.header import find_header, tidy
from mempi_torch.sysid.logs.matlab import as_csv, is_matlab
from mempi_torch.sysid.logs.roles import Signal, Timing, find_roles, find_signal, find_timing, meanings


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

    @property
    def ticks(self) -> np.ndarray:
        """By how much `time` advances from each row to the next of its stretch; empty without a clock."""
        if self.time is None:
            return np.zeros(0)
        return np.delete(np.diff(self.time), np.cumsum(self.lengths)[:-1] - 1)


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
        read = read_episodes(stream, header, indices | roles, indices, (), named, decimal, max_gap, notes)
    if notes:
        warnings.warn(". ".join(notes), stacklevel=2)
    values, units, stopped = {}, {}, np.zeros(len(read.rows), bool)
    for name, (_, signal) in signals.items():
        key = f"column {signal.title}"
        values[name] = read.numbers[key] * signal.factor + signal.offset
        units[name] = read.columns[key].unit if signal == Signal(signal.title) else ""
    if reasons := read.columns.get("stopped_by"):
        stopped = np.array([text != "" for text in reasons.texts])[reasons.codes][read.rows]
    clock = timing.stated_by if timing.clock is None else timing.clock
    return RobotLog(
        values,
        {name: signal for name, (_, signal) in signals.items()},
        units,
        read.lengths,
        read.broken,
        read.numbers.get("time"),
        read.period or timing.period,
        "" if clock is None else tidy(header.cells[clock]),
        stopped,
    )
