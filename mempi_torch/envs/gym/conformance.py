"""Whether an environment speaks Gymnasium's API, which seeds it takes, and where its mask is."""

from collections.abc import Mapping
from inspect import signature
from typing import Any

import numpy as np

from mempi_torch.envs.gym.attributes import Attribute
from mempi_torch.envs.gym.masks import USUAL_NAMES, found_mask, legal_actions, nearest_legal
from mempi_torch.envs.gym.vector.copies import Copy
from mempi_torch.envs.gym.vector.seeding import layers
from mempi_torch.runtime.errors import MempiError, require

_NEW_API = (
    "port it to Gymnasium's: reset(self, *, seed=None, options=None) returns (observation, info), "
    "and step returns (observation, reward, terminated, truncated, info)"
)


def inspect_api(copy: Copy, parameters: Mapping[str, float], mask: bool | str | None) -> None:
    """Fill in the copy's recipe with what one reset and one step show. mask: as `env.mask`."""
    recipe, env = copy.recipe, copy.env
    entry_point = env.unwrapped.spec.entry_point
    wrapped = any(type(layer).__module__ != "gymnasium.wrappers.common" for layer in layers(env)[1:])
    stock = isinstance(entry_point, str) and entry_point.startswith("gymnasium.envs.") and not wrapped
    with recipe.streams(0):
        started, recipe.seeds = _first_reset(env, recipe.id)
        recipe.parameters = tuple(
            (Attribute.inside(path, env.unwrapped), v) for path, v in parameters.items()
        )
        # Gymnasium's own masks, such as Taxi's, only mark actions that are allowed but useless.
        sought = mask is not False and (mask is not None or not stock)
        names = ((mask,) if isinstance(mask, str) else USUAL_NAMES) if sought else ()
        elements = copy.actions.elements
        names = names if any(element.discrete for element in elements) else ()
        name = next((n for n in names if found_mask(n, env, *started) is not None), None)
        legal = legal_actions(name and found_mask(name, env, *started), elements)
        action = copy.actions.value(nearest_legal(copy.actions.nearest_zero(), legal, elements))
        observation, info = _first_step(env, action, recipe.id)
        name = name or next((n for n in names if found_mask(n, env, observation, info) is not None), None)
    require(
        name is not None or not mask,
        f"env.mask={mask}: {recipe.id} has no discrete action with a method, attribute or key of info or "
        f"of the observation named {mask if isinstance(mask, str) else ' or '.join(USUAL_NAMES)}",
    )
    limits = [layer._max_episode_steps for layer in layers(env)[-1:] if type(layer).__name__ == "TimeLimit"]
    recipe.limit = env.spec.max_episode_steps if env.spec else next(iter(limits), None)
    # This one keeps its Box2D world, whose order of contacts depends on earlier episodes.
    recipe.needs_new_copy = type(env.unwrapped).__name__ == "BipedalWalker"
    recipe.stock, recipe.movable, recipe.mask = stock, stock, name


def _first_reset(env: Any, id: str) -> tuple[tuple[Any, Any], int]:
    """What it returns, and the bound on seeds."""
    try:
        _require_pair(env.reset(seed=0), id)
    except (TypeError, ValueError):
        for layer in layers(env):
            try:
                signature(layer.reset).bind(seed=0, options=None)
            except TypeError:
                raise _old_api(id, f"{type(layer).__name__}.reset does not take seed and options") from None
        _require_pair(env.unwrapped.reset(seed=0), id)
        raise
    try:
        return env.reset(seed=2**62), 2**63
    except Exception:  # NumPy's legacy generator, C libraries and packed messages each fail in their own way
        return env.reset(seed=0), 2**31


def _require_pair(started: Any, id: str) -> None:
    is_pair = isinstance(started, tuple | list) and len(started) == 2
    if not (is_pair and isinstance(started[1], Mapping | None)):
        raise _old_api(id, "its reset does not return (observation, info)")


def _first_step(env: Any, action: Any, id: str) -> tuple[Any, Any]:
    try:
        observation, reward, _, _, info = env.step(action)
    except ValueError as error:
        if "expected 5, got 4" in str(error):
            raise _old_api(id, "its step returns 4 values") from error
        raise
    require(
        np.size(reward) == 1 and reward is not None,
        f"{id}: the reward must be one number, not {reward!r}; add up its parts in a wrapper",
    )
    return observation, info


def _old_api(id: str, sign: str) -> MempiError:
    return MempiError(f"{id} has the old Gym API, since {sign}; {_NEW_API}")
