"""A plant that differs from its simulator in ways that need no knowledge of the physics."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from math import ceil
from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.runtime.constant import Constant
from mempi_torch.simulation.checks.guard import blaming
from mempi_torch.simulation.checks.ports import Ports
from mempi_torch.simulation.contract import Simulator, Step
from mempi_torch.simulation.delay import DelayQueue
from mempi_torch.simulation.wrappers.base import Wrapper, unwrapped


class Perturbation(NamedTuple):
    """For B episodes and A actuators. Each part broadcasts to its shape.

    gain: [B, A], multiplies the command's distance from its pivot.
    load: [B, A], added to the command, as a share of its reach.
    delay: [B, 1], in steps. A fraction blends two commands, or is rounded where they cannot be blended.
    noise: [B, 1], the standard deviation that is added to each reading, as a share of its pace.
    """

    gain: Tensor
    load: Tensor
    delay: Tensor
    noise: Tensor


class Perturbed(Wrapper):
    """Applies a `Perturbation` at each step, and gives no command that `ports` rules out.

    A subclass says what an episode remembers of its own plant, in `width` columns, and what that means.
    """

    circumstance = "on a changed plant"  # for the message, if the simulator raises

    def __init__(self, simulator: Simulator, ports: Ports, most_delay: float, width: int) -> None:
        self._queue = DelayQueue.of_depth(len(ports.drives), ceil(most_delay))
        smooth, *numbers, follows = zip(*ports.drives, strict=True)
        self._is_servo, self._follows = (
            Constant([j is not None for j in follows]),
            Constant([j or 0 for j in follows]),
        )
        self._widths = [width, self._queue.width, len(follows) * bool(self._is_servo.values.any())]
        super().__init__(simulator, back=sum(self._widths))
        self.ports, self.readings_follow_state = ports, False
        self._blamed = f"{type(unwrapped(simulator)).__name__}.step, {self.circumstance},"
        self._idle = Constant([_idle_command(*pair) for pair in zip(self.actuators, smooth, strict=True)])
        self._all_smooth, self._is_smooth = all(smooth), Constant(smooth)
        self._pivots, self._reaches, self._lows, self._highs = (
            Constant(list(map(float, n))) for n in numbers
        )
        self._is_one_sided = Constant(
            [not drive.pivot and 0 in (drive.low, drive.high) for drive in ports.drives]
        )
        self._latest: tuple[Tensor, Tensor] | None = None
        self._paces = Constant(list(map(float, ports.paces)))

    @abstractmethod
    def drawn(self, episodes: int, generator: torch.Generator) -> Tensor:
        """[episodes, width], for new episodes."""

    @abstractmethod
    def perturbation(self, own: Tensor, generator: torch.Generator) -> tuple[Perturbation, Tensor]:
        """That of this step, and the columns to remember next."""

    def begin(self, start: Callable[[], Step], episodes: int, generator: torch.Generator) -> Step:
        step, own = start(), self.drawn(episodes, generator)
        waiting = self._queue.filled(self._idle.like(own).expand(episodes, -1))
        return step._replace(state=self.packed(step.state, back=[own, waiting, self._positions(step)]))

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        own, waiting, positions = self.remembered(state).split(self._widths, 1)
        change, own = self.perturbation(own, generator)
        delay = (
            change.delay
            if self._all_smooth
            else change.delay.where(self._is_smooth.like(own), change.delay.round())
        )
        commands, waiting = self._queue.push(commands, waiting, delay)
        with blaming(self._blamed):
            step = self.inner_step(state, self._driven(commands, change, positions), stage, generator)
        readings = step.readings.float()
        draws = torch.randn(
            readings.T.shape, generator=generator, device=readings.device, dtype=readings.dtype
        ).T
        readings = torch.addcmul(readings, draws, change.noise * self._paces.like(readings))
        return step._replace(
            state=self.packed(step.state, back=[own, waiting, self._positions(step)]), readings=readings
        )

    def packed(self, state: Tensor, front: Sequence[Tensor] = (), back: Sequence[Tensor] = ()) -> Tensor:
        self._latest = super().packed(state, front, back), state
        return self._latest[0]

    def wrapped_state(self, state: Tensor) -> Tensor:
        """The very tensor, if it is the latest, by which `Randomized` knows that its parameters are set."""
        latest, self._latest = self._latest, None
        return latest[1] if latest is not None and latest[0] is state else super().wrapped_state(state)

    def _positions(self, step: Step) -> Tensor:
        """[B, actuators], the reading that each servo follows. It has no columns if there is no servo."""
        readings = step.readings.float()
        return readings[:, self._follows.like(readings)] if self._widths[-1] else readings[:, :0]

    def _driven(self, commands: Tensor, change: Perturbation, positions: Tensor) -> Tensor:
        pivots, load = self._pivots.like(commands), change.load * self._reaches.like(commands)
        if self._is_one_sided.values.any():  # such as a heater, which stays off when it is off
            load = load * ~(self._is_one_sided.like(commands) & (commands == 0))
        if self._widths[-1]:
            pivots = positions.where(self._is_servo.like(commands), pivots)
        driven = torch.addcmul(pivots + load, commands - pivots, change.gain)
        driven = driven.clamp(self._lows.like(commands), self._highs.like(commands))
        return driven if self._all_smooth else driven.where(self._is_smooth.like(commands), commands)


def _idle_command(actuator: Actuator, is_smooth: bool) -> float:
    """What it gets until its first command arrives: the safe one, or the listed one nearest to that."""
    safe = float(actuator.safe or 0)
    return safe if is_smooth else min(actuator.values, key=lambda value: abs(value - safe))
