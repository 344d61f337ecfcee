"""A tiny environment whose ends are scripted, so that every expected value can be worked out by hand."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces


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
