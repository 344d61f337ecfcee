"""A robot's log as tensors, and its short segments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil

import torch
from torch import Tensor

from mempi_torch.policy.declarations.sensors import Sensor, inputs_of
from mempi_torch.runtime.errors import require
from mempi_torch.simulation.contract import Simulator
from mempi_torch.sysid.fitting.differences import wrapped

FEWEST_ROWS = 60
_FEWEST_SEGMENTS = 5


@dataclass(frozen=True, eq=False)
class Recording:
    """N rows in unbroken stretches, with the K logged sensors that give continuous readings.

    readings: [N, K]. commands: [N, A]. stages: [N], the simulator's steps since the last gap in the file.
    periods: [K], of the angles, else 0.
    slowness: [N], the share by which a file's mean tick outlasts its `substeps` steps of the simulator.
    jitter: [N], the share by which the tick after a row outlasts the mean.
    joined: [N] bool, where a row is one tick after the row before.
    noise_share: of a sensor's deviation, that is left after interpolating between rows.
    accounts: for each file, how it was read.
    """

    name: str
    sensors: list[Sensor]
    readings: Tensor
    commands: Tensor
    stages: Tensor
    periods: Tensor
    slowness: Tensor
    jitter: Tensor
    joined: Tensor
    substeps: int = 1
    noise_share: float = 1.0
    accounts: Sequence[str] = ()

    def only(self, kept: Tensor) -> "Recording":
        """kept: [N] bool."""
        names = "readings", "commands", "stages", "slowness", "jitter"
        rows = {name: getattr(self, name)[kept] for name in names}
        return replace(self, **rows, joined=(self.joined & kept.roll(1))[kept])

    @property
    def usual_length(self) -> int:
        """Of the stretch that the median row is in."""
        return int(self.lengths.repeat_interleave(self.lengths).median())

    def motion(self, lags: int) -> Tensor:
        """[lags, K]: the most that each reading has moved within 1, 2, ... rows, as a root mean square."""
        stretch, squares = (~self.joined).cumsum(0), []
        for lag in range(1, lags + 1):
            moves = wrapped(self.readings[lag:] - self.readings[:-lag], self.periods)
            squares.append(moves[stretch[lag:] == stretch[:-lag]].square().mean(0).nan_to_num())
        return torch.stack(squares).cummax(0).values.sqrt()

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
        return wrapped(self.readings - middle, self.periods).std(0)

    @property
    def noise_bound(self) -> Tensor:
        """[K], the deviation of each reading's noise, if all that is not smooth were noise."""
        moves = wrapped(self.readings.diff(dim=0), self.periods)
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

    def thinned(self, most: int) -> "Segments":
        return self[evenly(len(self), most)]


def evenly(count: int, most: int) -> Tensor:
    return torch.linspace(0, count - 1, min(count, most)).round().long()


def segments_of(recording: Recording, lead: int, settling: int) -> Segments:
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
        f"{recording.name}: too little to fit: a stretch without gaps counts from its row "
        f"{lead + settling + 2}, and the longest has {int(recording.lengths.max()):,}; record for longer",
    )
    return Segments(*torch.tensor(runs).T)


def windows(recording: Recording, lead: int, steps: int, density: float = 1.0) -> Segments:
    """Windows of `steps` that cover every row, `density` times over. A shorter stretch is one by itself."""
    usable = recording.lengths - lead - 1
    steps, runs = min(steps, int(usable.max())), []
    for start, count in zip((~recording.joined).nonzero()[:, 0].tolist(), usable.tolist(), strict=True):
        if 2 * count >= steps:
            spare = max(0, count - steps)
            offsets = evenly(spare + 1, 1 + ceil(density * spare / steps - 0.05)).tolist()
            runs += [(start + lead + offset, min(steps, count)) for offset in offsets]
    return Segments(*torch.tensor(runs).T)


def can_mix(simulator: Simulator) -> bool:
    """Whether a command between two others means anything. One between two indices does not."""
    return not any(one.labels or one.values == tuple(range(len(one.values))) for one in simulator.actuators)


def continuous_columns(simulator: Simulator, among: Sequence[Sensor] | None = None) -> dict[int, Sensor]:
    """The sensors that can be fitted, by their column in `Step.readings`."""
    inputs = inputs_of(simulator.sensors)
    wanted = inputs if among is None else among
    return {column: one for column, one in enumerate(inputs) if one.count is None and one in wanted}
