"""Learned cells on a model small enough to solve by hand.

A prize is behind one of two doors. Opening the right one pays 1, the wrong one costs 6, and waiting pays 0.4.
Who sees the state always opens a door. Of the three cues, the middle one says little.
"""

from itertools import product

import pytest
import torch

from mempi_torch import Actuator, Controller, Sensor, Simulator, Step, train
from mempi_torch.learned_cells.action_values import branched_values
from mempi_torch.learned_cells.experience import Experience
from mempi_torch.learned_cells.fitted_action_values import FittedValues
from mempi_torch.learned_cells.networks.scaling import Whitening
from mempi_torch.learned_cells.policy_iteration import PolicyIteration
from mempi_torch.learned_cells.posterior import drawn_states, soft_samples
from mempi_torch.learned_cells.trees import Trees, following
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.runtime.ranks import Ranks
from mempi_torch.simulation.collector import Collector
from mempi_torch.simulation.objective import Objective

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
    return Trees(planes, children, torch.tensor([0, rule[0], 0, rule[1], rule[2]]))


def imitating(cue):
    return torch.tensor(IMITATION)[cue.long()]


def sampled(slots):
    """(experience, ε-soft samples of the imitation, their scaling)."""
    source, generator = (
        Experience(Problem(Doors()).rollouts, Ranks(), Settings(epsilon=1.0)),
        torch.Generator().manual_seed(0),
    )
    collector = Collector(source.loop, source.can, slots, generator)
    samples = soft_samples(collector, imitating, torch.tensor([3]), 1.0, 1.0, 40, generator)
    inputs = samples.segment.inputs.flatten(0, 1)
    return source, samples, Whitening.unknown(4, 0, inputs.device).moved(inputs, 1)


def errors(slots, fits):
    """The mean error of the fitted Q̂, the largest of α̂, and that of α̂ without importance weights."""
    (_, samples, standard), generator = sampled(slots), torch.Generator().manual_seed(0)
    inputs, fitted = samples.segment.inputs.flatten(0, 1), FittedValues(4, Doors.actuators, generator)
    for _ in range(fits):
        fitted.fit(samples, standard, Objective(1.0), list, generator, with_advantages=True)
    _, action_values, posterior = exact(IMITATION)
    t, s, o = torch.tensor(
        [case for case in product(range(HORIZON), range(2), range(3)) if CUES[case[1:]] > 0.1]
    ).T
    cases = standard(torch.stack([o, s, 0 * t, t / HORIZON], 1))
    estimate = fitted.critic(cases)[:, None] + fitted.advantages(cases, imitating(o[:, None]))[:, 0]
    found = [float((estimate - action_values[t, s]).abs().mean())]
    for weights in (samples.weights.flatten(), torch.ones(len(inputs))):
        joint = torch.zeros(2, 3).index_put_(
            (inputs[:, 1].long(), inputs[:, 0].long()), weights, accumulate=True
        )
        found.append(float((joint / joint.sum(0) - posterior).abs().max()))
    return found


def test_branched_values_approach_the_exact_ones():
    (source, samples, _), action_values = sampled(256), exact(IMITATION)[1]

    def error(count):
        found = []
        for stage in range(HORIZON):
            states = drawn_states(samples, count, torch.Generator().manual_seed(stage), stage)[0]
            values = branched_values(
                source.loop,
                states,
                imitating,
                lambda now, _: 0.0 * now.memory[:, 0],
                Objective(1.0),
                range(stage, HORIZON),
                stage,
            )[:, 0]
            found += [values[states.state[:, 0] == s].mean(0) - action_values[stage, s] for s in range(2)]
        return float(torch.stack(found).square().mean().sqrt())

    few, many = error(200), error(20000)
    assert many < 0.06 and many < few / 4  # Q spans more than 7


def test_the_estimates_approach_the_exact_ones():
    (few_q, few_alpha, _), (q, alpha, unweighted) = errors(8, 3), errors(1024, 3)
    assert q < 0.25 and q < few_q / 3  # Q spans more than 7
    assert alpha < 0.012 and alpha < few_alpha / 3
    assert unweighted > 0.02


def test_the_table_beats_imitating_who_sees_the_state(small_samples):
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


@pytest.mark.parametrize("seed", range(2))
@torch.inference_mode()
def test_the_papers_step_alone_leads_from_the_imitation_to_the_best_table(seed):
    # The middle cue's best command leads by little, so Q̂ needs many rollouts.
    settings = Settings(seed=seed, scoring_episodes=8000, learner={"branches": 200_000})
    source, standard = Experience(Problem(Doors()).rollouts, Ranks(), settings), sampled(64)[2]
    table, steps = drafted(IMITATION, standard.scaling), PolicyIteration(source, 3)
    for source.iteration in range(3):
        table = steps.step(table, standard, Objective(1.0), 0.2, 10.0, source.iteration).table
    rule = following([table], standard.scaling.first(1))(torch.arange(3.0)[:, None])[:, 0].tolist()
    best = max(exact(other)[0] for other in product(range(3), repeat=3))
    assert exact(rule)[0] > best - 0.05 > exact(IMITATION)[0] + 2
