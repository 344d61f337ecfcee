"""A CSV file of logged episodes, or a robot's log, as an `EpisodeLog`."""

import warnings
from collections.abc import Mapping, Sequence
from math import prod
from os import PathLike
from pathlib import Path

import numpy as np
import torch

from mempi_torch.models.files.other_formats import naming_other_formats
from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.runtime.text import open_text
from mempi_torch.sysid.logs.bins import ROWS_PER_CASE
from mempi_torch.sysid.logs.entries import GROUPS, Declared, Entry, entries, named_columns
from mempi_torch.sysid.logs.episode_log import EpisodeLog
from mempi_torch.sysid.logs.episodes import Episodes, read_episodes
from mempi_torch.sysid.logs.findings import follows_readings
from mempi_torch.sysid.logs.header import Header, find_header
from mempi_torch.sysid.logs.quantities import Quantities
from mempi_torch.sysid.logs.roles import find_roles

_ROWS_PER_PAIR = 4 * ROWS_PER_CASE  # on average; a robot visits its states very unevenly
_NAME_THE_COLUMNS = (
    "name the columns that the controller reads and commands, as in 'env.sensors=[TITLE,TITLE]' "
    "'env.actuators=[TITLE]', or a single one with env.columns.{}=TITLE"
)
_NO_REWARD = "training needs a reward for each row; add that column, or name it with env.columns.reward=TITLE"
_NO_STATE = (
    "the log has no true state, so the readings stand in for it. If they leave out anything that matters, "
    "such as a speed, the return is not what the robot will earn; name state columns in env.state, or add "
    "memory=window"
)
_FOLLOWS_READINGS = (
    "little exploration: the commands follow from the readings, so the log hardly shows what others would "
    "do; record with random commands mixed in"
)


def read_log(
    path: str | Path,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    time_invariant: bool = True,
    *,
    sensors: Declared = None,
    state: Declared = None,
    actuators: Declared = None,
    max_gap: float | None = None,
    binning: bool = True,
) -> EpisodeLog:
    """Read one row for each step, and warn once about values that may be slips. See docs/reference/logs.md.

    columns: the file's own titles for episode, step, time, state, observation, action, reward, terminated,
        truncated and done.
    encoding: for a file in a code page. UTF-8, UTF-16 and UTF-32 need none.
    decimal: `point` or `comma` (or the mark itself), for a file whose numbers do not show which.
    time_invariant: false if the dynamics or rewards depend on the step, so that steps must not be pooled.
    sensors, state, actuators: several columns in place of observation, state and action: a list of
        titles or of declarations, or settings by name.
    max_gap: the longest pause in seconds that is not a gap. Default: one and a half periods.
    binning: false keeps each number in an episode log a case of its own, and any other reading a fault.
    """
    for key, value in (("time_invariant", time_invariant), ("binning", binning)):
        require(isinstance(value, bool), f"env.{key} must be true or false, not {value!r}")
    require(isinstance(path, str | PathLike), f"env.path must name a file, not {path!r}")
    path, named, notes = Path(path).expanduser(), named_columns(columns), list[str]()
    declared = {"state": state, "sensors": sensors, "actuators": actuators}
    groups = {group: entries(group, declared[group], named) for group in GROUPS}
    with naming_other_formats(path):
        try:
            with open_text(path, encoding) as stream:
                header = find_header(stream, _needed_titles(groups, named), path)
                indices, maybe_numeric = _columns(header, groups, named)
                rows = read_episodes(
                    stream, header, indices, ["reward"], maybe_numeric, named, decimal, max_gap, notes
                )
        except MempiError:
            is_model = path.suffix.lower() in (".pomdp", ".mdp", ".npz")
            require(not is_model, f"{path}: this is a model and not a log; use env=file")
            raise

    quantities, count = Quantities(rows, binning, notes), len(rows.rows)
    outputs, actions = quantities.actuators(groups["actuators"])
    choices = prod(len(output.values) for output in outputs)
    state_cases = count / _ROWS_PER_PAIR / choices
    if groups["state"]:
        variables, states = quantities.sensors(groups["state"], state_cases)
        inputs, observations = quantities.sensors(groups["sensors"], count / ROWS_PER_CASE, states)
    else:
        inputs, observations = variables, states = quantities.sensors(groups["sensors"], state_cases)

    doubts = [] if groups["state"] else [_NO_STATE]
    readings, commands = (
        [rows.numbers[entry.key] for entry in groups[group] if entry.key in rows.numbers]
        for group in ("sensors", "actuators")
    )
    if follows_readings(readings, commands):
        doubts.append(_FOLLOWS_READINGS)
    numbered = {"episode", "step"} <= rows.columns.keys()
    unmarked = not rows.columns.keys() & {"episode", "step"}
    runs_on = not numbered and (sensors is not None or "time" in rows.columns or unmarked)
    terminated = _terminated(rows, states * choices + actions, runs_on, quantities.choices, doubts)
    log = EpisodeLog(
        lengths=torch.from_numpy(rows.lengths),
        terminated=torch.from_numpy(terminated),
        states=torch.from_numpy(states),
        observations=torch.from_numpy(observations),
        actions=torch.from_numpy(actions),
        rewards=torch.from_numpy(rows.numbers["reward"]),
        state_bins=_as_one("state", variables),
        sensor=_as_one("observation", inputs),
        actuator=outputs[0] if len(outputs) == 1 else Actuator.discrete("action", choices),
        time_invariant=time_invariant,
        state_variables=tuple(variables),
        sensors=tuple(inputs),
        actuators=tuple(outputs),
        time_step=rows.period and float(f"{rows.period:.3g}"),
        runs_on=runs_on,
        choices=tuple(quantities.choices),
        doubts=tuple(doubts),
    )
    if notes:
        warnings.warn(". ".join(dict.fromkeys(notes)), stacklevel=2)
    return log


def _needed_titles(groups: Mapping[str, list[Entry]], named: Mapping[str, str]) -> dict[str, str]:
    """Each title that the header must have, with what to do if it is missing."""
    needed = {}
    for entry in (*groups["sensors"], *groups["actuators"], *groups["state"]):
        if entry.change_of is None and (entry.key != "state" or "state" in named):
            advice = _NAME_THE_COLUMNS.format(entry.name) if entry.standard else f"check env.{entry.group}"
            needed[entry.title] = advice
    needed |= {title: f"check env.columns.{role}" for role, title in named.items()}
    needed.setdefault(named.get("reward", "reward"), _NO_REWARD)
    return needed


def _columns(
    header: Header, groups: dict[str, list[Entry]], named: Mapping[str, str]
) -> tuple[dict[str, int], list[str]]:
    """Each column's index, and those that may be measurements. Empties the state's group if there is none."""
    read = [entry for group in groups.values() for entry in group if entry.change_of is None]
    titles = {entry.key: entry.title for entry in read} | {"reward": named.get("reward", "reward")}
    indices = {key: index for key, title in titles.items() if (index := header.find(title)) is not None}
    roles = find_roles(header, named, indices.values())
    # On a robot, a column called state is as likely the mode of its program.
    optional_state = groups["state"][0].standard and "state" not in named
    if optional_state and not ("state" in indices and (groups["sensors"][0].standard or "step" in roles)):
        indices.pop("state", None)
        groups["state"] = []
    of_episodes, standard = "state" in indices, all(entry.standard for entry in read)
    if of_episodes and standard and {"episode", "step"} <= roles.keys() and "time" not in named:
        roles.pop("time", None)
    read = [entry for entry in read if entry.key in indices and not (entry.standard and of_episodes)]
    return indices | roles, [entry.key for entry in read if not _is_discrete(entry)]


def _is_discrete(entry: Entry) -> bool:
    discrete = entry.settings.get("discrete", False)
    require(type(discrete) is bool, f"env.{entry.key}: discrete must be true or false, not {discrete!r}")
    require(
        not discrete or entry.settings.keys() <= {"discrete", "column", "unit"},
        f"env.{entry.key}: a discrete column takes no bins, range, edges or wrap",
    )
    return discrete


def _as_one(name: str, parts: Sequence[Sensor]) -> Sensor:
    return parts[0] if len(parts) == 1 else Sensor.discrete(name, prod(part.bins for part in parts))


def _terminated(
    rows: Episodes, pairs: np.ndarray, runs_on: bool, choices: list[str], doubts: list[str]
) -> np.ndarray:
    """[E] bool. pairs: [N], each row's state and action as one number."""
    lengths, ended = rows.lengths, rows.ended
    longest = lengths == lengths.max()
    if ended is None:
        if not rows.columns.keys() & {"episode", "step", "time"}:
            doubts.append(
                "no column shows where the robot was reset or rows were lost, so each row is taken to follow "
                "from the one above; add time or episode, or name yours with env.columns.time=TITLE"
            )
        choices.append(
            "no column says how episodes ended, so "
            + ("all count as cut off" if runs_on else "the longest count as cut off and the others as ended")
        )
        return ~longest & ~rows.broken & (not runs_on)
    if rows.flagged_by_done and longest.sum() > 1 and ended[longest].all():
        lasts = np.cumsum(lengths) - 1
        # A true end comes of certain states and actions. A time limit stops any, also those that go on
        # elsewhere.
        final = pairs[lasts[longest]]
        scattered = longest.all() and len(np.unique(final)) > max(3, len(final) / 2)
        if lengths.max() > 1 and (scattered or np.isin(final, np.delete(pairs, lasts)).mean() > 0.2):
            doubts.append(
                f"done after {lengths.max():,} steps looks like a time limit, so those episodes count as cut "
                f"off; if they ended, set env.columns.terminated={rows.columns['done'].title}"
            )
            return ended & ~longest
    return ended
