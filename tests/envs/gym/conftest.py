"""Tiny environments, in which every expected value can be worked out by hand."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces

from mempi_torch import train
from mempi_torch.deploy.export.python_module import python_module


class Corridor(gymnasium.Env):
    """Action 1 moves one square on; action 0 stays. Every step earns `pay`. The last square terminates."""

    def __init__(self, squares=4, truncate_at_step=None, truncate_at_square=None, space=None):
        self.observation_space = spaces.Discrete(squares) if space is None else space
        self.action_space = spaces.Discrete(2)
        self.squares, self.pay, self._limits = squares, 1.0, (truncate_at_step, truncate_at_square)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.square, self.clock, self.over = 0, 0, False
        return self._observe(), {}

    def step(self, action):
        assert not self.over, "a finished episode was stepped"
        self.square, self.clock = self.square + action, self.clock + 1
        terminated = self.square == self.squares - 1
        truncated = self.clock == self._limits[0] or self.square == self._limits[1]
        self.over = terminated or truncated
        return self._observe(), self.pay, terminated, truncated, {}

    def _observe(self):
        space = self.observation_space
        return self.square if isinstance(space, spaces.Discrete) else np.zeros(space.shape, space.dtype)


@pytest.fixture(autouse=True, scope="session")
def corridors():
    gymnasium.register("Corridor-v0", Corridor, max_episode_steps=6)
    gymnasium.register("EndlessCorridor-v0", Corridor)


class Lift(gymnasium.Env):
    """Five floors; down, stay or up; each step costs the distance from floor 2.

    At best, an episode from floor 0 or 4 earns -1, and any other earns 0.
    """

    observation_space = spaces.Discrete(5)
    action_space = spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.floor, self.clock = self.start(), 0
        return self.observe(), self.details()

    def step(self, action):
        self.floor, self.clock = min(max(self.floor + action - 1, 0), 4), self.clock + 1
        return self.observe(), self.pay(), self.over(), False, self.details()

    def start(self):
        return int(self.np_random.integers(5))

    def observe(self):
        return self.floor

    def details(self):
        return {}

    def pay(self):
        return -abs(self.floor - 2)

    def over(self):
        return False


@pytest.fixture
def lift():
    """Registers a Lift with some members replaced, inside `wrap`, and gives its id."""
    ids = []

    def register(limit=4, wrap=lambda env: env, **members):
        kind = type("Lift", (Lift,), members)
        ids.append(f"Lift{len(ids)}-v0")
        gymnasium.register(ids[-1], lambda: wrap(kind()), max_episode_steps=limit)
        return ids[-1]

    register.base = Lift
    yield register
    for id in ids:
        del gymnasium.registry[id]


@pytest.fixture
def solved():
    """Trains briefly, and gives the result and the `Controller` of its policy.py."""

    def solve(simulator, **settings):
        defaults = {"episodes": 60, "iterations": 2, "scoring_episodes": 10, "evaluation_episodes": 20}
        result, module = train(simulator, options={"effort": 0}, **defaults | settings), {}
        exec(b"".join(python_module(result.policy, "policy")), module)
        return result, module["Controller"]

    return solve
