"""The environment of the run in `hoist/`, which version 0.1.0 stored, as it did the one in `log/`."""

import gymnasium
import numpy as np
from gymnasium import spaces


class Hoist(gymnasium.Env):
    """Seven readings and two commands, in Dicts. It counts its episodes, and its load grows with them."""

    observation_space = spaces.Dict(height=spaces.Box(-2, 2, (1,)), cables=spaces.Box(-1, 1, (6,)))
    action_space = spaces.Dict(winch=spaces.Discrete(2), lamp=spaces.Discrete(2))
    lifts = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.height, self.lifts = self.np_random.uniform(-1, 1), self.lifts + 1
        return self.observe(), {}

    def step(self, action):
        self.height += 0.5 * action["winch"] - 0.25 - 0.01 * self.lifts
        return self.observe(), -abs(self.height) - 0.1 * action["lamp"], False, False, {}

    def observe(self):
        return {"height": np.float32([self.height]), "cables": np.float32([self.height / 2] * 6)}


gymnasium.register("Hoist-v0", Hoist, max_episode_steps=3)
