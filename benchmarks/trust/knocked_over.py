"""The compiled sketch of a `balancer_imu`, on changed plants and on the floor. envelope.py runs this."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks.export import boards
from mempi_torch import Policy, Randomized, Simulator, Step, export_policy
from mempi_torch.deploy.recording.telemetry import description_in, rows_in
from mempi_torch.runtime.errors import require
from mempi_torch.simulation.wrappers.base import Wrapper
from simulators.balancer_imu import BalancerImu

PLANTS = [(0.75, False), (1.4, False), (1.0, True), (1.25, True), (1.0, False)]  # gain, and whether late
PARTS = ["wheel_mass", "wheel_radius", "body_mass", "centre_height", "motor_inertia", "resistance"]
PARTS += ["back_emf", "torque_constant", "motor_friction", "motor_lag", "imu_height"]
# The tilt at which it comes to rest, and its wheels: in the air, blocked, or dragging it over the floor.
FALLS = list(product([-1.57, -1.2, 1.2, 1.57], ["free", "stalled", "dragging"]))
KNOCK_SECONDS, KNOCK_RATE = 1.0, 5.0  # when a hand tips it over, and how fast in rad/s
QUICK_PERIOD = 2 * boards.SLICE  # of a mock board's clock; the limits count steps, so this changes no stop


class Changed(Wrapper):
    """The episodes take turns at `PLANTS`. With the last, every part is within 20% of its value instead."""

    def __init__(self, robot: BalancerImu) -> None:
        super().__init__(robot)
        parts = {name: [0.8 * getattr(robot, name), 1.2 * getattr(robot, name)] for name in PARTS}
        self._varied = Randomized(robot, parts)

    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        plants = torch.tensor(PLANTS)[torch.arange(episodes) % len(PLANTS)]
        self._gain, self._is_late, self._last = plants[:, :1], plants[:, 1:] > 0, torch.zeros(episodes, 1)
        self._is_varied = (self._gain == 1) & ~self._is_late
        return self._merged(self.inner.reset(episodes, generator), self._varied.reset(episodes, generator))

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        driven, self._last = self._gain * self._last.where(self._is_late, commands), commands
        varied = self._varied.step(self._varied_state, driven, stage, generator)
        return self._merged(self.inner.step(state, driven, stage, generator), varied)

    def _merged(self, plain: Step, varied: Step) -> Step:
        self._varied_state = varied.state
        step = plain._replace(readings=varied.readings.where(self._is_varied, plain.readings))
        if plain.terminated is None:
            return step
        return step._replace(terminated=varied.terminated.where(self._is_varied[:, 0], plain.terminated))


class KnockedOver(Wrapper):
    """An episode for each of `FALLS`. It lands with no jolt, so the sketch must notice that it lies."""

    def __init__(self, robot: BalancerImu) -> None:
        super().__init__(robot)
        self.knock = round(KNOCK_SECONDS / robot.time_step)
        self._rest = torch.tensor([tilt for tilt, _ in FALLS])
        self._is_free, self._drags = (torch.tensor([w == k for _, w in FALLS]) for k in ("free", "dragging"))

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        robot = self.inner
        step = robot.step(state, commands, stage, generator)._replace(terminated=None)
        if stage < self.knock:
            return step
        before, after, side = state.T.clone(), step.state.T.clone(), self._rest.sign()
        tilt = before[1] + side * KNOCK_RATE * robot.time_step
        lies = tilt * side >= self._rest.abs()
        after[1] = self._rest.where(lies, tilt)
        after[3] = before[3] = side * KNOCK_RATE * ~lies
        body_rests = lies & ~self._drags
        idle_speed = after[4] / robot.back_emf * robot.wheel_radius * self._is_free
        after[0] = (before[0] + idle_speed * robot.time_step).where(body_rests, after[0])
        after[2, body_rests] = before[2, body_rests] = 0
        return Step(after.T, robot._read(before, after, generator), step.reward)


class Outcome(NamedTuple):
    """For each episode, the step at which the sketch stopped it and why, and that at which it fell."""

    stopped: np.ndarray
    reasons: list[str]
    fell: np.ndarray


def flashed(policy: Policy, folder: Path, board: str, integer: bool) -> Callable[..., Outcome]:
    """What plays a batch of episodes, each with a board of its own that runs the policy's sketch."""
    period = QUICK_PERIOD if board in boards.MOCKS else policy.time_step
    sketch = export_policy(policy, "arduino", folder, period=period, baud=1_000_000, integer=integer)
    boards.fill_in(sketch, boards.FILLED_IN)
    command = boards.build(sketch, board, folder)

    def play(plant: Wrapper, episodes: int, steps: int, only: np.ndarray | bool = True) -> Outcome:
        """only: marks the episodes that matter."""
        generator = torch.Generator().manual_seed(1)
        now, fell = plant.reset(episodes, generator), np.full(episodes, np.inf)
        with ExitStack() as stack:
            seats = [boards.Plant(plant.nominal, policy, integer) for _ in range(episodes)]
            for seat in seats:
                seat.is_held = True  # it only passes on what the batch reads and is commanded
            rigs = [stack.enter_context(closing(boards.Board(command, seat))) for seat in seats]
            received = [armed(rig, period) for rig in rigs]
            first_ticks = np.array([len(rig.sensed) for rig in rigs])
            for stage in range(steps):
                for k in np.flatnonzero(np.isinf(fell) & only):
                    seats[k].now = now._replace(readings=now.readings[k : k + 1])
                    received[k] += rigs[k].run(period)
                    require(len(rigs[k].sensed) == first_ticks[k] + stage + 1, "a board is out of step")
                now = plant.step(now.state, torch.tensor([s.commands[-1] for s in seats]), stage, generator)
                if now.terminated is not None:
                    fell[now.terminated.numpy() & np.isinf(fell)] = stage
        ticks, reasons = zip(*map(first_stop, received, first_ticks), strict=True)
        return Outcome(np.array(ticks) - first_ticks, list(reasons), fell)

    return play


def armed(board: boards.Board, period: float) -> bytes:
    """Boots it, and arms it just after a step, so that the next is the first that it controls."""
    received = b""
    while b"\n>" not in received:
        received += board.run(period)
    steps = len(board.sensed)
    while len(board.sensed) == steps:
        received += board.run(boards.SLICE)
    board.waiting = b"arm\n"
    return received + board.run(period / 2)


def first_stop(received: bytes, first_tick: int) -> tuple[float, str]:
    description = next(filter(None, map(description_in, received.splitlines())))
    rows = [row for row in map(description.row, rows_in(received)) if row and row.tick >= first_tick]
    return next(((row.tick, row.stopped_by) for row in rows if row.mode != "control"), (np.inf, ""))


def sketch_protects(policy: Policy, robot: Simulator, episodes: int, board: str, integer: bool) -> bool:
    """Prints what it finds. True if every fall is stopped within a second, and no sound episode is."""
    require(isinstance(robot, BalancerImu), "--sketch needs a run of balancer_imu")
    with TemporaryDirectory() as scratch:
        knocked = KnockedOver(robot)
        falls = flashed(policy, Path(scratch, "falls"), board, integer)(
            knocked, len(FALLS), 3 * knocked.knock
        )
        seconds = (falls.stopped - knocked.knock) * robot.time_step
        for (tilt, wheels), taken, reason in zip(FALLS, seconds, falls.reasons, strict=True):
            print(
                f"  lies at {tilt:5} rad, wheels {wheels:<9} stopped {taken:.2f} s after the knock, {reason}"
            )

        batch = Changed(robot), episodes, robot.horizon
        changed = flashed(policy, Path(scratch, "limited"), "plain", integer)(*batch)
        is_stopped, fell = np.isfinite(changed.stopped), changed.fell
        if is_stopped.any():  # a stopped robot falls, so only a run without limits tells if it was sound
            unlimited = replace(policy, envelope=(), dwell_limits=())
            again = flashed(unlimited, Path(scratch, "unlimited"), "plain", integer)(*batch, is_stopped)
            fell = np.where(is_stopped, again.fell, fell)
    is_sound = np.isinf(fell)
    false_stops = [changed.reasons[k] for k in np.flatnonzero(is_stopped & is_sound)]
    print(f"  {len(false_stops)} false stops in {is_sound.sum()} sound episodes of {episodes}", *false_stops)
    return not false_stops and bool(is_sound.any() and ((seconds > 0) & (seconds <= 1)).all())
