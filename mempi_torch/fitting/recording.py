"""A robot's log as tensors, and its short segments."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mempi_torch.declarations.actuators import Actuator
from mempi_torch.declarations.sensors import Sensor
from mempi_torch.files.logs.header import loose
from mempi_torch.files.logs.robot_log import RobotLog, read_robot_log
from mempi_torch.fitting.differences import periods_of, shortest
from mempi_torch.runtime.errors import require
from mempi_torch.simulation.contract import Simulator

FEWEST_ROWS = 60
_BLOCK, _MOST_BLOCKS = 500, 24  # of a longer log, blocks of rows are taken evenly from all over it
_FEWEST_SEGMENTS = 5


@dataclass(frozen=True, eq=False)
class Recording:
    """N rows in unbroken stretches, with the K sensors that give continuous readings.

    readings: [N, K]. commands: [N, A]. stages: [N], counted from the last gap in the file.
    periods: [K], of the angles, else 0. slowness: the share by which the mean tick outlasts `time_step`.
    jitter: [N], the share by which the tick after a row outlasts the mean.
    joined: [N] bool, where a row is one step after the row before.
    """

    path: Path
    sensors: list[Sensor]
    readings: Tensor
    commands: Tensor
    stages: Tensor
    periods: Tensor
    slowness: float
    jitter: Tensor
    joined: Tensor

    def only(self, kept: Tensor) -> "Recording":
        """kept: [N] bool."""
        rows = {name: getattr(self, name)[kept] for name in ("readings", "commands", "stages", "jitter")}
        return replace(self, **rows, joined=(self.joined & kept.roll(1))[kept])

    @property
    def lengths(self) -> Tensor:
        """Of the stretches."""
        return (~self.joined).nonzero()[:, 0].diff(append=torch.tensor([len(self.joined)]))

    @property
    def spread(self) -> Tensor:
        """[K], the deviation of each reading."""
        turn = 2 * torch.pi / self.periods.where(self.periods > 0, 1)
        angles = self.readings * turn
        middle = (angles.sin().mean(0).atan2(angles.cos().mean(0)) / turn).where(self.periods > 0, 0)
        return shortest(self.readings - middle, self.periods).std(0)

    @property
    def roughness(self) -> Tensor:
        """[K], the deviation of each reading's noise, if all that is not smooth were noise."""
        moves = shortest(self.readings.diff(dim=0), self.periods)
        third = moves.diff(n=2, dim=0)[self.joined[1:].unfold(0, 3, 1).all(1)].abs()
        # A third difference of white noise has 20 times its variance. The cap is for glitches.
        return third.clamp(max=third.quantile(0.95, 0)).square().mean(0).div(20).sqrt()


@dataclass(frozen=True, eq=False)
class Segments:
    """S runs of rows. first: [S], the row that each starts from. steps: [S], how many it predicts."""

    first: Tensor
    steps: Tensor

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, chosen: Tensor) -> "Segments":
        return Segments(self.first[chosen], self.steps[chosen])

    @property
    def live(self) -> Tensor:
        """[S, L] bool. Shorter segments are padded to L steps."""
        return torch.arange(int(self.steps.max())) < self.steps[:, None]

    @property
    def rows(self) -> Tensor:
        """[S, L], the row that each step leaves."""
        return self.first[:, None] + torch.arange(int(self.steps.max())).minimum(self.steps[:, None] - 1)

    def shortened(self, steps: int) -> "Segments":
        return replace(self, steps=self.steps.clamp(max=steps))


def evenly(count: int, most: int) -> Tensor:
    return torch.linspace(0, count - 1, min(count, most)).round().long()


def cut(recording: Recording, lead: int, settling: int) -> Segments:
    """Segments that overlap by the `settling` steps in which each finds its state.

    lead: the rows to skip after each gap, where the commands on their way are unknown.
    """
    usable = recording.lengths - lead - 1 - settling
    stride = max(10, round(int(usable.clamp(min=0).sum()) ** 0.5))
    runs = [
        (start + lead + offset, min(stride, count - offset) + settling)
        for start, count in zip((~recording.joined).nonzero()[:, 0].tolist(), usable.tolist(), strict=True)
        for offset in range(0, count - 1, stride)
    ]
    require(
        len(runs) >= _FEWEST_SEGMENTS,
        f"{recording.path}: too little to fit: a stretch without gaps counts from its row "
        f"{lead + settling + 2}, and the longest has {int(recording.lengths.max()):,}; record for longer",
    )
    return Segments(*torch.tensor(runs).T)


def continuous_columns(simulator: Simulator) -> dict[int, Sensor]:
    """The sensors that are fitted, by their column in `Step.readings`."""
    inputs = [sensor for sensor in simulator.sensors if sensor.change_of is None]
    return {column: sensor for column, sensor in enumerate(inputs) if sensor.count is None}


def read_recording(path: Path, simulator: Simulator, time_step: float | None) -> Recording:
    sensors = list(continuous_columns(simulator).values())
    require(bool(sensors), f"{type(simulator).__name__} has only discrete sensors, which cannot be fitted")
    named: list[Sensor | Actuator] = [*sensors, *simulator.actuators]
    log = read_robot_log(path, [part.name for part in named])
    for part in named:
        if log.units[part.name] and part.unit and loose(log.units[part.name]) != loose(part.unit):
            warnings.warn(
                f"{path}: {part.name} is in {log.units[part.name]}, but is taken to be in {part.unit}",
                stacklevel=1,
            )
    readings, commands = (
        torch.from_numpy(np.stack([log.columns[part.name] for part in parts], 1))
        for parts in (sensors, simulator.actuators)
    )
    require(
        len(readings) >= FEWEST_ROWS and int(log.lengths.max()) > 4,
        f"{path}: too little to fit: {len(readings):,} rows, at most {int(log.lengths.max()):,} without a "
        "gap; record for longer",
    )
    require(bool((readings != readings[0]).any()), f"{path}: no reading ever changes; record some motion")
    declared = torch.tensor([sensor.period if sensor.wrap else 0 for sensor in sensors], dtype=torch.float64)
    periods = declared.where(declared > 0, periods_of(readings[:-1], readings[1:]))
    stages = torch.cat([torch.arange(length) for length in log.lengths.tolist()])
    timing = _slowness(log, path, time_step), _jitter(log, stages)
    whole = Recording(path, sensors, readings, commands, stages, periods, *timing, stages > 0)
    if not simulator.time_invariant:
        whole = whole.only(stages <= simulator.horizon)
    blocks = torch.arange(len(whole.stages)) // _BLOCK
    return whole.only(torch.isin(blocks, evenly(int(blocks[-1]) + 1, _MOST_BLOCKS)))


def _slowness(log: RobotLog, path: Path, time_step: float | None) -> float:
    if log.period is None or time_step is None:
        return 0.0
    slowness = log.period / time_step - 1
    message = (
        f"{path}: the rows are {log.period:.4g} s apart, but a step of the simulator is {time_step:.4g} s; "
        "record at that period, or change the simulator's time_step"
    )
    require(abs(slowness) < 0.2, message)
    if abs(slowness) > 0.02:
        warnings.warn(message, stacklevel=1)
    return slowness if abs(slowness) > 1e-5 else 0.0


def _jitter(log: RobotLog, stages: Tensor) -> Tensor:
    jitter = torch.zeros(len(stages), dtype=torch.float64)
    if log.time is not None:
        ticks, joined = torch.from_numpy(log.time).diff(), stages[1:] > 0
        jitter[:-1] = (ticks / ticks[joined].mean() - 1).where(joined, 0).nan_to_num(0, 0, 0)
    return jitter if jitter.std() > 2e-3 else jitter.zero_()
