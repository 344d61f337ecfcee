from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mempi_torch import Actuator, Memory, Sensor
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy_iteration.declared_bins.neighbours import full_table
from mempi_torch.policy_iteration.declared_bins.tally import merged, tally, tally_pairs

samples = st.lists(st.tuples(st.integers(0, 5), st.integers(0, 3)), max_size=30)


def columns(rows, scale=1):
    return (torch.tensor(rows, dtype=torch.int64).view(-1, 2) * scale).unbind(1)


@settings(max_examples=40)
@given(samples, samples, st.sampled_from([1, 2**20, 2**59]))
def test_pairs_are_counted_and_merged_even_where_they_overflow_one_integer(first, second, scale):
    ranges = (6 * scale, 4 * scale)
    parts = [
        tally_pairs(keys, ranges[0], targets, ranges[1])
        for keys, targets in (columns(first, scale), columns(second, scale))
    ]
    total = merged(parts, *ranges)
    found = zip((total.keys // scale).tolist(), (total.targets // scale).tolist(), strict=True)
    assert list(zip(found, total.counts.tolist(), strict=True)) == sorted(Counter(first + second).items())


@settings(max_examples=40)
@given(samples, st.sampled_from([6, 10**12]))
def test_means_are_found_by_key(rows, key_range):
    keys, values = columns(rows)
    means, seen = tally(keys, key_range, values.double()).find(torch.arange(6))
    for key in range(6):
        own = [value for other, value in rows if other == key]
        assert (float(means[key]), bool(seen[key])) == (pytest.approx(sum(own) / max(len(own), 1)), bool(own))


def test_counts_go_past_what_float32_can_hold():
    big = tally(torch.tensor([3]), 4, counts=torch.tensor([2**24]))
    assert merged([big, tally(torch.tensor([3]), 4)], 4).counts.tolist() == [2**24 + 1]


@pytest.mark.parametrize(
    ("sensor", "memory", "expected"),
    [
        (Sensor.uniform("x", 0, 1, 7), Memory(), [0, 0, 1, 1, 1, 1, 1]),
        (Sensor.uniform("x", 0, 1, 7, wrap=True), Memory(), [0, 0, 1, 1, 1, 1, 0]),
        (Sensor.discrete("x", 7), Memory(), [0, 2, 2, 1, 2, 2, 2]),
        (Sensor.discrete("x", 2), Memory("window", 2), [0, 0, 0, 1, 1, 1]),
    ],
)
def test_unseen_columns_copy_a_neighbour_or_are_safe(sensor, memory, expected):
    interface = Interface([sensor], [Actuator("u", [-2, -1, 0])], memory)
    assert full_table(torch.tensor([[0, 1]]), torch.tensor([0, 3]), interface).tolist() == [expected]


@pytest.mark.parametrize("distinct", [1, 50_000, 10**9])
def test_many_keys_are_counted_exactly(distinct):
    keys = torch.randint(distinct, (300_000,), generator=torch.Generator().manual_seed(0)) * 1_000_003
    counted = tally(keys, 2**62)
    np.testing.assert_array_equal(torch.stack(counted[:2]), np.unique(keys.numpy(), return_counts=True))
