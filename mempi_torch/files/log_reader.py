"""A CSV file of logged episodes as an `EpisodeLog`."""

import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch

from mempi_torch.declarations.actuators import Actuator
from mempi_torch.declarations.sensors import Sensor
from mempi_torch.errors import MempiError, require
from mempi_torch.files.episode_log import EpisodeLog
from mempi_torch.files.log_numbers import column_mark, evident_mark
from mempi_torch.files.log_table import Column, read_columns
from mempi_torch.files.log_values import Categories, categories, finite_numbers, flags, step_numbers
from mempi_torch.files.text import quoted

# The words spare users from quoting a comma for both the shell and Hydra.
_DECIMAL_MARKS = {".": ".", "point": ".", ",": ",", "comma": ","}
_MANY_VALUES = 1000


def read_log(
    path: str | Path,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    time_invariant: bool = True,
) -> EpisodeLog:
    """Read one row for each step, in any order, and warn once about values that may be slips.

    columns: the file's own titles for episode, step, state, observation, action, reward and terminated.
        Without a terminated column, the longest episodes count as cut off and all others as terminated.
    encoding: for a file in a code page. UTF-8, UTF-16 and UTF-32 need none.
    decimal: `point` or `comma` (or the mark itself), for a file whose numbers do not show which.
    time_invariant: false if the dynamics or rewards depend on the step, so that steps must not be pooled.
    """
    require(
        isinstance(time_invariant, bool), f"env.time_invariant must be true or false, not {time_invariant!r}"
    )
    path = Path(path).expanduser()
    require(
        decimal is None or decimal in _DECIMAL_MARKS, f"env.decimal must be point or comma, not {decimal!r}"
    )
    table, delimiter = read_columns(path, columns or {}, encoding)
    file_mark = _DECIMAL_MARKS[decimal] if decimal else evident_mark(table["reward"])
    marks = {name: file_mark or column_mark(column, delimiter) for name, column in table.items()}

    notes: list[str] = []
    steps = step_numbers(table["step"], marks["step"])
    rewards = finite_numbers(table["reward"], marks["reward"])
    episodes, states, observations, actions = (
        categories(table[name], marks[name], notes) for name in ("episode", "state", "observation", "action")
    )
    lengths = np.bincount(episodes.indices)
    order = _row_order(episodes.indices, lengths, steps, table["episode"])
    if "terminated" in table:
        terminated = _ends(flags(table["terminated"], marks["terminated"]), order, lengths, table["episode"])
    else:
        terminated = lengths < lengths.max()

    for name, values in (("observation", observations), ("action", actions)):
        if values.are_numbers() and values.physical_values() is None:
            notes.append(f"{path}: float32 cannot hold the {name} values exactly, so they are read as labels")
    for name, values in (("state", states), ("observation", observations), ("action", actions)):
        if len(values.values) > max(_MANY_VALUES, len(steps) // 2):
            notes.append(
                f"{path}: {name} has {len(values.values):,} different values in {len(steps):,} rows, and "
                "each is a case of its own; round or bin a continuous quantity first"
            )
    commands = actions.physical_values()
    log = EpisodeLog(
        lengths=torch.from_numpy(lengths),
        terminated=torch.from_numpy(terminated),
        states=torch.from_numpy(states.indices[order]),
        observations=torch.from_numpy(observations.indices[order]),
        actions=torch.from_numpy(actions.indices[order]),
        rewards=torch.from_numpy(rewards[order]),
        state_bins=_sensor("state", states),
        sensor=_sensor("observation", observations),
        actuator=Actuator("action", commands) if commands else Actuator.discrete("action", actions.labels()),
        time_invariant=time_invariant,
    )
    if notes:
        warnings.warn(". ".join(notes), stacklevel=2)
    return log


def _sensor(name: str, values: Categories) -> Sensor:
    readings = values.physical_values()
    return Sensor(name, values=readings) if readings else Sensor.discrete(name, values.labels())


def _row_order(episodes: np.ndarray, lengths: np.ndarray, steps: np.ndarray, column: Column) -> np.ndarray:
    """The rows by episode and then by step. A row's place follows from its step, so nothing is sorted."""
    first_step = min(int(steps.min()), 1)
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
    step, expected, where = steps[rows[k]], first_step + k, _episode_at(rows[k], column)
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


def _ends(flagged: np.ndarray, order: np.ndarray, lengths: np.ndarray, column: Column) -> np.ndarray:
    """[E] bool, from a flag that only an episode's last row may carry."""
    last_rows = order[np.cumsum(lengths) - 1]
    early = flagged.copy()
    early[last_rows] = False
    if early.any():
        raise MempiError(
            f"{_episode_at(int(early.argmax()), column)} is terminated here, but has later steps; "
            "delete those, or clear the flag"
        )
    return flagged[last_rows]


def _episode_at(row: int, column: Column) -> str:
    return f"{column.path}:{column.lines[row]}: episode {quoted(column.texts[column.codes[row]])}"
