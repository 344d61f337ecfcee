"""The copies that one process steps."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mempi_torch.envs.gym.attributes import Attribute
from mempi_torch.envs.gym.vector.copies import Copy, Recipe
from mempi_torch.envs.gym.vector.seeding import EpisodeStreams

Drawn = Sequence[tuple[Attribute, Sequence[float]]]  # parameters, with a value for each episode of the batch
_SAMPLED = 20  # steps by which two processes compare their environments


class Shard:
    """copies: by the index of their episode in the batch. Calls must be made inside the recipe's streams."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.copies: dict[int, Copy] = {}
        self._streams: dict[int, EpisodeStreams] = {}

    def start(self, episodes: list[int], seed: int, drawn: Drawn) -> np.ndarray:
        """[n, W], the first numbers of those episodes."""
        rows, apart = [], self.recipe.suits_workers and not self.recipe.stock
        for k in episodes:
            if k not in self.copies or (self.recipe.needs_new_copy and self.recipe.suits_workers):
                self.copies[k] = Copy(self.recipe, k)
            if apart:
                self._streams[k] = EpisodeStreams(seed + k)
                self._streams[k].install()
            else:
                self._streams.pop(k, None)
            rows.append(self.copies[k].reset(seed + k, tuple((a, values[k]) for a, values in drawn)))
        return np.array(rows)

    def step(self, episodes: list[int], actions: np.ndarray) -> np.ndarray:
        """actions: [n, elements]. Gives [n, W + 3]: the numbers, the reward, `terminated` and `truncated`."""
        copies, streams = self.copies, self._streams
        first = copies[episodes[0]]
        steps: list[Any] = []
        if first.is_plain:
            values = zip(episodes, first.actions.values(actions), strict=True)
            steps = [copies[k].inner.step(value) for k, value in values]
        else:
            for k, action in zip(episodes, actions, strict=True):
                if k in streams:
                    streams[k].install()
                steps.append(copies[k].step(action))
        numbers = np.array([step[0] for step in steps]).reshape(len(steps), -1)
        rows = np.empty((len(steps), numbers.shape[1] + 3))
        rows[:, :-3], rows[:, -3:] = numbers, [step[1:4] for step in steps]
        return rows

    def sample(self, action: np.ndarray) -> bytes:
        """The beginning of one episode in a new copy, with one flat action held."""
        spare = Shard(self.recipe)
        rows = [spare.start([0], 0, ())]
        for _ in range(min(_SAMPLED, self.recipe.limit or _SAMPLED)):
            rows.append(spare.step([0], action[None]))
            if rows[-1][0, -2:].any():
                break
        return b"".join(row.tobytes() for row in rows)
