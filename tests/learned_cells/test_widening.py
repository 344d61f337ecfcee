"""Training with doubt, on toys that can bear it and toys that cannot."""

from itertools import groupby

import pytest
import torch

from mempi_torch import Actuator, MempiError, Randomized, Sensor, Simulator, Step, train
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.policy_iteration.learners.options import StateInformedOptions
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.training.trainer import Trainer
from simulators.tiger import tiger


class Echo(Simulator):
    """Naming the side of a cue that is new at each step earns 1, and the wrong side -8. Passing earns 0.5."""

    horizon, sensors, actuators = 50, (Sensor.learned("cue"),), (Actuator.discrete("answer", 3),)

    def reset(self, episodes, generator):
        return Step(*[torch.randint(2, (episodes, 1), generator=generator).float()] * 2)

    def step(self, state, commands, stage, generator):
        reward = torch.tensor([[1, -8, 0.5], [-8, 1, 0.5]])[state[:, 0].long(), commands[:, 0].long()]
        return self.reset(len(state), generator)._replace(reward=reward)


class Slider(Simulator):
    horizon, sensors, actuators, gain = 50, (Sensor.learned("x"),), (Actuator("push", [-1, 0, 1]),), 1.0
    spans = ()

    def reset(self, episodes, generator):
        return Step(*[torch.rand(episodes, 1, generator=generator) * 2 - 1] * 2)

    def step(self, state, commands, stage, generator):
        Slider.spans += (round(float(torch.as_tensor(self.gain).max()), 1),) * (len(state) == 256)
        state = state + 0.05 * (self.gain * commands[:, 0])[:, None]
        return Step(state, state, -state[:, 0].abs())


def taught(simulator, updates):
    """A trainer whose teacher is finished."""
    learner = {"updates": updates, "doubt_iterations": 0, "samples": 4096}
    options = StateInformedOptions(patience=1, max_iterations=10)
    trainer = Trainer(Problem(simulator), "state_informed", Settings(learner=learner), options)
    while trainer.learner.progress.phase != "copy":
        trainer.step()
    return trainer


def test_a_kind_of_doubt_that_the_robot_cannot_bear_is_dropped():
    # With late answers it would learn to pass, and so earn 25.
    trainer = taught(Echo(), 10)
    widths = trainer.learner.teaching.widening.widths
    assert (widths.gain, widths.delay < 0.5) == (1, True) and trainer.history[-1]["return/guide"] > 48


def test_the_users_ranges_come_in_gradually_and_are_whole_outside_training(monkeypatch):
    monkeypatch.setattr(Slider, "spans", ())
    ranged = Randomized(Slider(), {"gain": [0.6, 1.4]})
    widening = taught(ranged, 3).learner.teaching.widening
    assert [span for span, _ in groupby(Slider.spans)][-3:] == [1.0, 1.2, 1.4]
    assert (ranged.spread, widening.widths) == (None, (1, 1, 1))


def test_robust_is_refused_where_it_cannot_apply():
    with pytest.raises(MempiError, match="robust needs a simulator"):
        train(tiger(), robust=1)
    with pytest.raises(MempiError, match="robust must be from 0 to 4"):
        train(Slider(), robust=-1)
