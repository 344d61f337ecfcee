import pytest
import torch

from mempi_torch import random_model
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.runtime.threads import threads_for
from simulators.pendulum import Pendulum


@pytest.mark.parametrize(
    ("large", "chosen", "expected"), [(False, False, 1), (True, False, 2), (False, True, 2)]
)
def test_small_work_gets_one_thread_unless_the_user_chose(monkeypatch, request, large, chosen, expected):
    request.addfinalizer(lambda: torch.set_num_threads(1))
    torch.set_num_threads(2)
    if not chosen:
        monkeypatch.delenv("OMP_NUM_THREADS")
    with threads_for(large):
        assert torch.get_num_threads() == expected
    assert torch.get_num_threads() == 2


def test_big_batches_and_big_dense_models_are_large():
    assert not Problem(Pendulum()).is_large(2000)
    assert Problem(Pendulum()).is_large(20_000)
    assert not Problem(Pendulum(), batch=100).is_large(20_000)
    assert not Problem(random_model(40, 10, 2, 2)).is_large(10)
    assert Problem(random_model(200, 50, 2, 2)).is_large(10)
