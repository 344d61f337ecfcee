"""Recomputing from checkpoints changes no number, and bounds what a sweep holds."""

import gc
import weakref
from itertools import islice

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mempi_torch import Memory, train
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.schedules import schedule_period
from mempi_torch.policy_iteration.search.rounds import search
from mempi_torch.policy_iteration.speedups.checkpointing import CheckpointedSequence
from mempi_torch.policy_iteration.sweep import Sweep
from tests.models.cases import random_tables, repeatable, small_model, small_models
from tests.policy_iteration.strategies import schedules

LIMIT = "mempi_torch.policy_iteration.policy_evaluation.MOST_HELD_BYTES"


def both_ways(compute):
    kept = compute()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(LIMIT, 0)
        return kept, compute()


@given(st.integers(1, 9), st.lists(st.tuples(st.booleans(), st.integers(0, 19)), max_size=30))
def test_a_sequence_follows_changes_to_its_steps(stride, script):
    terms, trail = [1] * 20, CheckpointedSequence(0, stride)
    for changes, index in script:
        if changes:
            terms[index] += 1
            trail.forget_after(index)
        else:
            assert trail.at(index, lambda k, x: 100 * x + terms[k]) == int(
                "0" + "".join(f"{term:02}" for term in terms[:index])
            )


def test_reading_a_sequence_in_reverse_computes_each_at_most_twice():
    computed, trail = [], CheckpointedSequence(0, 10)
    for index in reversed(range(100)):
        assert trail.at(index, lambda k, x: computed.append(k) or x + 1) == index
    assert max(map(computed.count, computed)) == 2 and trail.steps == 99


@repeatable
@given(st.data(), small_models((1, 11)), st.sampled_from([Memory(), Memory("learned", 2)]), st.integers(1, 2))
def test_every_schedule_gives_the_same_tables_and_returns(data, model, memory, batch):
    period = schedule_period(data.draw(schedules(model.horizon)), model.horizon)
    dynamics = exact_dynamics(model, memory)

    def swept():
        sweep = Sweep(dynamics, random_tables(dynamics, batch))
        sweep.run(period, 3)
        return sweep.tables.tolist(), sweep.returns().tolist(), sweep.mass_updates, sweep.value_updates

    kept, recomputed = both_ways(swept)
    assert kept == recomputed


def test_a_search_runs_the_same_rounds():
    dynamics = exact_dynamics(small_model("sparse_after_action", 5, 12, 3, 3, horizon=10))
    kept, recomputed = both_ways(
        lambda: [(state.elite.tolist(), state.returns, state.work) for state in islice(search(dynamics), 7)]
    )
    assert len(kept) == 7 and kept == recomputed


@pytest.mark.parametrize("stationary", [False, True])
def test_learning_from_samples_gives_the_same_table(stationary):
    model, settings = small_model("sparse", 1, 9, 3, 3, horizon=10), {"iterations": 2, "episodes": 50}
    kept, recomputed = both_ways(
        lambda: train(model, options={"effort": 0}, stationary=stationary, **settings).policy.table
    )
    assert torch.equal(kept, recomputed)


def live_bytes(least):
    """Of the distinct storages with at least so many bytes."""
    storages = (
        x.untyped_storage() for x in gc.get_objects() if type(x) is torch.Tensor and x.layout == torch.strided
    )
    return sum({x.data_ptr(): x.nbytes() for x in storages if x.nbytes() >= least}.values())


def test_a_long_sweep_holds_few_stages_and_frees_them_at_once(monkeypatch):
    monkeypatch.setattr(LIMIT, 0)
    model, vector = small_model("sparse", states=200, actions=4, horizon=400), 8 * 200
    gc.collect()
    before = live_bytes(vector)
    dynamics = exact_dynamics(model)
    sweep = Sweep(dynamics, list(map(torch.clone, random_tables(dynamics, 1))))
    sweep.run(range(400), 1)
    sweep.returns()
    held = live_bytes(vector) - before
    assert 40 * vector < held < dynamics.bytes_held(1) + 20 * vector < dynamics.bytes_per_table / 10
    alive = weakref.ref(sweep)
    del sweep
    assert alive() is None
