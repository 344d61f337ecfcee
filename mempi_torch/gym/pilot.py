"""A few episodes of random actions, to learn an environment's ranges and how it truncates."""

from dataclasses import dataclass

import numpy as np

from mempi_torch.gym.actions import Actions
from mempi_torch.gym.pools import Pool

_LONGEST = 1000  # steps of an episode, where the environment has no limit
_MAX_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class Pilot:
    """
    numbers: [N, W], what the pool gave at each moment at which an action was taken.
    truncations: the length of each episode that the environment truncated by itself.
    longest: the length of the longest episode.
    """

    numbers: np.ndarray
    truncations: list[int]
    longest: int

    @property
    def own_limit(self) -> int | None:
        """The step at which the environment always truncates, if there is one."""
        fixed = len(self.truncations) > 1 and set(self.truncations) == {self.longest}
        return self.longest if fixed else None


def fly_pilot(pool: Pool, actions: Actions, episodes: int, steps: int) -> Pilot:
    """Rounds of `episodes` episodes, until there are `steps` steps.

    The seed is fixed, so that a config means the same bins in every run, on resuming and on every rank.
    """
    random = np.random.default_rng(0)
    seen, truncations, longest = [], [], 0
    # Actions that are held for a while reach much farther than ones that are drawn anew at each step.
    change = np.geomspace(1, 0.05, episodes)[:, None]
    for _ in range(_MAX_ROUNDS):
        numbers, running = pool.reset(episodes, int(random.integers(2**48))), np.arange(episodes)
        commands = actions.random(episodes, random)
        for length in range(1, (pool.limit or _LONGEST) + 1):
            seen.append(numbers)
            outcome = pool.step(running, actions.of(commands))
            truncations += [length] * int((outcome.truncated & ~outcome.terminated).sum())
            goes_on = ~(outcome.terminated | outcome.truncated)
            numbers, running, longest = outcome.numbers[goes_on], running[goes_on], max(longest, length)
            if not len(running):
                break
            commands = np.where(
                random.random(commands.shape) < change, actions.random(episodes, random), commands
            )
        if sum(map(len, seen)) >= steps:
            break
    return Pilot(np.concatenate(seen), truncations, longest)
