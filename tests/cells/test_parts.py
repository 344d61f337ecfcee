"""The learner's parts, each against autograd, brute force or a formula."""

from dataclasses import replace
from math import inf

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mempi_torch import Actuator, Policy, Sensor
from mempi_torch.cells import network
from mempi_torch.cells.actor import CLIP, Actor, command_basis
from mempi_torch.cells.critic import Critic
from mempi_torch.cells.draft import Draft
from mempi_torch.cells.progress import DONE, POLISH, SEARCH, SHAPE, Progress
from mempi_torch.cells.samples import importance
from mempi_torch.cells.scaling import Scaling
from mempi_torch.cells.streams import Segment
from mempi_torch.declarations.interface import Interface

CPU = torch.device("cpu")
TRACE = 0.8
SEEDS = st.integers(0, 2**31)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def twin_of(net):
    """The same function in autograd's hands, with torch's Adam."""
    layers = [[part.clone().requires_grad_() for part in layer] for layer in net.layers]

    def twin(x):
        for matrix, bias in layers[:-1]:
            x = (matrix @ x + bias).relu()
        return layers[-1][0] @ x + layers[-1][1]

    parameters = [part for layer in layers for part in layer]
    return twin, parameters, torch.optim.Adam(parameters, 1e-2, network.BETAS, network.ADAM_FLOOR)


def test_the_actor_follows_autograd_and_adam_on_the_clipped_objective():
    generator, actuators = seeded(), [Actuator("a", [-1, 0, 3]), Actuator("b", [0, 1])]
    actor, (basis, offsets) = Actor(4, actuators, generator), command_basis(actuators, CPU)
    twin, parameters, adam = twin_of(actor.network)
    x, advantages = torch.randn(4, 200, generator=generator), torch.randn(200, generator=generator)
    actions = actor.draw(x, torch.rand(2, 1, 200, generator=generator)).T[:, None].contiguous()
    assert actions.amax((1, 2)).tolist() == [2, 1]
    before = actor.log_chances(x, actions)
    for _ in range(4):
        actor.improve(x, actions, before, advantages, 0.3, 1e-2)
        logs = (basis @ twin(x) + offsets).view(2, 3, -1).log_softmax(1)
        ratios = (logs.gather(1, actions).sum((0, 1)) - before).exp()
        gain = torch.minimum(ratios * advantages, ratios.clamp(1 - CLIP, 1 + CLIP) * advantages)
        adam.zero_grad()
        (0.3 * (logs.exp() * logs).sum((0, 1)) - gain).mean().backward()
        adam.step()
    assert ((ratios - 1).abs() > CLIP).any()
    expected = torch.cat([part.detach().flatten() for part in parameters])
    torch.testing.assert_close(actor.network.weights, expected, atol=2e-3, rtol=0)


@given(SEEDS, st.sampled_from([1e-20, 1.0, 1e25]))
@settings(max_examples=20)
def test_scaling_is_that_of_all_the_numbers_together(seed, unit):
    numbers = (torch.randn(50, 2, generator=seeded(seed)) + torch.arange(50)[:, None] / 10) * unit
    numbers[:, 1] = 7.3 * unit
    scaling = Scaling.unknown(2, CPU).moved(numbers[:40], 1).moved(numbers[40:], 0.2)
    spread, mean = torch.std_mean(numbers[:, 0].double(), correction=0)
    assert [float(part[0]) for part in scaling] == pytest.approx(
        [float(mean), float(spread)], rel=1e-4, abs=0
    )
    assert not scaling.standard(numbers)[1].any()


@given(SEEDS)
@settings(max_examples=15)
def test_returns_follow_their_recursion(seed):
    generator, (length, slots) = seeded(seed), (7, 3)
    ended, cut, strays = torch.rand(3, length, slots, generator=generator) < 0.2
    inputs, others = torch.randn(2, length + 1, slots, 2, generator=generator)
    over, rewards = ended | cut, torch.randn(length, slots, generator=generator)
    following = torch.where(over[..., None], others[1:], inputs[1:])
    segment = Segment(inputs[:-1], following, None, rewards, ended, over, None, None, None)
    critic, scaling = Critic(2, TRACE, generator), Scaling(torch.zeros(2, 1), torch.ones(2, 1))
    critic.standard(torch.tensor([0.0, 40.0]), 1)
    before = critic(inputs[0].T)
    critic.standard(torch.tensor([5.0, 9.0]), 0.5)
    torch.testing.assert_close(critic(inputs[0].T), before)

    def target(t, b):
        ahead = 0 if ended[t, b] else float(critic(following[t, b, :, None]))
        if t + 1 < length and not over[t, b] and not strays[t + 1, b]:
            ahead = (1 - TRACE) * ahead + TRACE * target(t + 1, b)
        return float(rewards[t, b]) + 0.9 * ahead

    expected = torch.tensor([[target(t, b) for b in range(slots)] for t in range(length)])
    torch.testing.assert_close(critic.returns(segment, scaling, 0.9, strays)[1], expected, atol=1e-3, rtol=0)


def test_importance_weights_by_hand():
    strays = torch.tensor([[0, 0, 0, 0], [0, 1, 0, 0]]).T.bool()
    ages = torch.tensor([[0, 1, 2, 3], [0, 1, 2, 0]]).T
    weights = importance(strays, ages, torch.tensor([1.0, 0.5]), 1.0).T
    expected = torch.tensor([[1, 4 / 3, 8 / 5, 16 / 9], [1, 4 / 3, 0, 1]])
    torch.testing.assert_close(weights, expected, atol=1e-3, rtol=0)


@given(SEEDS, st.integers(2, 24))
@settings(max_examples=15)
def test_reshaping_never_loses_and_the_tree_finds_the_same_cells(seed, budget):
    generator = seeded(seed)
    features = torch.randn(600, 3, generator=generator) * torch.tensor([1e-3, 1, 500]) + torch.tensor(
        [0, 4, 9]
    )
    scaling = Scaling.unknown(3, CPU).moved(features, 1)
    points = scaling.standard(features).T
    gains = (points @ torch.randn(3, 8, generator=generator)).sin().view(-1, 2, 4)
    draft, totals = Draft.blank(3, 2, CPU), []
    for _ in range(3):
        totals.append(float(gains.gather(2, draft.rule(scaling).choose(features)[..., None]).sum()))
        draft = draft.reshaped(points, gains, budget, budget, generator)
    assert totals[1] >= totals[0] and totals[2] >= totals[1] - 5 and draft.cells <= budget
    table, tree = draft.finished(scaling, torch.zeros(3, 3))
    ports = [Sensor.learned(name) for name in "xyz"], [Actuator.discrete(name, 4) for name in "ab"]
    Policy(table, Interface(*ports), True, tree=tree)
    assert (table[0][tree.find(features)] != draft.rule(scaling).choose(features)).sum() <= 1


def test_one_split_finds_an_oblique_surface():
    points = torch.randn(4000, 5, generator=seeded())
    lean = points @ torch.tensor([1.0, -2, 0.5, 0, 3]) + 0.7
    draft = Draft.blank(5, 1, CPU).reshaped(points, torch.stack([-lean, lean], 1)[:, None], 2, 2, seeded())
    chosen = draft.rule(Scaling(torch.zeros(5, 1), torch.ones(5, 1))).choose(points)[:, 0]
    assert (chosen == (lean > 0)).float().mean() > 0.98


@pytest.mark.parametrize(
    ("returns", "length"), [([0, 50, *[100] * 40], 8), (list(range(0, 400, 10)), 25), ([0] * 40, 25)]
)
def test_the_search_ends_when_progress_does_but_not_before_it_begins(returns, length):
    progress, done = Progress(), 0
    while progress.phase == SEARCH:
        progress, done = progress.guided(returns[done], 0.0, -inf, 4, 40, 0.0), done + 1
    assert (done, progress.phase) == (length, POLISH)


@pytest.mark.parametrize(("ceiling", "tables"), [(105, 3), (200, 6)])
def test_tables_are_given_up_sooner_near_the_ceiling(ceiling, tables):
    progress = Progress().guided(0, 0.0, ceiling, 4, 40, 0.0).guided(100, 0.0, ceiling, 4, 40, 0.0)
    assert progress.outruns(97, 9) and not progress.outruns(99, 0)
    assert [replace(progress, stalled=1).outruns(97, tries) for tries in (2, 3)] == [True, False]
    progress, made = replace(progress, phase=SHAPE, done=0), 0
    while progress.phase == SHAPE:
        progress, made = progress.shaped(False, made < 2, 100, 0.0), made + 1
    while progress.phase != DONE:
        progress, made = progress.improved(False), made + 1
    assert made == tables


def test_a_rescaled_draft_splits_the_same_readings():
    generator = torch.Generator().manual_seed(0)
    old, new = (Scaling(*torch.rand(2, 3, 1, generator=generator) + 0.5) for _ in range(2))
    draft = Draft(
        torch.randn(3, 4, generator=generator), torch.tensor([[1, 2], [1, 1], [2, 2]]), torch.arange(3)
    )
    readings = torch.randn(500, 3, generator=generator) + 1
    before = draft.rule(old).choose(readings)
    assert torch.equal(draft.rescaled(old, new).rule(new).choose(readings), before)
    assert not torch.equal(draft.rule(new).choose(readings), before)
