from dataclasses import replace
from itertools import islice

import pytest
import torch
from pytest import approx

from mempi_torch.policy.declarations.memory import Memory
from mempi_torch.policy.table import Policy
from mempi_torch.policy_iteration.exact.bound import upper_bound
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.exact.evaluation import exact_return
from mempi_torch.policy_iteration.schedules import schedule_period
from mempi_torch.policy_iteration.search import budget
from mempi_torch.policy_iteration.search.rounds import search
from mempi_torch.policy_iteration.sweep import Sweep
from tests.models.brute_force import Definition
from tests.models.cases import (
    KINDS,
    needs_public_models,
    public_model,
    public_references,
    random_tables,
    small_model,
)

MODEL = small_model("sparse_after_action", seed=5, states=12, actions=3, observations=3, horizon=8)
DYNAMICS = exact_dynamics(MODEL)


def same(ours, theirs):
    return torch.equal(ours.elite, theirs.elite) and all(
        getattr(ours, name) == getattr(theirs, name) for name in ("returns", "rounds", "work", "finished")
    )


@pytest.fixture(scope="module")
def states():
    return list(search(DYNAMICS, effort=0.5))


def test_the_search_equals_exhaustive_search_on_small_sparse_models():
    plain = searched = 0
    for seed in range(100):
        model = small_model(KINDS[seed % 5], seed, states=6, horizon=5, support=2)
        best = Definition(model).best_table_return()
        states = list(search(exact_dynamics(model), seed=seed, bound=best))  # the bound only saves time
        plain += states[0].value == approx(best, abs=1e-10)
        searched += states[-1].value == approx(best, abs=1e-10)
    assert plain < 90 and searched >= 99


@pytest.mark.parametrize("schedule", ["forward_backward", "backward"])
def test_no_effort_is_policy_iteration_from_the_start(schedule):
    start = random_tables(DYNAMICS, 1)
    sweep = Sweep(DYNAMICS, start)
    sweep.run(schedule_period(schedule, 8))
    (only,) = search(DYNAMICS, effort=0, start=start[..., 0], schedule=schedule)
    assert only.finished and torch.equal(only.table, sweep.tables[..., 0])


def test_every_round_gives_a_local_optimum_no_worse_than_the_last(states):
    values = [state.value for state in states]
    assert values == sorted(values) and values[-1] > values[0]
    assert [state.finished for state in states] == [False] * (len(states) - 1) + [True]
    for state in states:
        assert state.value == approx(exact_return(state.table, MODEL))
        assert Sweep(DYNAMICS, state.table.unsqueeze(2)).run(range(8), 1)


def test_a_seed_repeats_and_more_effort_only_adds_rounds(states):
    shorter = list(search(DYNAMICS, effort=0.25))
    assert 4 < len(shorter) < len(states)
    assert all(map(same, shorter[:-1], states))
    assert not all(map(same, islice(search(DYNAMICS, seed=1), 4), states))


@pytest.mark.parametrize("interrupted", [0, 1, 2, 6, -1])
def test_a_saved_search_continues_as_if_never_interrupted(states, interrupted):
    saved = states[interrupted]
    rest = list(search(DYNAMICS, effort=0.5, state=saved))
    expected = states[-1:] if saved.finished else states[interrupted + 1 :]
    assert len(rest) == len(expected) and all(map(same, rest, expected))


def test_meeting_the_bound_ends_the_search(states):
    first_to_meet = next(state for state in states if state.value == states[-1].value)
    *_, last = search(DYNAMICS, bound=states[-1].value + 1e-14)
    assert last.rounds == first_to_meet.rounds
    observed = replace(small_model(), observations=torch.eye(3, dtype=torch.float64))
    assert len(list(search(exact_dynamics(observed), bound=upper_bound(observed)))) == 1


@pytest.mark.parametrize("memory", [Memory("learned", 2), Memory("window", 3, actions=True)], ids=str)
def test_enough_memory_reaches_the_optimum_over_histories(memory):
    model = small_model("sparse", seed=12, states=5, horizon=2 if memory.kind == "learned" else 3)
    *_, last = search(exact_dynamics(model, memory))
    assert last.value == approx(Definition(model).optimum_over_histories())
    assert last.value == approx(Definition(model).expected_return(last.table, memory))


def test_episodes_may_end_early():
    """Rows that sum to 0.8 are a discount of 0.8."""
    model = small_model(seed=6, states=6, horizon=5, discount=0.8, support=2)
    leaking = replace(model, transitions=0.8 * model.transitions, discount=1.0)
    *_, last = search(exact_dynamics(leaking), effort=0.3)
    assert last.value == approx(Definition(model).best_table_return())


def test_float32_as_on_an_apple_gpu(states):
    fields = ("transitions", "observations", "rewards", "start", "terminal")
    single = replace(MODEL, **{name: getattr(MODEL, name).to_dense().float() for name in fields})
    *_, last = search(exact_dynamics(single), effort=0.5)
    assert exact_return(last.table, MODEL) == approx(states[-1].value, rel=1e-4)


@pytest.mark.parametrize("memory", [Memory(), Memory("learned", 2), Memory("window", 2)], ids=str)
def test_every_tensor_is_made_on_the_models_device(memory):
    expected = list(islice(search(exact_dynamics(MODEL, memory)), 5))
    with torch.device("meta"):  # where a tensor made without a device would land
        found = list(islice(search(exact_dynamics(MODEL, memory), bound=upper_bound(MODEL)), 5))
    assert len(found) == 5 and all(map(same, found, expected))


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA GPU")
def test_a_gpu_reaches_the_same_return(states):
    found = list(search(exact_dynamics(MODEL.to("cuda"))))
    assert [found[0].value, found[-1].value] == approx([states[0].value, states[-1].value])


def test_without_room_for_a_batch_tables_are_swept_alone(monkeypatch, states):
    monkeypatch.setattr(budget, "_BATCH_BYTES", 100)
    monkeypatch.setattr(budget, "_ELITE_BYTES", 100)
    sizes = budget.SearchBudget(DYNAMICS, 1)
    assert (sizes.batch, sizes.elite, sizes.cooling_periods) == (1, 1, 0)
    *_, last = islice(search(DYNAMICS), 30)
    assert last.elite.shape[2] == 1 and last.value > states[0].value


@pytest.mark.parametrize("sizes", [{"horizon": 1}, {"actions": 1}])
def test_a_problem_with_one_local_optimum_takes_one_round(sizes):
    assert len(list(search(exact_dynamics(small_model(**sizes))))) == 1


def test_a_model_without_rewards_keeps_its_first_table():
    model = replace(MODEL, rewards=0 * MODEL.rewards, terminal=None)
    *_, last = search(exact_dynamics(model), effort=0.3)
    assert last.returns == [0] and not last.table.any()


@needs_public_models
def test_tiger_with_five_memory_values():
    model, memory = public_model("tiger.95.pomdp", 15), Memory("learned", 5)
    *_, last = search(exact_dynamics(model, memory))
    assert 9.68 <= exact_return(Policy(last.table, model.interface(memory)), model) <= 9.7284248


@needs_public_models
@pytest.mark.parametrize("file", ["shuttle.95.pomdp", "mit.pomdp", "gympomdps-heavenhell_1.pomdp"])
def test_the_search_escapes_severe_local_optima(file):
    reference = public_references()[file]
    scale = reference["best_known"] - reference["uniform_random"]
    first, *_, last = search(exact_dynamics(public_model(file)), bound=reference["best_known"] - 0.01 * scale)
    assert reference["best_known"] - first.value > 0.1 * scale
    assert reference["best_known"] - last.value <= 0.01 * scale
