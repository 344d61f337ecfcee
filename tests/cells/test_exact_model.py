"""Learned cells on a model small enough to solve by hand.

A prize is behind one of two doors. Opening the right one pays 1, the wrong one costs 6, and waiting pays 0.4.
Who sees the state always opens a door. Of the three cues, the middle one says little.
"""

from dataclasses import asdict, replace
from itertools import product

import pytest
import torch

from mempi_torch import Actuator, Controller, Sensor, Simulator, Step, train
from mempi_torch.cells.action_values import ActionValues
from mempi_torch.cells.draft import Draft
from mempi_torch.cells.progress import IMPROVE
from mempi_torch.cells.samples import soft_samples
from mempi_torch.cells.scaling import Scaling
from mempi_torch.cells.streams import Streams
from mempi_torch.cells.traits import traits_of
from mempi_torch.learners.contract import Settings
from mempi_torch.learners.learned_cells import LearnedCells
from mempi_torch.learners.problem import Problem

HORIZON = 4
REWARDS = torch.tensor([[1, -6, 0.4], [-6, 1, 0.4]])  # [s, a]
SECOND = torch.tensor([[0.1, 0.9, 0.5], [0.1, 0.9, 0.8]])  # [s, a], the chance that the next state is 1
CUES = torch.tensor([[0.5, 0.48, 0.02], [0.02, 0.4, 0.58]])  # [s, o]
MOVES = torch.stack([1 - SECOND, SECOND], 2)
IMITATION = (0, 0, 1)


class Doors(Simulator):
    horizon = HORIZON
    sensors = (Sensor.learned("cue"),)
    actuators = (Actuator.discrete("choice", 3),)

    def reset(self, episodes, generator):
        return self._arrive(torch.full((episodes,), 0.5), generator)

    def step(self, state, commands, stage, generator):
        s, a = state[:, 0], commands[:, 0].long()
        return self._arrive(SECOND[s, a], generator)._replace(reward=REWARDS[s, a])

    def _arrive(self, chance, generator):
        s = (torch.rand(len(chance), generator=generator) < chance).long()
        return Step(s[:, None], torch.multinomial(CUES[s], 1, generator=generator).float())


def exact(rule):
    """The return, Q [T, s, a] and α [s, o] over all stages, of the table that takes rule[o]."""
    acting = CUES @ torch.eye(3)[list(rule)]
    values, action_values, mass, visits = torch.zeros(2), [], torch.full((2,), 0.5), torch.zeros(2)
    for _ in range(HORIZON):
        action_values.insert(0, REWARDS + MOVES @ values)
        values, visits = (acting * action_values[0]).sum(1), visits + mass
        mass = torch.einsum("s,sa,sat->t", mass, acting, MOVES)
    joint = visits[:, None] * CUES
    return float(values.mean()), torch.stack(action_values), joint / joint.sum(0)


def drafted(rule, scaling):
    cuts = (torch.tensor([0.5, 1.5]) - scaling.mean[0]) * scaling.factor[0]
    planes = torch.zeros(5, 2)
    planes[[0, 2]] = torch.stack([torch.ones(2), -cuts], 1)
    children = torch.tensor([[1, 2], [1, 1], [3, 4], [3, 3], [4, 4]])
    return Draft(planes, children, torch.tensor([0, rule[0], 0, rule[1], rule[2]]))


def errors(slots, fits):
    """The mean error of Q̂, the largest of α̂, and that of α̂ without importance weights."""
    rollouts, generator = Problem(Doors()).rollouts, torch.Generator().manual_seed(0)
    streams = Streams(rollouts, traits_of(rollouts), slots, generator)
    rule = torch.tensor(IMITATION)
    samples = soft_samples(streams, lambda cue: rule[cue.long()], torch.tensor([3]), 1.0, 1.0, 40, generator)
    inputs = samples.segment.inputs.flatten(0, 1)
    scaling, fitted = (
        Scaling.unknown(3, inputs.device).moved(inputs, 1),
        ActionValues(3, Doors.actuators, generator),
    )
    for _ in range(fits):
        fitted.fit(samples, scaling, 1.0, list, generator)
    _, action_values, posterior = exact(IMITATION)
    t, s, o = torch.tensor(
        [case for case in product(range(HORIZON), range(2), range(3)) if CUES[case[1:]] > 0.1]
    ).T
    cases = scaling.standard(torch.stack([o, s, t / HORIZON], 1))
    estimate = fitted.critic(cases)[:, None] + fitted.advantages(cases, rule[o, None])[:, 0]
    found = [float((estimate - action_values[t, s]).abs().mean())]
    for weights in (samples.weights.flatten(), torch.ones(len(inputs))):
        joint = torch.zeros(2, 3).index_put_(
            (inputs[:, 1].long(), inputs[:, 0].long()), weights, accumulate=True
        )
        found.append(float((joint / joint.sum(0) - posterior).abs().max()))
    return found


def test_the_estimates_approach_the_exact_ones():
    (few_q, few_alpha, _), (q, alpha, unweighted) = errors(8, 3), errors(1024, 3)
    assert q < 0.25 and q < few_q / 3  # Q spans more than 7
    assert alpha < 0.012 and alpha < few_alpha / 3
    assert unweighted > 0.02


def test_the_table_beats_imitating_who_sees_the_state():
    informed = torch.zeros(2)
    for _ in range(HORIZON):
        informed, choices = (REWARDS + MOVES @ informed).max(1)
        assert choices.tolist() == [0, 1]
    assert tuple(exact(IMITATION)[2].argmax(0).tolist()) == IMITATION  # the likeliest of its choices
    best = max(product(range(3), repeat=3), key=lambda rule: exact(rule)[0])
    result = train(Doors(), options={"max_iterations": 2})
    controller = Controller(result.policy)
    earned = exact([int(controller.step([cue])[0]) for cue in range(3)])[0]
    assert earned > exact(best)[0] - 0.05 > exact(IMITATION)[0] + 2
    assert result.summary["return"] == pytest.approx(earned, abs=0.2)


def repaired_return(seed):
    learner = LearnedCells(Problem(Doors()), Settings(scoring_episodes=4000, seed=seed))
    learner.step()
    learner.best = drafted(IMITATION, learner.guide.scaling)
    learner.best_score = asdict(learner._score(learner.best))
    learner.progress = replace(learner.progress, phase=IMPROVE, done=0, stalled=0)
    while not learner.finished:
        learner.step()
    return exact(learner.best.entries[[1, 3, 4]].tolist())[0]


def test_the_papers_step_alone_repairs_the_imitation():
    """It always gains, but about one run in three stops short of the best table."""
    gains = [repaired_return(seed) - exact(IMITATION)[0] for seed in range(3)]
    assert min(gains) > 0.2 and max(gains) > 2
