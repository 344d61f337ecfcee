"""The paper's instances, and its returns on them."""

import pytest
import torch
from pytest import approx

from mempi_torch.models.random import random_model, random_models
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.exact.evaluation import exact_return
from mempi_torch.policy_iteration.search.rounds import search
from mempi_torch.runtime.errors import MempiError


def algorithm_1(model):
    (result,) = search(exact_dynamics(model), effort=0)
    assert result.value == approx(exact_return(result.table, model), rel=1e-12)
    return result.value


def test_the_papers_table_of_returns():
    printed = [3.212473, 3.213962, 3.386837, 3.491980, 3.605979, 3.574854, 3.633753, 3.639178, 3.637808]
    models = random_models([(20, n, n, 5) for n in range(2, 11)])
    assert [algorithm_1(model) for model in models] == approx(printed, abs=1e-6)


@pytest.mark.parametrize(
    ("size", "first", "last"),
    [
        ((20, 2, 4, 6), 3.257512, 3.598463),
        ((40, 10, 20, 20), 10.358227, 12.139369),
        ((5, 5, 5, 10), 5.399411, 7.193756),
        ((200, 50, 50, 20), 10.488622, 11.587991),
        ((500, 100, 100, 50), 25.541091, 27.405686),
    ],
)
def test_the_papers_examples(size, first, last):
    model = random_model(*size)
    assert exact_return(torch.zeros(1, size[2]), model) == approx(first, abs=1e-6)
    assert algorithm_1(model) == approx(last, abs=1e-6)


def test_a_seed_names_a_model():
    first, again, other = (random_model(3, 2, 2, 2, seed).transitions for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)


@pytest.mark.parametrize(
    ("size", "message"), [((0, 2, 2, 2), "at least 1"), ((10**7, 2, 2, 2), "lower env.states")]
)
def test_impossible_sizes_are_refused(size, message):
    with pytest.raises(MempiError, match=message):
        random_model(*size)
