"""Seeding the randomness that an environment draws from places other than its `np_random`."""

import random
import sys
from typing import Any

import numpy as np
from numpy.random import mtrand


class GlobalStreams:
    """While entered, the global streams of NumPy, Python and torch are private ones that follow the seed."""

    def __init__(self, seed: int) -> None:
        self._numpy: Any = np.random.MT19937(seed)
        self._python = random.Random(seed).getstate()
        self._library = torch = sys.modules.get("torch")
        self._torch = None if torch is None else torch.Generator().manual_seed(seed).get_state()

    def __enter__(self) -> None:
        self._swap()

    def __exit__(self, *_: object) -> None:
        self._swap()

    def state(self) -> tuple[object, ...]:
        """While not entered. It changes with any draw."""
        numpy = self._numpy.state["state"]
        torch = None if self._torch is None else self._torch.tolist()
        return numpy["key"].tolist(), numpy["pos"], self._python, torch

    def _swap(self) -> None:
        numpy, python = mtrand.get_bit_generator(), random.getstate()
        mtrand.set_bit_generator(self._numpy)
        random.setstate(self._python)
        self._numpy, self._python = numpy, python
        if self._library is not None:
            state = self._library.get_rng_state()
            self._library.set_rng_state(self._torch)
            self._torch = state


class EpisodeStreams:
    """Global streams for one episode alone, so that it matters not which others share its process."""

    def __init__(self, seed: int) -> None:
        # The jump keeps it apart from the `np_random` that Gymnasium makes of the same seed.
        self._numpy = np.random.PCG64(seed).advance(2**100)

    def install(self) -> None:
        """Before each call into the environment. Seeding is cheaper than swapping a stream's state."""
        seed = int(self._numpy.random_raw())
        mtrand.set_bit_generator(self._numpy)
        random.seed(seed)
        if (torch := sys.modules.get("torch")) is not None:
            torch.default_generator.manual_seed(seed)


def layers(env: Any) -> list[Any]:
    """The unwrapped environment, and then its wrappers from the inside out."""
    return [env] if env is env.unwrapped else [*layers(env.env), env]


def reseed_generators(env: Any, seed: int) -> None:
    """Restart each generator that the environment or a wrapper holds, or its class or module."""
    found = [env.unwrapped.np_random, env.observation_space.np_random, env.action_space.np_random]
    for layer in layers(env):
        for owner in (layer, type(layer), sys.modules.get(type(layer).__module__)):
            found += getattr(owner, "__dict__", {}).values()
    kinds = (np.random.Generator, np.random.RandomState, random.Random)
    for k, generator in enumerate(value for value in found if isinstance(value, kinds)):
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)([seed, k]).state
        else:
            generator.seed(int(np.random.SeedSequence([seed, k]).generate_state(1)[0]))
