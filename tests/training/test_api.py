"""The Python API gives what the command line gives."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from mempi_torch import MempiError, Randomized, evaluate, load_policy, random_model, save_policy, train
from simulators.cartpole import CartPole
from simulators.pendulum import Pendulum

SMALL = {"episodes": 40, "iterations": 1, "scoring_episodes": 5, "evaluation_episodes": 20}


def test_both_routes_give_one_table_and_summary_from_any_kind_of_number(mempi):
    mempi("train", *(f"{k}={v}" for k, v in SMALL.items()), "seed=3", "horizon=20", "hydra.run.dir=run")
    stored = json.loads(Path("run/summary.json").read_text())
    for seed, horizon in ((3, 20), (np.int64(3), np.uint8(20)), (torch.tensor(3), 20.0)):
        result = train(Pendulum(), seed=seed, horizon=horizon, epsilon=np.float32(0.5), **SMALL)
        assert torch.equal(result.policy.table, load_policy("run").table)
        assert result.summary | {"train_seconds": stored["train_seconds"]} == {
            k: stored[k] for k in result.summary
        }
        save_policy(result.policy, "policy.json")
    assert evaluate(result.policy, Pendulum(), seed=np.int32(1)) == evaluate(
        result.policy, Pendulum(), seed=1
    )


def test_evaluate_takes_the_horizon_and_discount_of_training(mempi):
    policy = train(Pendulum(), horizon=10, discount=0.9, **SMALL).policy
    save_policy(policy, "policy.json")
    trained = evaluate(policy, Pendulum(), horizon=10, discount=0.9)
    assert evaluate(policy, Pendulum()) == trained != evaluate(policy, Pendulum(), horizon=20)
    assert evaluate(policy, Randomized(Pendulum())) == trained
    assert f"return {trained.mean:.5g} " in mempi("evaluate", "policy.json", "env=pendulum").stdout


def test_a_source_built_with_another_horizon_keeps_it():
    policy, longer = train(random_model(3, 2, 2, 2), **SMALL).policy, random_model(3, 2, 2, 5)
    assert evaluate(policy, longer) == evaluate(policy, longer, horizon=5)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"memory": 2}, "memory must be a Memory"),
        ({"options": [1]}, "options must be a dict"),
        ({"options": {"patiense": 3}}, "did you mean algo.patience?"),
        ({"algo": ["milp"]}, "algo must be one of"),
    ],
)
def test_a_wrong_argument_is_named(settings, cause):
    with pytest.raises(MempiError, match=cause):
        train(Pendulum(), **settings)


def test_a_stationary_table_that_lasts_trains_without_pooling():
    settings = {"horizon": 30, "episodes": 300, "iterations": 4, "scoring_episodes": 20}
    assert train(CartPole(), stationary=True, options={"pool": False}, **settings).summary["return"] > 29
