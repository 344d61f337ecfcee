"""Measuring a finished table's envelope, on one batch of its own episodes."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from math import inf, nan

import numpy as np
import torch
from torch import Tensor

from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.envelope import OPEN, Envelope
from mempi_torch.policy.table import Policy
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.runtime.devices import generator_for
from mempi_torch.runtime.errors import MempiError
from mempi_torch.runtime.threads import threads_for
from mempi_torch.simulation.checks.drift import drifts
from mempi_torch.simulation.commands import CommandLists
from mempi_torch.simulation.contract import Simulator, Step
from mempi_torch.simulation.rollouts import Rollouts
from mempi_torch.simulation.score import behaviour_of, score_behaviour
from mempi_torch.simulation.wrappers.base import Wrapper
from mempi_torch.training.trainer import Trainer

_STEP_SHARE, _FEWEST_EPISODES, _MOST_EPISODES = 0.05, 24, 512  # the share is of training's simulator steps
_MARGIN = 3.0  # a limit lies so many times as far from the median as the farthest reading
_RANDOM_EVERY, _HELD = 3, 4  # every third episode has random commands, each held for so many steps
_ENDING_SHARE, _FEWEST_ENDINGS = 0.1, 3


def with_envelope(policy: Policy, trainer: Trainer) -> Policy:
    """To be called after the scoring, which then meets the simulator just as training left it."""
    learner = trainer.learner
    envelope = measured_envelope(trainer.problem, policy, learner.settings.seed, learner.simulator_steps)
    return replace(policy, envelope=envelope)


def measured_envelope(problem: Problem, policy: Policy, seed: int, training_steps: int) -> Envelope:
    """The range of each reading, with a margin. It depends on nothing but its arguments.

    Where the simulator ends episodes at some value of a reading, as at the tilt of a fall, that value is
    the limit. Episodes with random commands find it. A reading that drifts has no other limits.
    """
    inputs = policy.interface.inputs
    if problem.log is not None or problem.model is not None or all(s.count is not None for s in inputs):
        return ()
    episodes = min(max(int(_STEP_SHARE * training_steps / problem.horizon), _FEWEST_EPISODES), _MOST_EPISODES)
    watched = _Watched(problem.simulator, problem.horizon, episodes, len(inputs))
    rollouts = Rollouts(watched, policy.interface, problem.horizon, 1.0, problem.device, problem.batch)
    generator = generator_for(problem.device, seed, "envelope")
    try:
        with threads_for(large=False):
            score_behaviour(rollouts, behaviour_of(policy, rollouts), episodes, generator)
    except MempiError:  # a failing simulator must not cost the table; exporting a sketch names the lack
        return ()
    living, last = watched.readings()
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of slices that are all NaN
        return [_limits(sensor, living[..., k], last[:, k]) for k, sensor in enumerate(inputs)]


def _is_random(episodes: np.ndarray) -> np.ndarray:
    return episodes % _RANDOM_EVERY == _RANDOM_EVERY - 1


class _Watched(Wrapper):
    """`simulator`, with its readings kept, and with random commands in some of the episodes."""

    def __init__(self, simulator: Simulator, horizon: int, episodes: int, readings: int) -> None:
        super().__init__(simulator)
        self._lists, self._batch = CommandLists(self.actuators), slice(0, 0)
        self._readings = torch.full((horizon + 1, episodes, readings), nan, device="cpu")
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


def _limits(sensor: Sensor, living: np.ndarray, last: np.ndarray) -> tuple[float, float] | None:
    """living: [moments, episodes]. last: the reading with which each episode that ended did so."""
    is_own = ~_is_random(np.arange(living.shape[1]))
    if sensor.count is not None or np.isnan(living[:, is_own]).all():
        return None
    if sensor.wrap is not None:  # cut the circle opposite to where the reading dwells
        mean = np.angle(np.nanmean(np.exp(2j * np.pi / sensor.period * (living[:, is_own] - sensor.wrap[0]))))
        cut = sensor.wrap[0] + (mean / (2 * np.pi) % 1 - 0.5) * sensor.period
        living, last = (cut + (readings - cut) % sensor.period for readings in (living, last))
    own = living[:, is_own]
    is_free = np.nanmin(own) == np.nanmax(own) or drifts(own)
    low, high = (side * _highest(side * own, side * living, side * last, is_free) for side in (-1, 1))
    if (low, high) == (-inf, inf) or (sensor.wrap is not None and high - low > 0.99 * sensor.period):
        return None
    return max(low, -OPEN), min(high, OPEN)


def _highest(own: np.ndarray, living: np.ndarray, last: np.ndarray, is_free: bool) -> float:
    survived = np.nanmax(living)
    beyond = last[last > survived]
    if len(beyond) >= max(_ENDING_SHARE * len(last), _FEWEST_ENDINGS):
        return float(np.quantile(beyond, 0.1))
    # The same on both sides, since a table that always swings up to the left may one day need the right.
    median = np.nanmedian(own)
    return inf if is_free else float(median + _MARGIN * np.nanmax(abs(own - median)))
