"""Measuring a finished table's envelope and dwell limits, on one batch of its own episodes."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from math import inf, nan
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.envelope import OPEN, DwellLimits, Envelope
from mempi_torch.policy.table import Policy
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.runtime.devices import generator_for
from mempi_torch.runtime.errors import MempiError
from mempi_torch.runtime.threads import threads_for
from mempi_torch.simulation.checks.drift import drifts
from mempi_torch.simulation.commands import CommandLists
from mempi_torch.simulation.contract import Simulator, Step
from mempi_torch.simulation.rollouts import Rollouts
from mempi_torch.simulation.score import behaviour_of
from mempi_torch.simulation.wrappers.base import Wrapper
from mempi_torch.training.dwell import dwell_limits
from mempi_torch.training.trainer import Trainer

_STEP_SHARE, _FEWEST_EPISODES, _MOST_EPISODES = 0.05, 24, 512  # the share is of training's simulator steps
_MARGIN = 3.0  # a limit lies so many times as far from the median as the farthest reading
_RANDOM_EVERY, _HELD = 3, 4  # every third episode has random commands, each held for so many steps
_ENDING_SHARE, _FEWEST_ENDINGS = 0.1, 3
_FEWEST_SOUND = 8  # episodes, that may set the limits alone
_ROOM = 0.05  # beyond a hard stop, as a share of the travel


class Measured(NamedTuple):
    envelope: Envelope
    dwell_limits: DwellLimits = ()


def with_envelope(policy: Policy, trainer: Trainer) -> Policy:
    """On the doubted plants, so that a robot that differs is not stopped.

    To be called after the scoring, which then meets the simulator just as training left it.
    """
    learner = trainer.learner
    envelope = measured_envelope(learner.problem, policy, learner.settings.seed, learner.simulator_steps)
    return replace(policy, **envelope._asdict())


def measured_envelope(problem: Problem, policy: Policy, seed: int, training_steps: int) -> Measured:
    """The range of each reading, with a margin, and the dwell limits. It depends only on its arguments.

    Only the table's sound episodes count, and a sensor's declared limits stand as they are. Where the
    simulator ends episodes at some value of a reading, as at the tilt of a fall, that value is the limit.
    Episodes with random commands find it. A reading that drifts has no other limits.
    """
    inputs = problem.interface.inputs
    declared = Measured([sensor.limits and tuple(sensor.limits) for sensor in inputs])  # type: ignore[misc]
    if problem.log is not None or problem.model is not None or all(s.count is not None for s in inputs):
        return declared
    episodes = min(max(int(_STEP_SHARE * training_steps / problem.horizon), _FEWEST_EPISODES), _MOST_EPISODES)
    watched = _Watched(problem.simulator, problem.horizon, episodes, len(inputs))
    rollouts = Rollouts(watched, policy.interface, problem.horizon, 1.0, problem.device, problem.batch)
    generator = generator_for(problem.device, seed, "envelope")
    try:
        with threads_for(large=False):
            chunks = rollouts.chunks(behaviour_of(policy, rollouts), episodes, generator)
            returns = torch.cat([chunk.returns for chunk in chunks if chunk.returns is not None])
    except MempiError:  # a failing simulator must not cost the table; exporting a sketch names the lack
        return declared
    living, last = watched.readings()
    is_sound = _is_sound(returns.cpu().numpy(), watched.have_ended())
    sound = living[:, is_sound]
    for k, sensor in enumerate(inputs):
        _warn_if_crossed(sensor, sound[..., k])
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of slices that are all NaN
        envelope = [
            declared.envelope[k] or _limits(sensor, sound[..., k], living[..., k], last[:, k])
            for k, sensor in enumerate(inputs)
        ]
        commands = watched.commands()[:, is_sound]
        return Measured(envelope, dwell_limits(policy.interface, sound, commands, problem.time_step))


def _is_sound(returns: np.ndarray, have_ended: np.ndarray) -> np.ndarray:
    """Which episodes are the table's own, and did not fail.

    An end may also be the goal, so an episode has failed only if it ends with less than the usual return of
    those that go on. If few are sound, they would give too narrow a range, and all of the table's count.
    """
    is_own = ~_is_random(np.arange(len(returns)))
    if have_ended[is_own].all():
        return is_own
    is_sound = is_own & (~have_ended | (returns > np.median(returns[is_own & ~have_ended])))
    return is_sound if is_sound.sum() >= _FEWEST_SOUND else is_own


def _warn_if_crossed(sensor: Sensor, sound: np.ndarray) -> None:
    """sound: [moments, episodes]."""
    if sensor.limits is None:
        return
    low, high = np.array(sensor.limits, float)
    readings = sound if sensor.wrap is None else low + (sound - low) % sensor.period
    if crossings := int(((readings < low) | (readings > high)).any(0).sum()):
        warnings.warn(
            f"{sensor.name!r} crosses its declared limits in {crossings} of the table's {sound.shape[1]} "
            f"sound episodes, which reach from {np.nanmin(sound):.4g} to {np.nanmax(sound):.4g}, so a sketch "
            "would stop the robot; widen them, or end episodes there so that training keeps clear",
            stacklevel=1,
        )


def _is_random(episodes: np.ndarray) -> np.ndarray:
    return episodes % _RANDOM_EVERY == _RANDOM_EVERY - 1


class _Watched(Wrapper):
    """`simulator`, with its readings and commands kept, and with random commands in some of the episodes."""

    def __init__(self, simulator: Simulator, horizon: int, episodes: int, readings: int) -> None:
        super().__init__(simulator)
        self._lists, self._batch = CommandLists(self.actuators), slice(0, 0)
        self._readings = torch.full((horizon + 1, episodes, readings), nan, device="cpu")
        self._commands = torch.full((horizon, episodes, len(self.actuators)), nan, device="cpu")
        self._ended = torch.zeros(horizon + 1, episodes, dtype=torch.bool, device="cpu")

    def begin(self, start: Callable[[], Step], episodes: int, generator: torch.Generator) -> Step:
        self._batch = slice(self._batch.stop, self._batch.stop + episodes)
        is_random = _is_random(np.arange(self._batch.start, self._batch.stop))
        self._is_random = torch.from_numpy(is_random).to(generator.device)[:, None]
        return self._kept(start(), 0)

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        if stage % _HELD == 0:
            self._drawn = self._lists.random(len(state), generator)
        commands = torch.where(self._is_random, self._drawn, commands)
        self._commands[stage, self._batch] = commands
        return self._kept(super().step(state, commands, stage, generator), stage + 1)

    def _kept(self, step: Step, moment: int) -> Step:
        self._readings[moment, self._batch] = step.readings
        if step.terminated is not None:
            self._ended[moment, self._batch] = step.terminated
        return step

    def readings(self) -> tuple[np.ndarray, np.ndarray]:
        """[moments, episodes, readings], NaN from an episode's end on; and the readings at those ends."""
        readings, ended = self._readings.double().numpy(), self._ended.numpy()
        readings[~np.isfinite(readings)] = nan
        ends = ended.cumsum(0)
        return np.where(ends[..., None] > 0, nan, readings), readings[ended & (ends == 1)]

    def commands(self) -> np.ndarray:
        """[steps, episodes, actuators], NaN from an episode's end on."""
        return np.where(self._ended.numpy().cumsum(0)[:-1, :, None] > 0, nan, self._commands.numpy())

    def have_ended(self) -> np.ndarray:
        return self._ended.any(0).numpy()


def _limits(
    sensor: Sensor, sound: np.ndarray, living: np.ndarray, last: np.ndarray
) -> tuple[float, float] | None:
    """sound, living: [moments, episodes], of those and of all. last: the reading at each episode's end."""
    if sensor.count is not None or np.isnan(sound).all():
        return None
    if sensor.wrap is not None:  # cut the circle opposite to where the reading dwells
        mean = np.angle(np.nanmean(np.exp(2j * np.pi / sensor.period * (sound - sensor.wrap[0]))))
        cut = sensor.wrap[0] + (mean / (2 * np.pi) % 1 - 0.5) * sensor.period
        sound, living, last = (cut + (readings - cut) % sensor.period for readings in (sound, living, last))
    is_free = np.nanmin(sound) == np.nanmax(sound) or drifts(sound)
    low, high = (side * _highest(side * sound, side * living, side * last, is_free) for side in (-1, 1))
    if sensor.travel is not None:  # a stop gives way a little, and the reading may be noisy
        first, end = sensor.travel
        overshoot = max(first - np.nanmin(sound), np.nanmax(sound) - end, 0)
        room = _ROOM * (end - first) + float(overshoot)
        low, high = np.clip([low, high], first - room, end + room).tolist()
    if (low, high) == (-inf, inf) or (sensor.wrap is not None and high - low > 0.99 * sensor.period):
        return None
    return max(low, -OPEN), min(high, OPEN)


def _highest(sound: np.ndarray, living: np.ndarray, last: np.ndarray, is_free: bool) -> float:
    survived = np.nanmax(living)
    beyond = last[last > survived]
    if len(beyond) >= max(_ENDING_SHARE * len(last), _FEWEST_ENDINGS):
        return float(np.quantile(beyond, 0.1))
    # The same on both sides, since a table that always swings up to the left may one day need the right.
    median = np.nanmedian(sound)
    return inf if is_free else float(median + _MARGIN * np.nanmax(abs(sound - median)))
