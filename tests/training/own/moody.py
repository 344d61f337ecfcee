"""A pendulum that misbehaves on cue. The cue is an environment variable, so the config stays the same."""

import os
import signal
import time

import torch

from simulators.pendulum import Pendulum


class Moody(Pendulum):
    """MOOD is `what:when`, where `when` counts the batches of the process, or of rank 1."""

    def __init__(self):
        super().__init__(state_resolution=16)
        self.horizon, self.batches = 20, 0

    def reset(self, episodes, generator):
        self.batches += 1
        return super().reset(episodes, generator)

    def step(self, state, commands, stage, generator):
        what, when = os.environ.get("MOOD", "calm:0").split(":")
        step = super().step(state, commands, stage, generator)
        if what == "slow":
            time.sleep(float(when))
        elif self.batches == int(when) and stage == 5 and os.environ.get("RANK", "1") == "1":
            if what == "nan":
                return step._replace(reward=step.reward * torch.nan)
            if what == "raise":
                raise OverflowError("the motor melted")
            os.kill(os.getpid(), getattr(signal, what))
        return step
