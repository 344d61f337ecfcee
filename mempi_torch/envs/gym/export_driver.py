"""An exported controller in a freshly made environment, in the loop of docs/guides/gymnasium.md.

It shares no flattening and no stepping with training, so that a mistake in either shows as a difference.
"""

from collections.abc import Iterator, Sequence
from math import atan2
from typing import Any

import numpy as np

from mempi_torch.envs.gym.actions import Actions
from mempi_torch.envs.gym.masks import found_mask, legal_actions, nearest_legal
from mempi_torch.envs.gym.vector.copies import Recipe
from mempi_torch.envs.gym.vector.seeding import reseed_generators


class Driver:
    """columns: for each reading, its place among the observation and the recipe's attributes, or those of
    its cosine and sine. illegal: how many commands the mask has forbidden so far.
    """

    def __init__(self, recipe: Recipe, columns: Sequence[Sequence[int]], actions: Actions) -> None:
        self._recipe, self._columns, self._actions = recipe, columns, actions
        self.illegal = 0

    def returns(
        self, controller: Any, episodes: int, seed: int, horizon: int, discount: float
    ) -> list[float]:
        recipe, env, returns = self._recipe, None, []
        seeds = np.random.default_rng(seed).integers(2**31, size=episodes).tolist()
        try:
            for own in seeds:
                with recipe.streams(own):
                    env = recipe.make(horizon) if env is None or recipe.varied else env
                    returns.append(
                        sum(r * discount**t for t, r in enumerate(self._rewards(env, controller, own)))
                    )
        finally:
            if recipe.exclusive and env is not None:
                env.close()
        return returns

    def _rewards(self, env: Any, controller: Any, seed: int) -> Iterator[float]:
        recipe, elements, ended = self._recipe, self._actions.elements, False
        for attribute, value in recipe.parameters:
            attribute.set(env.unwrapped, value)
        if recipe.reseeds:
            reseed_generators(env, seed)
        observation, info = env.reset(seed=seed)
        controller.reset()
        while not ended:
            flat = _flattened(env.observation_space, observation)
            flat += [attribute.get(env.unwrapped, info) for attribute in recipe.attributes]
            readings = [atan2(flat[c[1]], flat[c[0]]) if len(c) == 2 else flat[c[0]] for c in self._columns]
            action = self._numbers(controller.step(readings))
            if recipe.mask:
                legal = legal_actions(found_mask(recipe.mask, env, observation, info), elements)
                asked, action = action, nearest_legal(action, legal, elements)
                self.illegal += bool((asked != action).any())
            observation, reward, terminated, truncated, info = env.step(
                _filled(env.action_space, iter(action))
            )
            ended = terminated or truncated
            yield float(np.asarray(reward).item())

    def _numbers(self, commands: Sequence[float | str]) -> np.ndarray:
        """The flat action."""
        actions, numbers = self._actions, np.zeros(len(commands))
        for actuator, place, command in zip(actions.actuators, actions.places, commands, strict=True):
            value = actuator.values[actuator.labels.index(command)] if isinstance(command, str) else command
            if actions.elements[place].discrete:
                value = actions.elements[place].low + np.abs(np.subtract(actuator.values, value)).argmin()
            numbers[place] = value
        return numbers


def _flattened(space: Any, value: Any) -> list[float]:
    if not hasattr(space, "spaces"):
        return np.ravel(value).tolist()
    keys = space.spaces if isinstance(space.spaces, dict) else range(len(space.spaces))
    return [number for key in keys for number in _flattened(space[key], value[key])]


def _filled(space: Any, numbers: Iterator[float]) -> Any:
    parts = getattr(space, "spaces", None)
    if isinstance(parts, dict):
        return {key: _filled(part, numbers) for key, part in parts.items()}
    if parts is not None:
        return tuple(_filled(part, numbers) for part in parts)
    array = np.array([next(numbers) for _ in np.ndindex(space.shape)]).astype(space.dtype)
    return int(array[0]) if hasattr(space, "n") and not space.shape else array.reshape(space.shape)
