"""Q̂, q̂ and α̂ against the exact values, worked out here from the paper's formulas."""

from dataclasses import replace

import pytest
import torch

from mempi_torch import Actuator, Model, Sensor
from mempi_torch.policy_iteration.declared_bins.counting import count_chunk, count_log
from mempi_torch.policy_iteration.declared_bins.counts import Counts, Layout
from mempi_torch.policy_iteration.declared_bins.estimates import Estimates
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.policy_iteration.sweep import Sweep
from mempi_torch.simulation.behaviour import Behaviour
from mempi_torch.sysid.logs.episode_log import EpisodeLog


def double(values):
    return torch.tensor(values, dtype=torch.float64)


# State 0 is far more common than the others, so the on-policy samples fall very unevenly over the cells.
SKEWED = Model(
    transitions=double(
        [
            [[0.85, 0.1, 0.05], [0.7, 0.1, 0.2]],
            [[0.1, 0.8, 0.1], [0.3, 0.1, 0.6]],
            [[0.1, 0.2, 0.7], [0.2, 0.7, 0.1]],
        ]
    ),
    observations=double([[0.8, 0.2], [0.3, 0.7], [0.5, 0.5]]),
    rewards=double([[1, 0], [0, 2], [-1, 3]]),
    start=double([0.7, 0.2, 0.1]),
    horizon=4,
    terminal=double([0, 1, 5]),
)
TABLE = torch.tensor([[0, 1], [1, 0], [0, 1], [1, 1]])


def exact(model, table):
    """[T, S, A] Q and [T, S, O] α."""
    p, q, mass, posteriors = model.transitions, model.observations, model.start, []
    for rule in table:
        joint = mass[:, None] * q
        posteriors.append(joint / joint.sum(0))
        mass = torch.einsum("so,son->n", joint, p[:, rule])
    values, action_values = model.terminal, []
    for rule in table.flip(0):
        action_values.insert(0, model.rewards + p @ values)
        values = (q * action_values[0][:, rule]).sum(1)
    return torch.stack(action_values), torch.stack(posteriors)


def sampled(episodes, pool):
    problem, layout = Problem(SKEWED, batch=100_000), Layout(3, 2, 2, 4, pool, pool)
    chunks = problem.rollouts.chunks(Behaviour(TABLE, 0.5), episodes, torch.Generator().manual_seed(0), True)
    return Counts.total([count_chunk(chunk, layout, problem.interface) for chunk in chunks])


@pytest.mark.parametrize("by_state", [True, False])
@pytest.mark.parametrize("pool", [True, False])
def test_estimates_converge_as_data_grows(pool, by_state):
    action_values, posteriors = exact(SKEWED, TABLE)

    def errors(episodes):
        estimates = Estimates(sampled(episodes, pool), SKEWED.interface(), 1.0, by_state)
        stages = [estimates.at(t, TABLE) for t in range(4)]
        return double(
            [
                (torch.stack([stage.action_values for stage in stages]) - action_values).abs().max(),
                (torch.stack([stage.observation_model for stage in stages]) - SKEWED.observations)
                .abs()
                .max(),
                (torch.stack([stage.posterior for stage in stages]) - posteriors).abs().max(),
            ]
        )

    few, many = errors(500), errors(300_000)
    assert (many < double([0.06, 0.006, 0.008])).all()
    assert (many < few / 4).all()


def test_the_printed_recursion_is_biased_on_this_model():
    counts = sampled(300_000, pool=False)
    moves = torch.zeros(4 * 6 * 2, 7, dtype=torch.float64)
    moves[counts.moves.keys, counts.moves.targets] = counts.moves.counts.double()
    moves = moves[:, 1:].view(4, 2, 3, 2, 2, 3)  # t, o, s, a, o', s'
    corrected = counts.starts.counts.double().view(2, 3)
    for t in range(3):
        on_policy = moves[t, torch.arange(2), :, TABLE[t]]
        corrected = torch.einsum("os,ospn->pn", corrected, on_policy) / on_policy.sum()
    assert ((corrected.T / corrected.sum(1)) - exact(SKEWED, TABLE)[1][3]).abs().max() > 0.1


def from_rows(episodes, horizon, **options):
    """episodes: (terminated, [(state, observation, action, reward), ...]), with 3 actions."""
    states, observations, actions, rewards = torch.tensor([row for _, rows in episodes for row in rows]).T
    log = EpisodeLog(
        torch.tensor([len(rows) for _, rows in episodes]),
        torch.tensor([ended for ended, _ in episodes]),
        *(states, observations, actions, rewards.double()),
        *(Sensor.discrete("s", 3), Sensor.discrete("o", 2), Actuator.discrete("a", 3)),
    )
    interface = Problem(log).interface
    counts = count_log(log, Layout(3, 2, 3, horizon, True, True), interface, torch.device("cpu"))
    return Estimates(counts, interface, 1.0, **options)


# State 0 has tried two actions. State 1 is reached, but the log stops before its outcome is known.
GAPPY = [(True, [(0, 0, 0, -2)]), (False, [(0, 0, 1, -6), (1, 1, 0, -1)])]
FIRST = torch.zeros(1, 2, dtype=torch.int64)


def test_caution_gives_a_gap_its_siblings_mean_or_the_worst_seen():
    estimates = from_rows(GAPPY, 2)
    assert estimates.at(1, FIRST).action_values.tolist() == [[-2, -6, -4], [-1, -1, -1]]
    assert estimates.at(0, FIRST).action_values.tolist() == [[-2, -7, -4.5], [-7, -7, -7]]
    assert estimates.coverage == 3 / 6


def test_only_the_literal_form_and_the_explorer_choose_an_untried_action():
    def choice(dynamics):
        sweep = Sweep(dynamics, FIRST.expand(2, 2).unsqueeze(2))
        sweep.run([1, 0])
        return int(sweep.rules[0][0])

    cautious = from_rows(GAPPY, 2).dynamics
    assert choice(cautious) == 0
    assert choice(from_rows(GAPPY, 2, unvisited="zero").dynamics) == 2
    assert choice(replace(cautious, unvisited="optimistic")) == 2


def test_a_cell_without_on_policy_samples_borrows_and_loses_no_mass():
    episodes = [(False, [(0, 0, 0, 0), (1, 0, 0, 0)]), (False, [(0, 1, 1, 0), (2, 0, 0, 0)])]
    estimates = from_rows(episodes, 2)
    assert estimates.at(1, FIRST).posterior[:, 0].tolist() == pytest.approx([0, 1, 0], abs=1e-9)
    for action in range(3):
        assert float(estimates.sweep(FIRST + action).mass(1).sum()) == pytest.approx(1)


def test_effective_sample_size_by_hand():
    # Half of the mass rests on one on-policy sample and half on three: 1 / (1/4 + 1/12) = 3.
    rows = [(0, 0, 0, 0), (0, 0, 1, 0), (0, 0, 1, 0)] + [(1, 1, 0, 0)] * 3
    estimates = from_rows([(True, [row]) for row in rows], 1)
    assert estimates.effective_samples(estimates.sweep(FIRST)) == pytest.approx(3)
