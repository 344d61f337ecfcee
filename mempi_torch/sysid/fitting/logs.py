"""Logs as they were recorded, brought to the simulator's names and to its step."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import ceil, inf, log
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mempi_torch.policy.captions import named_apart
from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.runtime.errors import MempiError, require, suggestion
from mempi_torch.simulation.contract import Simulator
from mempi_torch.sysid.fitting.differences import periods_of
from mempi_torch.sysid.fitting.recording import FEWEST_ROWS, Recording, can_mix, continuous_columns, evenly
from mempi_torch.sysid.fitting.resampling import Stretch, resampled
from mempi_torch.sysid.logs.header import loose
from mempi_torch.sysid.logs.robot_log import RobotLog, read_robot_log
from mempi_torch.sysid.logs.roles import USUAL_TITLES

_NEAR = 0.2  # rows that are within this share of a step apart are taken as they are
_MOST_SUBSTEPS = 30
_BLOCK, _MOST_BLOCKS = 600, 20  # of a longer log, blocks of rows are taken evenly from all over it
_UNITS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}


@dataclass(frozen=True)
class Logs:
    """The files to fit, those only to check the fit on, and how to read them.

    columns: the titles to try for a sensor, an actuator or a role such as time.
    period: the seconds between rows, whatever a clock says.
    """

    paths: Sequence[Path]
    checks: Sequence[Path] = ()
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    period: float | None = None
    encoding: str | None = None
    decimal: str | None = None
    max_gap: float | None = None


class Source(NamedTuple):
    """One file. period: the seconds between its rows, if known. clock: how that was found, for people."""

    path: Path
    log: RobotLog
    period: float | None
    clock: str


def read_logs(logs: Logs, simulator: Simulator, step: float | None) -> tuple[Recording, Recording | None]:
    """What to fit, and what to check on. step: the simulator's, in seconds, if it is known."""
    sensors = list(continuous_columns(simulator).values())
    require(bool(sensors), f"{type(simulator).__name__} has only discrete sensors, which cannot be fitted")
    require(logs.period is None or 0 < logs.period < inf, f"--period must be above 0 s, not {logs.period}")
    actuators = named_apart(simulator.actuators, simulator.sensors)
    known = [one.name for one in simulator.sensors] + [one.name for one in actuators]
    for name in logs.columns.keys() - {*known, *USUAL_TITLES}:
        hint = suggestion(name, known) or f"it has: {', '.join(known)}"
        raise MempiError(f"--column {name}: the simulator has no such sensor or actuator; {hint}")
    places = [path.expanduser().resolve() for path in (*logs.paths, *logs.checks)]
    for path, place in zip((*logs.paths, *logs.checks), places, strict=True):
        require(places.count(place) == 1, f"{path} is given twice; a log is either fitted or checked, once")

    sources = [_read(path, logs, [], sensors, actuators, step) for path in logs.paths]
    sensors = [one for one in sensors if all(one.name in source.log.columns for source in sources)]
    require(bool(sensors), "the logs have no sensor in common; name their columns with --column NAME=TITLE")
    checks = [_read(path, logs, sensors, [], actuators, step) for path in logs.checks]
    fitted = _joined(sources, sensors, simulator, step)
    return fitted, _joined(checks, sensors, simulator, step) if checks else None


def _read(
    path: Path,
    logs: Logs,
    needed: Sequence[Sensor],
    any_of: Sequence[Sensor],
    actuators: Sequence[Actuator],
    step: float | None,
) -> Source:
    parts: list[Sensor | Actuator] = [*needed, *actuators]
    names, others = [part.name for part in parts], [sensor.name for sensor in any_of]
    columns = {name: some for name, some in logs.columns.items() if name in (*names, *others, *USUAL_TITLES)}
    try:
        with warnings.catch_warnings(record=True, action="always") as notes:
            found = read_robot_log(path, names, columns, logs.encoding, logs.decimal, logs.max_gap, others)
    except MempiError as error:
        raise MempiError(_with_flags(str(error))) from error
    for note in notes:
        warnings.warn(_with_flags(str(note.message)), stacklevel=1)
    for part in [*parts, *any_of]:
        if (unit := found.units.get(part.name)) and part.unit and loose(unit) != loose(part.unit):
            warnings.warn(
                f"{path}: {part.name} is in {unit}, but is taken to be in {part.unit}; if those differ, "
                f"convert it with --column '{part.name}={found.signals[part.name]}*FACTOR'",
                stacklevel=1,
            )
    return Source(path, found, *_period(path, found, logs.period, step))


def _with_flags(message: str) -> str:
    """The reader's advice names the keys of `env=log`, for which this command has flags."""
    message = message.replace("env.columns.time", "--column time=TITLE").replace("env.path", "the path")
    return re.sub(r"env\.(encoding|decimal|max_gap)", lambda key: "--" + key[1].replace("_", "-"), message)


def _period(path: Path, found: RobotLog, given: float | None, step: float | None) -> tuple[float | None, str]:
    if given is not None:
        return given, "by --period"
    if found.period is not None:
        return found.period, f"by the column {found.clock!r}"
    ticks = found.ticks
    if step is None or not ticks.any():
        return None, f"the column {found.clock!r} gives no period" if found.clock else "there is no clock"
    if (ticks == 1).all() and abs(step - 1) > _NEAR:
        warnings.warn(
            f"{path}: {found.clock!r} counts in ones and has no unit, so each row is taken for one step of "
            f"{step:.4g} s; if it is not, give --period SECONDS",
            stacklevel=1,
        )
        return None, f"the column {found.clock!r} only counts the rows"
    unit = min(_UNITS, key=lambda name: abs(log(ticks.mean() * _UNITS[name] / step)))
    return float(ticks.mean()) * _UNITS[unit], f"by the column {found.clock!r}, taken to be in {unit}"


def _joined(
    sources: Sequence[Source], sensors: list[Sensor], simulator: Simulator, step: float | None
) -> Recording:
    name, substeps = ", ".join(str(source.path) for source in sources), _substeps(sources, step)
    actuators = named_apart(simulator.actuators, simulator.sensors)
    raw = [_stretches(source, sensors, actuators) for source in sources]
    every = torch.from_numpy(np.concatenate([one.readings for some in raw for one in some]))
    declared = torch.tensor([sensor.period if sensor.wrap else 0 for sensor in sensors], dtype=torch.float64)
    periods = declared.where(declared > 0, periods_of(every[:-1], every[1:]) if len(every) > 1 else declared)
    parts, accounts = [], []
    for source, stretches in zip(sources, raw, strict=True):
        slowness, account = 0.0, f"{source.clock}, so each row is taken for one step"
        account += f" of {step:.4g} s" if step else ""
        if source.period:
            account = f"{source.period:.4g} s apart {source.clock}"
        if source.period and step:
            slowness = source.period / (substeps * step) - 1
            account += f"; a step is {step:.4g} s" + f", and {substeps} make a row" * (substeps > 1)
            if slowness < -_NEAR or (substeps > 1 and slowness < -0.02):
                stretches = resampled(stretches, substeps * step, periods.numpy(), can_mix(simulator))
                slowness, account = 0.0, f"{account}, so they are resampled"
            elif abs(slowness) > 0.02 and substeps == 1:
                warnings.warn(
                    f"{source.path}: the rows are {source.period:.4g} s apart, but the simulator's step is "
                    f"{step:.4g} s; if the controller runs at the rows' period, change the time_step",
                    stacklevel=1,
                )
        parts.append(_rows(stretches, slowness if abs(slowness) > 1e-5 else 0.0))
        moved = (f"{k} is {one}" for k, one in source.log.signals.items() if loose(str(one)) != loose(k))
        if idle := int(_idle(source.log).sum()):
            account += f"; {idle:,} are left out, as the sketch had stopped"
        rows = f"{source.path}: {int(source.log.lengths.sum()):,} rows"
        accounts.append(f"{rows}{', ' if source.period else '; '}{'; '.join([account, *moved])}")
    readings, commands, stages, slownesses, jitter, calming = map(torch.cat, zip(*parts, strict=True))
    require(
        len(readings) >= FEWEST_ROWS and int(stages.max()) >= 4,
        f"{name}: too little to fit: {len(readings):,} rows at the simulator's step, at most "
        f"{int(stages.max()) + 1:,} without a gap; record for longer",
    )
    require(bool((readings != readings[0]).any()), f"{name}: no reading ever changes; record some motion")
    timing = slownesses, jitter, stages > 0, substeps, float(calming.mean().sqrt()), accounts
    whole = Recording(name, sensors, readings, commands, stages * substeps, periods, *timing)
    if not simulator.time_invariant:
        whole = whole.only(whole.stages <= simulator.horizon)
    blocks = torch.arange(len(whole.stages)) // _BLOCK
    return whole.only(torch.isin(blocks, evenly(int(blocks[-1]) + 1, _MOST_BLOCKS)))


def _substeps(sources: Sequence[Source], step: float | None) -> int:
    """The simulator's steps from one row to the next, of the slowest log."""
    slowest = max(sources, key=lambda source: source.period or 0)
    if step is None or slowest.period is None:
        return 1
    ratio = slowest.period / step
    require(
        ratio <= _MOST_SUBSTEPS,
        f"{slowest.path}: the rows are {slowest.period:.4g} s apart {slowest.clock}, which is {ratio:,.0f} "
        "simulator steps; if the clock is not in seconds give --period SECONDS, or raise the time_step",
    )
    return max(1, round(ratio)) if ratio < (1 + _NEAR) * max(1, round(ratio)) else ceil(ratio)


def _stretches(source: Source, sensors: Sequence[Sensor], actuators: Sequence[Actuator]) -> list[Stretch]:
    """With their clocks in seconds, or in rows if the period is unknown, and without the idle rows."""
    found, period = source.log, source.period or 1.0
    readings, commands = (np.stack([found.columns[p.name] for p in some], 1) for some in (sensors, actuators))
    # Without a clock, nothing says how long a gap was.
    time, broken = np.arange(len(readings)) * period, np.zeros_like(found.broken)
    if found.time is not None and found.ticks.any():
        time, broken = (found.time - found.time[0]) * (period / found.ticks.mean()), found.broken
    kept = np.flatnonzero(~_idle(found))
    owners = np.repeat(np.arange(len(found.lengths)), found.lengths)
    cuts = np.flatnonzero((np.diff(kept) > 1) | (np.diff(owners[kept]) > 0)) + 1
    return [
        Stretch(time[rows], readings[rows], commands[rows], bool(broken[owners[rows[0]]]), np.ones(len(rows)))
        for rows in np.split(kept, cuts)
    ]


def _idle(found: RobotLog) -> np.ndarray:
    """[N] bool. A stopped robot may lie on the floor or in a hand, so it counts only if little else does."""
    return found.stopped & ((~found.stopped).sum() >= 2 * FEWEST_ROWS)


def _rows(stretches: Sequence[Stretch], slowness: float) -> tuple[Tensor, ...]:
    """The readings, commands, stages, slowness, jitter and noise share of each row."""
    time, readings, commands, shares = (
        torch.from_numpy(np.concatenate([getattr(one, name) for one in stretches]))
        for name in ("time", "readings", "commands", "noise_share")
    )
    stages = torch.cat([torch.arange(len(one.time)) for one in stretches])
    ticks, joined, jitter = time.diff(), stages[1:] > 0, torch.zeros_like(time)
    jitter[:-1] = (ticks / ticks[joined].mean() - 1).where(joined, 0).nan_to_num(0, 0, 0)
    jitter *= jitter.square().mean().sqrt() > 2e-3
    return readings, commands, stages, torch.full_like(time, slowness), jitter, shares
