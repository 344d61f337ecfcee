"""A few episodes of random actions, to learn an environment's ranges and how its episodes end."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from mempi_torch.envs.gym.actions import Actions
from mempi_torch.envs.gym.vector.vector_env import VectorEnv

_LONGEST = 1000  # steps of an episode, where the environment has no limit
DEFAULT_HORIZON = 200
_PATIENCE = 10_000  # steps for which an episode's own end is awaited
_MAX_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class Pilot:
    """
    numbers: [N, W], what the vector env gave at each moment at which an action was taken.
    masks: [N, flags], what was legal then, if the environment has a mask.
    rewards, stages: [N], what each action earned, and the steps before it in its episode.
    truncations, terminations: the length of each episode that the environment ended by itself in that way.
    unfinished: how many episodes the pilot broke off.
    """

    numbers: np.ndarray
    masks: np.ndarray
    rewards: np.ndarray
    stages: np.ndarray
    truncations: list[int]
    terminations: list[int]
    unfinished: int

    @property
    def longest(self) -> int:
        return int(self.stages.max()) + 1

    @property
    def own_limit(self) -> int | None:
        """The step at which the environment always truncates, if there is one."""
        fixed = len(self.truncations) > 1 and set(self.truncations) == {self.longest}
        return self.longest if fixed else None


def run_pilot(envs: VectorEnv, actions: Actions, episodes: int, steps: int, longest: int = _LONGEST) -> Pilot:
    """Rounds of `episodes` episodes, until there are `steps` steps.

    The seed is fixed, so that a config means the same bins in every run, on resuming and on every rank.
    """
    random = np.random.default_rng(0)
    seen, masks, rewards, stages, truncations, terminations, unfinished = [], [], [], [], [], [], 0
    # Actions that are held for a while reach much farther than ones that are drawn anew at each step.
    changes = np.geomspace(1, 0.05, episodes)[:, None]
    for _ in range(_MAX_ROUNDS):
        for change in np.split(changes, episodes if envs.recipe.shared else 1):
            size = len(change)
            numbers, running = envs.reset(size, int(random.integers(2**48))), np.arange(size)
            commands = actions.random(size, random)
            for length in range(1, (envs.recipe.limit or longest) + 1):
                seen.append(numbers)
                masks.append(envs.masks(running) if envs.recipe.mask else np.empty((len(running), 0), bool))
                outcome = envs.step(running, actions.of(commands))
                rewards.append(outcome.rewards)
                stages += [length - 1] * len(running)
                truncations += [length] * int((outcome.truncated & ~outcome.terminated).sum())
                terminations += [length] * int(outcome.terminated.sum())
                goes_on = ~(outcome.terminated | outcome.truncated)
                numbers, running = outcome.numbers[goes_on], running[goes_on]
                if not len(running):
                    break
                commands = np.where(
                    random.random(commands.shape) < change, actions.random(size, random), commands
                )
            unfinished += len(running)
        if len(stages) >= steps:
            break
    joined = [np.concatenate(parts) for parts in (seen, masks, rewards)]
    return Pilot(joined[0], joined[1], joined[2], np.array(stages), truncations, terminations, unfinished)


def found_horizon(pilot: Pilot, envs: VectorEnv, actions: Actions) -> tuple[int, str]:
    """A horizon for an environment that is registered without a time limit, and the reason for it."""
    ends = pilot.terminations + pilot.truncations
    if pilot.unfinished:
        patient = run_pilot(envs, actions, 3, 1, _PATIENCE)
        if not patient.unfinished and patient.longest > _LONGEST:
            pilot, ends = patient, patient.terminations + patient.truncations
    last = pilot.longest
    # Among short episodes, a few of the same length can be chance.
    by_clock = ends.count(last) >= (2 if last > DEFAULT_HORIZON else len(ends))
    if by_clock and not pilot.unfinished:
        return last, f"its episodes end by themselves at step {last:,}"
    late = [length for length in ends if length > DEFAULT_HORIZON]
    news = pilot.stages[pilot.rewards != pilot.rewards[0]] + 1
    pays_late = len(news) > 0 and news.min() > DEFAULT_HORIZON
    # Lengths that spread widely only say how long random actions take to stumble on a goal.
    if late and (pays_late or (not pilot.unfinished and max(late) < 2 * min(late))):
        return ceil(max(late) * 1.25 / 100) * 100, f"random episodes took up to {max(late):,} steps to end"
    if pays_late:
        return ceil(news.min() / 100) * 100, f"its rewards first vary at step {news.min():,}"
    return DEFAULT_HORIZON, "set horizon if that is too short"
