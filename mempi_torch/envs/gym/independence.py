"""Short experiments on a user's environment: does a seed repeat, and do copies leave each other alone?"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from itertools import count, islice, product, repeat
from typing import Any
from unittest.mock import patch

import numpy as np

from mempi_torch.envs.gym.vector.copies import Copy, Recipe
from mempi_torch.envs.gym.vector.seeding import GlobalStreams, layers
from mempi_torch.runtime.errors import MempiError

_EPISODES, _STEPS = 7, 250  # of one trace, at most
_TRIALS, _TELLING = 40, 14  # by chance, 14 of 40 exceed all of 40 others about once in 65,000 times

Trace = list[list[bytes]]  # for each layer from the inside out, what its reset and each of its steps gave


def with_precautions(first: Copy, shared: bool | None) -> Recipe:
    """The recipe of the only copy so far, with the precautions that it needs. shared: as `env.shared`."""
    recipe = first.recipe
    for layer in layers(first.env)[1:]:
        if getattr(layer, "update_running_mean", False) is True:
            raise _keeps_statistics(recipe, layer)
    exclusive = shared is True or (shared is None and not recipe.stock and not _allows_another(recipe))
    recipe = replace(recipe, shared=exclusive, exclusive=exclusive, movable=recipe.stock and not exclusive)
    if not recipe.stock:
        recipe = _tested(first if exclusive else None, recipe, shared is None)
    if recipe.shared and shared is None:
        cause = "a second copy cannot be made" if exclusive else "its copies share state"
        remedy = "keep all state in `self` to avoid that"
        recipe.warn(f"{cause}, so one is stepped at a time, which is slower; {remedy}")
    return recipe


def _allows_another(recipe: Recipe) -> bool:
    try:
        with recipe.streams(1):
            Copy(recipe, 1).reset(1)
    except Exception:  # a port that is taken, a lock, a second connection
        return False
    return True


def _tested(only: Copy | None, recipe: Recipe, may_share: bool) -> Recipe:
    for reseeds in (False, True):
        copy = only or Copy(recipe)
        copy.recipe = replace(recipe, reseeds=reseeds)
        fresh, _, used = (_trace(copy, seed) for seed in (0, 1, 0))
        if repeats := fresh == used:
            break
    other = None if only else Copy(copy.recipe, 1)
    alike = other is not None and _trace(other, 0) == fresh
    if not repeats:
        depth = next(k for k, (one, two) in enumerate(zip(fresh, used, strict=True)) if one != two)
        culprit = layers(copy.env)[depth]
        if depth and (alike or _drifts(copy, depth)):
            raise _keeps_statistics(recipe, culprit)
        cause = (
            "keeps something from earlier episodes; clear it in reset, and if it scales readings or rewards "
            "by statistics, remove that, since the export keeps none"
            if alike
            else "has randomness, or state, that reset(seed=...) does not set; draw from self.np_random"
        )
        recipe.warn(f"one seed can give different tables, since {type(culprit).__name__} {cause}")
    elif other is not None and not alike:
        recipe.warn("its copies differ, by something drawn when each is made; draw that in reset, or fix it")
    recipe = replace(recipe, reseeds=reseeds and repeats, varied=repeats and other is not None and not alike)
    if other is None:
        return recipe
    try:
        undisturbed = repeats and _trace(copy, 0, other) == fresh
        # Copies may well draw from one generator, which changes their episodes but does no harm.
        shared = may_share and (not undisturbed if repeats and not reseeds else _is_disturbed(copy, other))
    except Exception:  # it ran well alone
        return replace(recipe, shared=may_share)
    # Where nothing repeats, not even in a new copy, moving an episode spoils nothing.
    movable = not shared and (undisturbed and alike if repeats else not alike)
    return replace(
        recipe, shared=shared, repeats=repeats, movable=movable, draws=movable and _draws_globally(copy)
    )


def _draws_globally(copy: Copy) -> bool:
    """Whether it uses a global stream."""
    streams = GlobalStreams(0)
    before, copy.recipe = streams.state(), replace(copy.recipe, stock=True)  # so that it enters no others
    with streams:
        _trace(copy, 0)
    return streams.state() != before


def _drifts(copy: Copy, depth: int) -> bool:
    """Whether a wrapper's output moves steadily as one episode is repeated, as shared statistics make it."""
    repeats = [np.frombuffer(b"".join(_trace(copy, 0)[depth])) for _ in range(10)]
    if len({len(repeat) for repeat in repeats}) > 1:
        return False
    moves = np.diff(repeats, axis=0)
    # Noise tends to turn back, whereas statistics that settle keep going one way.
    return bool(((moves[1:] * moves[:-1]).sum(1) > 0).all())


def _keeps_statistics(recipe: Recipe, wrapper: Any) -> MempiError:
    return MempiError(
        f"{recipe.id}: the wrapper {type(wrapper).__name__} changes readings or rewards by what it saw in "
        "earlier episodes, which an exported table cannot do; register the environment without it, "
        "since a table needs no scaling"
    )


def _actions(copy: Copy, seed: int) -> Iterator[np.ndarray]:
    """Random ones, held for a few steps."""
    random, elements = np.random.default_rng(seed), copy.actions.elements
    while True:
        action = [
            e.low + random.integers(e.count) if e.discrete else np.clip(random.normal(), e.low, e.high)
            for e in elements
        ]
        yield from [np.array(action)] * 4


def _trace(copy: Copy, seed: int, other: Copy | None = None) -> Trace:
    """Several episodes, since one short one can match by chance. `other` runs its own between the steps."""
    own = _random_episodes(copy, range(seed * _EPISODES, (seed + 1) * _EPISODES), _STEPS)
    # Its first episode is short, so that its resets fall in the middle of ours.
    others = repeat(None) if other is None else _random_episodes(other, count(100), 2)
    trace: Trace = [[] for _ in layers(copy.env)]
    with ExitStack() as patches:
        for (layer, notes), name in product(zip(layers(copy.env), trace, strict=True), ("reset", "step")):
            patches.enter_context(patch.object(layer, name, partial(_noted, getattr(layer, name), notes)))
        for _ in islice(own, _STEPS):
            next(others)
    return trace


def _random_episodes(copy: Copy, seeds: Iterable[int], first_length: int) -> Iterator[None]:
    """Episodes of random actions, one reset or step at a time."""
    limit = copy.recipe.limit or _STEPS
    for episode, seed in enumerate(seeds):
        streams, actions = copy.recipe.streams(seed), _actions(copy, seed)
        with streams:
            copy.reset(seed)
        yield
        for _ in range(limit if episode else min(first_length, limit)):
            with streams:
                ended = any(copy.step(next(actions))[2:])
            yield
            if ended:
                break


def _is_disturbed(copy: Copy, other: Copy) -> bool:
    """Whether readings change more in one step if another copy ran meanwhile. It needs no working seed."""
    changes, actions = np.zeros((2, _TRIALS, len(copy.observations.elements))), _actions(copy, 0)
    own = _actions(copy, 1)
    with copy.recipe.streams(0):
        for trial, disturbed in np.ndindex(_TRIALS, 2):
            before, action = copy.reset(trial), next(actions)
            if disturbed:
                other.reset(_TRIALS + trial)
                for _ in range(min(10, (copy.recipe.limit or _STEPS) - 1)):
                    if any(other.step(action)[2:]):
                        break
            changes[disturbed, trial] = np.abs(copy.step(next(own))[0] - before)
    return bool(((changes[1] > changes[0].max(0)).sum(0) >= _TELLING).any())


def _noted(call: Callable[..., Any], notes: list[bytes], /, *arguments: Any, **keywords: Any) -> Any:
    """Calls a layer's reset or step, and notes the observation, reward and ends that it passes outwards."""
    result = call(*arguments, **keywords)
    numbers = _numbers(result[:-1] if isinstance(result, tuple) else result)
    notes.append(np.nan_to_num(np.array(numbers, float)).tobytes())
    return result


def _numbers(value: Any) -> list[float]:
    if isinstance(value, dict | tuple | list):
        return [n for part in (value.values() if isinstance(value, dict) else value) for n in _numbers(part)]
    with suppress(TypeError, ValueError):  # an inner layer may give text or objects that a wrapper converts
        return np.asarray(value, float).ravel()[:4096].tolist()
    return []
