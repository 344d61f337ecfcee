"""How to make and step one copy of an environment, from arguments that can be pickled."""

import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mempi_torch.envs.gym.attributes import Attribute
from mempi_torch.envs.gym.masks import found_mask, legal_actions, nearest_legal
from mempi_torch.envs.gym.spaces import FlatSpace
from mempi_torch.envs.gym.vector.seeding import GlobalStreams, reseed_generators
from mempi_torch.runtime.errors import MempiError, import_extra
from mempi_torch.runtime.notices import without_mujoco_warnings

_EXTRAS = {"mujoco": "mujoco", "imageio": "mujoco", "glfw": "mujoco", "Box2D": "box2d", "pygame": "box2d"}


@dataclass
class Recipe:
    """How to make a copy, and what the trials before training found out about it. All copies share one.

    parameters: set in the unwrapped environment before each reset.
    attributes: read after each reset and step, behind the observation.
    limit: the registered time limit, or None. Copies run without it.
    stock: one of Gymnasium's own environments, unwrapped, which needs no precautions.
    seeds: it takes seeds below this.
    reseeds: it holds generators that `reset(seed=...)` leaves alone.
    varied: copies differ from each other, by something drawn when they are made.
    shared: copies disturb each other, so only the newest may be used, and for one episode at a time.
    exclusive: moreover, a copy must be closed before the next is made.
    repeats: a seed gives the same episode again.
    movable: an episode is the same in any copy, whatever the others do.
    draws: it was seen to draw from a global stream.
    needs_new_copy: it is movable only if each episode gets a new copy.
    restarts: episodes start singly, which a vector environment cannot do.
    mask: the name of its action mask. illegal_cost: taken off the reward when an action had to be replaced.
    """

    id: str
    kwargs: Mapping[str, Any] = field(default_factory=dict)
    parameters: tuple[tuple[Attribute, float], ...] = ()
    attributes: tuple[Attribute, ...] = ()
    limit: int | None = None
    stock: bool = False
    seeds: int = 2**63
    reseeds: bool = False
    varied: bool = False
    shared: bool = False
    exclusive: bool = False
    repeats: bool = True
    movable: bool = False
    draws: bool = False
    needs_new_copy: bool = False
    restarts: bool = False
    mask: str | None = None
    illegal_cost: float = 0.0

    @property
    def suits_workers(self) -> bool:
        """Whether workers may step it. Declared bins keep one global stream, and the same copies."""
        return self.movable and (self.restarts or not (self.draws or self.needs_new_copy))

    def make(self, limit: int | None = -1) -> Any:
        """limit: -1 leaves the TimeLimit wrapper out, and None takes the registered one."""
        gymnasium = import_extra("gymnasium", "gym")
        try:
            with without_mujoco_warnings() if limit == -1 else nullcontext():
                return gymnasium.make(self.id, limit, disable_env_checker=True, **self.kwargs)
        except (gymnasium.error.Error, ImportError, TypeError) as error:
            if isinstance(error, gymnasium.error.DependencyNotInstalled | ImportError):
                for module, extra in _EXTRAS.items():
                    if module.lower() in str(error).lower():
                        import_extra(module, extra)
            raise MempiError(f"env.id={self.id}: {' '.join(str(error).split())}") from error

    def warn(self, news: str) -> None:
        warnings.warn(f"{self.id}: {news}", stacklevel=2)

    def streams(self, seed: int) -> AbstractContextManager[None]:
        """To be entered around every call into the environment, so that the seed decides its episodes."""
        return nullcontext() if self.stock else GlobalStreams(seed)


class Copy:
    """One environment, in flat numbers: the observation, and then the recipe's attributes.

    inner: `env` without the wrapper that only checks the order of calls.
    info, legal: the latest `info`, and the flags of the latest mask where the recipe has one.
    """

    def __init__(self, recipe: Recipe, index: int = 0, limit: int | None = -1) -> None:
        self.recipe = recipe
        with recipe.streams(index):
            self.env = recipe.make(limit)
        self.observations = FlatSpace(self.env.observation_space, "observation")
        self.actions = FlatSpace(self.env.action_space, "action")
        self.inner = self.env.env if type(self.env).__name__ == "OrderEnforcing" else self.env
        self.info: Any = {}
        self.legal = np.empty(0, bool)

    @property
    def is_plain(self) -> bool:
        """Whether `inner.step` gives all the numbers, in an array of their own that needs no checking."""
        recipe = self.recipe
        return recipe.stock and not (recipe.mask or recipe.attributes or self.observations.nested)

    def reset(self, seed: int, parameters: tuple[tuple[Attribute, float], ...] = ()) -> np.ndarray:
        for attribute, value in self.recipe.parameters + parameters:
            attribute.set(self.env.unwrapped, value)
        if self.recipe.reseeds:
            reseed_generators(self.env, seed)
        return self._numbers(*self.env.reset(seed=seed % self.recipe.seeds))

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool]:
        """action: its flat numbers. Returns the numbers, the reward, `terminated` and `truncated`."""
        cost = 0.0
        if self.recipe.mask:
            asked, action = action, nearest_legal(action, self.legal, self.actions.elements)
            cost = self.recipe.illegal_cost * bool((asked != action).any())
        observation, reward, terminated, truncated, info = self.inner.step(self.actions.value(action))
        reward = reward.item() if isinstance(reward, np.ndarray) else float(reward)
        return self._numbers(observation, info), reward - cost, bool(terminated), bool(truncated)

    def _numbers(self, observation: Any, info: Any) -> np.ndarray:
        recipe, row, self.info = self.recipe, self.observations.row(observation), info
        if recipe.mask:
            mask = found_mask(recipe.mask, self.env, observation, info)
            self.legal = legal_actions(mask, self.actions.elements)
        if not recipe.attributes:
            return row
        return np.append(row, [attribute.get(self.env.unwrapped, info) for attribute in recipe.attributes])
