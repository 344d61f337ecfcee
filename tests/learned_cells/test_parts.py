"""The learner's parts, each against autograd, brute force or a formula."""

from math import inf

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mempi_torch import Actuator, Policy, Sensor
from mempi_torch.learned_cells import improvement
from mempi_torch.learned_cells.config import LearnerConfig
from mempi_torch.learned_cells.feature_pruning import without_features
from mempi_torch.learned_cells.networks import mlp
from mempi_torch.learned_cells.networks.critic import Critic
from mempi_torch.learned_cells.networks.mlp import command_basis
from mempi_torch.learned_cells.networks.scaling import Scaling, Whitening
from mempi_torch.learned_cells.phases import ANNEAL, COPY, DONE, IMPROVE, SEARCH, Progress
from mempi_torch.learned_cells.posterior import importance
from mempi_torch.learned_cells.scoring import Outcomes
from mempi_torch.learned_cells.selection import smallest_within_noise, sure_leads
from mempi_torch.learned_cells.teacher.actor import CLIP, Actor
from mempi_torch.learned_cells.tree_builder import TreeBuilder
from mempi_torch.learned_cells.trees import Trees, following
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.simulation.collector import Segment
from mempi_torch.simulation.objective import Objective, Price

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
    return twin, parameters, torch.optim.Adam(parameters, 1e-2, mlp.BETAS, mlp.ADAM_FLOOR)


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
    segment = Segment(
        None, inputs[:-1], following, None, rewards + 2 * cut, cut.float(), ended, over, None, None, None
    )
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
    torch.testing.assert_close(
        critic.returns(segment, scaling.standard, Objective(0.9, Price(2.0)), strays)[1],
        expected,
        atol=1e-3,
        rtol=0,
    )


def test_importance_weights_by_hand():
    strays = torch.tensor([[0, 0, 0, 0], [0, 1, 0, 0]]).T.bool()
    ages = torch.tensor([[0, 1, 2, 3], [0, 1, 2, 0]]).T
    weights = importance(strays, ages, torch.tensor([1.0, 0.5]), 1.0).T
    expected = torch.tensor([[1, 4 / 3, 8 / 5, 16 / 9], [1, 4 / 3, 0, 1]])
    torch.testing.assert_close(weights, expected, atol=1e-3, rtol=0)


def grown(start, points, gains, cells, generator):
    builder = TreeBuilder(start, points, gains, generator)
    builder.choose()
    builder.refine()
    while builder.grow(cells, 8, 0.0):
        builder.refine()
    return builder


def plain(features):
    return Scaling(torch.zeros(features, 1), torch.ones(features, 1))


@given(SEEDS, st.integers(2, 24))
@settings(max_examples=12)
def test_growth_never_loses_and_every_finder_finds_the_same_cells(seed, budget):
    generator = seeded(seed)
    features = torch.randn(600, 3, generator=generator) * torch.tensor([1e-3, 1, 500]) + torch.tensor(
        [0, 4, 9]
    )
    scaling = Scaling.unknown(3, CPU).moved(features, 1)
    points = scaling.standard(features).T
    gains = (points @ torch.randn(3, 8, generator=generator)).sin().view(-1, 2, 4)
    tables = [Trees.blank(3, 2, CPU)]
    for _ in range(2):
        builder = grown(tables[-1], points, gains, budget, generator)
        tables.append(builder.trees)
    for merge, cells in ((builder.shrink, max(2, budget * 2 // 3)), (builder.thin, max(2, budget // 3))):
        merge(cells)
        tables.append(builder.trees)
        assert builder.trees.cells <= cells
    chosen = following(tables, scaling)(features.repeat(len(tables), 1)).chunk(len(tables))
    totals = [float(gains.gather(2, actions[..., None]).sum()) for actions in chosen]
    assert totals[0] <= totals[1] <= totals[2] + 2 and tables[2].cells <= budget
    assert totals[-1] == pytest.approx(builder.total, abs=2)
    ports = [Sensor.learned(name) for name in "xyz"], [Actuator.discrete(name, 4) for name in "ab"]
    for trees, actions in zip(tables, chosen, strict=True):
        table, tree = trees.finished(scaling, torch.zeros(3, 3))
        Policy(table, Interface(*ports), True, tree=tree)
        assert (table[0][tree.find(features)] != actions).sum() <= 1


def leaning(normal, offset=0.7):
    """(points, gains) for two commands, of which the second is better beyond a plane."""
    points = torch.randn(4000, len(normal), generator=seeded())
    lean = points @ torch.tensor(normal) + offset
    return points, torch.stack([-lean, lean], 1)[:, None]


def agreement(trees, points, gains):
    return float((following([trees], plain(points.shape[1]))(points) == gains.argmax(2)).float().mean())


def test_one_split_finds_an_oblique_surface():
    lesson = leaning([1.0, -2, 0.5, 0, 3])
    assert agreement(grown(Trees.blank(5, 1, CPU), *lesson, 2, seeded()).trees, *lesson) > 0.98


def test_moves_bring_a_split_to_the_plane_on_which_noisy_values_are_equal():
    points, gains = leaning([1.0, 1.0])
    noisy = gains + torch.randn(gains.shape, generator=seeded(1))
    trees = Trees(
        torch.tensor([[1.0, 0, -0.5], [0] * 3, [0] * 3]),
        torch.tensor([[1, 2], [1, 1], [2, 2]]),
        torch.tensor([0, 0, 1]),
    )
    shares = [agreement(trees, points, gains)]
    for _ in range(8):
        (trees,) = improvement.with_moved_splits(TreeBuilder(trees, points, noisy, seeded()), [0.25])
        shares.append(agreement(trees, points, gains))
    assert shares[0] < 0.7 and shares[0] < shares[1] < shares[2] and shares[-1] > 0.95


def test_a_cell_is_split_where_its_best_command_differs():
    points, gains = leaning([1.0, -1.0])
    builder = TreeBuilder(Trees.blank(2, 1, CPU), points, gains - gains[..., :1], seeded())
    assert improvement.with_best_commands(builder, 1).entries.tolist() == [1]
    assert agreement(improvement.with_added_splits(builder, 2), points, gains) > 0.85
    assert improvement.with_added_splits(builder, 1).cells == 1


def test_pruning_drops_a_useless_feature_and_then_one_that_another_can_stand_in_for():
    points, gains = leaning([1.0, 1.0, 1.0, 0.0, 0.0])
    points[:, 3] = points[:, 2] + 0.02 * points[:, 3]
    planes = torch.tensor([[1.0, 1, 0.6, 0.4, 1e-3, 0.7], [0] * 6, [0] * 6])
    trees = Trees(planes, torch.tensor([[1, 2], [1, 1], [2, 2]]), torch.tensor([0, 0, 1]))
    made = list(without_features(trees, points, gains, torch.arange(5) > 0, [3, 2, 0], seeded()))
    assert ["".join(str(int(w)) for w in t.weighed) for t in made] == ["11110", "11100", "10000"]
    assert agreement(made[1], points, gains) > 0.98


def test_whitening_brings_out_a_small_difference():
    level, difference, other = torch.randn(3, 5000, generator=seeded())
    numbers = torch.stack([level, level + 0.3 * difference, other * 100], 1)
    standard = Whitening.unknown(3, 2, CPU).moved(numbers, 1)(numbers)
    assert numbers.T.corrcoef()[0, 1] > 0.95 and standard.corrcoef()[0, 1].abs() < 0.25
    torch.testing.assert_close(standard[2], (other - other.mean()) / other.std(), atol=1e-3, rtol=0)


def test_the_smallest_table_within_the_noise_is_chosen():
    luck = torch.randn(400, 1, generator=seeded()) * 6  # a standard error of 0.3
    scores = luck + torch.tensor([100.0, 99.9, 99.8, 99.0])
    assert smallest_within_noise(scores, [64, 16, 32, 8], 100) == 1
    assert smallest_within_noise(scores * 10, [64, 16, 32, 8], 100) == 0  # noise is no excuse for more
    assert sure_leads(scores).tolist() == pytest.approx([0, -0.1, -0.2, -1], abs=1e-4)


@pytest.mark.parametrize(
    ("returns", "ceiling", "length"),
    [
        ([0, 50, *[100] * 40], -inf, 7),
        ([0, 50, *[100] * 40], 105, 5),  # near the ceiling, little is left to wait for
        ([0, 50, *[100] * 40], 200, 19),  # far below it, a swing-up may yet be found
        (list(range(0, 400, 10)), -inf, 27),
        ([0] * 40, -inf, 27),
    ],
)
def test_the_search_ends_when_progress_does_but_not_before_it_begins(returns, ceiling, length):
    progress, done = Progress(), 0
    while progress.phase == SEARCH:
        progress, done = progress.taught(returns[done], 0.0, ceiling, 4, 40, 0.0), done + 1
    assert (done, progress.phase) == (length, ANNEAL)


@pytest.mark.parametrize(("table", "rounds", "steps"), [(99.5, 1, 1), (90, 3, 5)])
def test_a_table_that_trails_its_teacher_is_given_up_later(table, rounds, steps):
    progress, made = Progress(COPY, floor=0, record=100, network=100, table=table), [0, 0]
    while progress.phase == COPY:
        progress, made[0] = progress.copied(0.0, False, False, LearnerConfig(), 0.0), made[0] + 1
    progress = progress.entering(IMPROVE)
    while progress.phase != DONE:
        progress, made[1] = progress.improved(0.0, True, LearnerConfig()), made[1] + 1
    assert made == [rounds, steps]


def test_a_rescaled_table_splits_the_same_readings():
    generator = torch.Generator().manual_seed(0)
    old, new = (Scaling(*torch.rand(2, 3, 1, generator=generator) + 0.5) for _ in range(2))
    draft = Trees(
        torch.randn(3, 4, generator=generator), torch.tensor([[1, 2], [1, 1], [2, 2]]), torch.arange(3)
    )
    readings = torch.randn(500, 3, generator=generator) + 1
    before = following([draft], old)(readings)
    assert torch.equal(following([draft.rescaled(old, new)], new)(readings), before)
    assert not torch.equal(following([draft], new)(readings), before)


def test_a_short_episode_that_survives_stands_for_the_whole_ones_that_do():
    def outcomes(*lengths):
        steps = torch.tensor(lengths).float().T
        return Outcomes(2 * steps, steps / 10, steps, steps)

    whole, short = outcomes([100, 60, 3], [2, 4, 4]), outcomes([6, 6, 6, 1], [6, 5, 2, 6])
    assert short.continued(whole, 5).returns.T.tolist() == [[160, 160, 160, 2], [12, 10, 4, 12]]


@pytest.mark.parametrize(("at_budget", "steps"), [(False, 1), (True, 5)])
def test_a_table_that_is_short_of_cells_gets_more_steps_however_good_it_looks(at_budget, steps):
    progress = Progress(IMPROVE, floor=0, record=100, network=100, table=100, at_budget=at_budget)
    while progress.phase != DONE:
        progress = progress.improved(0.0, True, LearnerConfig())
    assert progress.done == steps
