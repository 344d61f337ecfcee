"""Many episodes of one environment, stepped side by side, with no time limit and no automatic reset."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import psutil

from mempi_torch.capacity import require_memory
from mempi_torch.errors import MempiError, import_extra
from mempi_torch.gym.attributes import Attribute
from mempi_torch.gym.spaces import FlatSpace

_WEIGHED = 32  # copies whose memory foretells that of a larger batch


class Outcome(NamedTuple):
    """One step of n episodes. numbers: [n, W], the flat observation and then the attributes asked for."""

    numbers: np.ndarray
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray


class Pool:
    """One copy of the environment for each episode, kept from batch to batch.

    limit: the registered time limit, or None. The copies run without it.
    attributes: read from each copy after each step.
    """

    def __init__(self, id: str, kwargs: Mapping[str, Any], parameters: Mapping[str, float]) -> None:
        self._gymnasium = import_extra("gymnasium", "gym")
        self._id, self._kwargs = id, dict(kwargs)
        self.sample = self._make(self._kwargs.pop("max_episode_steps", None))
        self.sample.reset(seed=0)  # many attributes exist only from here on
        self.limit: int | None = self.sample.spec.max_episode_steps
        self.observations = FlatSpace(self.sample.observation_space, "observation")
        self.actions = FlatSpace(self.sample.action_space, "action")
        self.attributes: list[Attribute] = []
        self._copies: list[Any] = []
        self._parameters: dict[str, tuple[Attribute, np.ndarray]] = {}
        self._vector: Any = None
        self.set_parameters({path: np.array(value) for path, value in parameters.items()})

    def __deepcopy__(self, memo: dict[int, Any]) -> "Pool":
        """A pool that makes its own environments, since many cannot be copied."""
        twin = copy(self)
        twin._copies, twin._parameters, twin._vector = [], dict(self._parameters), None
        return twin

    def attribute(self, path: str) -> Attribute:
        attribute = Attribute(path)
        attribute.require_in(self.sample.unwrapped)
        return attribute

    def set_parameters(self, parameters: Mapping[str, np.ndarray]) -> None:
        """One value, or one for each episode, from the next `reset` on."""
        self._parameters |= {path: (self.attribute(path), values) for path, values in parameters.items()}

    def reset(self, episodes: int, seed: int) -> np.ndarray:
        self._vector = self._native_vector(episodes)
        if self._vector is not None:
            return self.observations.rows(self._vector.reset(seed=seed)[0])
        self._grow(episodes)
        copies = self._copies[:episodes]
        for attribute, values in self._parameters.values():
            for env, value in zip(copies, np.broadcast_to(values, episodes).tolist(), strict=True):
                attribute.set(env.unwrapped, value)
        return self._numbers(copies, [env.reset(seed=seed + k)[0] for k, env in enumerate(copies)])

    def step(self, running: np.ndarray, actions: np.ndarray) -> Outcome:
        """Advance the episodes with the indices `running`. actions: [episodes, elements], for all of them."""
        if self._vector is not None:
            # A vector env starts its finished episodes anew. Those steps belong to no episode of ours.
            observations, *results, _ = self._vector.step(np.array(self.actions.values(actions)))
            return Outcome(self.observations.rows(observations[running]), *(r[running] for r in results))
        copies = [self._copies[k] for k in running.tolist()]
        steps = [env.step(a) for env, a in zip(copies, self.actions.values(actions[running]), strict=True)]
        observations, rewards, terminated, truncated, _ = zip(*steps, strict=True)
        return Outcome(
            self._numbers(copies, observations),
            np.array(rewards, dtype=np.float64).reshape(len(copies)),
            np.array(terminated, dtype=bool).reshape(len(copies)),
            np.array(truncated, dtype=bool).reshape(len(copies)),
        )

    def _numbers(self, copies: Sequence[Any], observations: Sequence[Any]) -> np.ndarray:
        rows = self.observations.rows(observations)
        if not self.attributes:
            return rows
        return np.hstack([rows, [[a.get(env.unwrapped) for a in self.attributes] for env in copies]])

    def _make(self, limit: int | None) -> Any:
        errors = self._gymnasium.error
        try:
            return self._gymnasium.make(self._id, limit, disable_env_checker=True, **self._kwargs)
        except (errors.Error, ImportError, TypeError) as error:
            if isinstance(error, errors.DependencyNotInstalled) and "mujoco" in str(error).lower():
                import_extra("mujoco", "mujoco")
            raise MempiError(f"env.id={self._id}: {' '.join(str(error).split())}") from error

    def _grow(self, episodes: int) -> None:
        memory, had = psutil.Process().memory_info, len(self._copies)
        before = memory().rss
        for count in range(had, episodes):
            if count == had + _WEIGHED:
                size = (memory().rss - before) / _WEIGHED * (episodes - count)
                require_memory(size, f"a batch of {episodes:,} copies of {self._id}", "lower batch")
            self._copies.append(self._make(-1))  # -1 leaves the TimeLimit wrapper out

    def _native_vector(self, episodes: int) -> Any:
        """The environment's own array implementation, if it has one and no single copy must be reached."""
        spec = self.sample.spec
        special = self.attributes or self._parameters or self.observations.nested or self.actions.nested
        if spec.vector_entry_point is None or spec.additional_wrappers or special:
            return None
        try:
            vector = self._gymnasium.make_vec(
                spec.id, episodes, "vector_entry_point", max_episode_steps=2**31 - 1, **self._kwargs
            )
        except TypeError:  # it does not take the single environment's arguments
            return None
        # In the other modes a final observation is lost, or a finished episode may not be stepped.
        next_step = self._gymnasium.vector.AutoresetMode.NEXT_STEP
        return vector if vector.metadata.get("autoreset_mode") == next_step else None
