"""Many episodes of one environment, stepped side by side, with no time limit and no automatic reset."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import psutil

from mempi_torch.envs.gym.attributes import Attribute
from mempi_torch.envs.gym.vector.copies import Copy, Recipe
from mempi_torch.envs.gym.vector.dispatch import Dispatcher
from mempi_torch.envs.gym.vector.shards import Shard
from mempi_torch.runtime.capacity import require_memory
from mempi_torch.runtime.errors import import_extra, require

_WEIGHED = 32  # copies whose memory foretells that of a larger batch


class Outcome(NamedTuple):
    """One step of n episodes. numbers: [n, W], the flat observation and then the recipe's attributes."""

    numbers: np.ndarray
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray


class VectorEnv:
    """One copy of the environment for each episode, kept from batch to batch, here or in a worker."""

    def __init__(self, recipe: Recipe, processes: int = 1) -> None:
        self.recipe, self._shard = recipe, Shard(recipe)
        self.dispatcher, self._copies = Dispatcher(self._shard, processes), self._shard.copies
        self._made = 0
        self._parameters: dict[str, tuple[Attribute, np.ndarray]] = {}
        self._vector: Any = None
        self._episodes = 0
        self._streams = recipe.streams(0)

    def __deepcopy__(self, memo: dict[int, Any]) -> "VectorEnv":
        """A vector env that makes its own environments, since many cannot be copied."""
        self.make_way()
        twin = VectorEnv(self.recipe, self.dispatcher.processes)
        twin._parameters = dict(self._parameters)
        return twin

    def __del__(self) -> None:
        self.make_way()

    def make_way(self) -> None:
        """Give up the copy, if it cannot live beside another. The next `reset` makes a new one."""
        while self.recipe.shared and self._copies:
            env = self._copies.popitem()[1].env
            if self.recipe.exclusive:
                env.close()

    def sample(self) -> Copy:
        """A copy just after a reset, since many attributes exist only from then on.

        Where possible it is none of the batch, whose copies may remember that reset.
        """
        self._grow(1)
        copy = self._copies[0] if self.recipe.shared else Copy(self.recipe)
        with self.recipe.streams(0):
            copy.reset(0)
        return copy

    def set_parameters(self, parameters: Mapping[str, np.ndarray]) -> None:
        """One value, or one for each episode, from the next `reset` on."""
        for path, values in parameters.items():
            known = self._parameters.get(path)
            attribute = known[0] if known else Attribute.inside(path, self.sample().env.unwrapped)
            self._parameters[path] = (attribute, values)

    def reset(self, episodes: int, seed: int) -> np.ndarray:
        require(
            episodes == 1 or not self.recipe.shared,
            f"the copies of {self.recipe.id} share their state, so {episodes:,} episodes cannot run "
            "side by side; set batch=1",
        )
        self._grow(1)
        self._streams = self.recipe.streams(seed)
        with self._streams:
            self._vector = self._native_vector(episodes)
            if self._vector is not None:
                return _rows(self._vector.reset(seed=seed % self.recipe.seeds)[0])
        self._grow(episodes)
        self._episodes = episodes
        self.dispatcher.clear(episodes)
        return self.restart(np.arange(episodes), seed)

    def restart(self, chosen: np.ndarray, seed: int) -> np.ndarray:
        """Start those episodes of the batch anew, and give their numbers."""
        drawn = [(a, np.broadcast_to(v, self._episodes).tolist()) for a, v in self._parameters.values()]
        with self._streams:
            return self.dispatcher.start(chosen, seed, drawn)

    def step(self, running: np.ndarray, actions: np.ndarray) -> Outcome:
        """Advance the episodes with the indices `running`. actions: [episodes, elements], for all of them."""
        with self._streams:
            if self._vector is None:
                rows = self.dispatcher.step(running, actions.take(running, 0))
                return Outcome(rows[:, :-3], rows[:, -3], rows[:, -2].astype(bool), rows[:, -1].astype(bool))
            # A vector env starts its finished episodes anew. Those steps belong to no episode of ours.
            space = self._vector.action_space
            observations, *results, _ = self._vector.step(actions.astype(space.dtype).reshape(space.shape))
        return Outcome(_rows(observations[running]), *(r[running] for r in results))

    def masks(self, running: np.ndarray) -> np.ndarray:
        """[n, flags], what is legal now in those episodes. Only with a mask, and no worker."""
        return np.array([self._copies[k].legal for k in running.tolist()])

    def _grow(self, episodes: int) -> None:
        had = self._made if self._copies else 0
        if had >= episodes:
            return
        memory = psutil.Process().memory_info
        before = memory().rss
        for count in range(had, episodes):
            if count == had + _WEIGHED:
                size = (memory().rss - before) / _WEIGHED * (episodes - count)
                require_memory(size, f"a batch of {episodes:,} copies of {self.recipe.id}", "lower batch")
            self._copies[count], self._made = Copy(self.recipe, count), count + 1

    def _native_vector(self, episodes: int) -> Any:
        """The environment's own array implementation, if it has one and no single copy must be reached."""
        recipe, first = self.recipe, self._copies[0]
        spec = first.env.spec
        reached = recipe.attributes or recipe.parameters or self._parameters or recipe.mask or recipe.reseeds
        special = recipe.restarts or recipe.shared or first.observations.nested or first.actions.nested
        if reached or special or spec is None or spec.vector_entry_point is None or spec.additional_wrappers:
            return None
        gymnasium = import_extra("gymnasium", "gym")
        try:
            vector = gymnasium.make_vec(
                spec.id, episodes, "vector_entry_point", max_episode_steps=2**31 - 1, **recipe.kwargs
            )
        except TypeError:  # it does not take the single environment's arguments
            return None
        # In the other modes a final observation is lost, or a finished episode may not be stepped.
        next_step = gymnasium.vector.AutoresetMode.NEXT_STEP
        return vector if vector.metadata.get("autoreset_mode") == next_step else None


def _rows(observations: np.ndarray) -> np.ndarray:
    return np.array(observations, np.float64).reshape(len(observations), -1)
