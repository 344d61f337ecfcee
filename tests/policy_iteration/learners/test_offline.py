import json
import random
from itertools import product

import pytest
import torch

from mempi_torch import Memory, exact_return, load_policy, random_model, read_log, train


def write(path, rows):
    path.write_text("episode,step,state,observation,action,reward,terminated\n" + "\n".join(rows) + "\n")
    return path


def test_a_runs_rollouts_train_the_same_policy_offline(mempi, tmp_path):
    mempi(
        "train",
        "env=random",
        "iterations=1",
        "episodes=20000",
        "env.states=3",
        "horizon=3",
        "save_rollouts=true",
        "hydra.run.dir=on",
    )
    result = mempi(
        "train", "env=log", "env.path=on/rollouts.csv", "env.time_invariant=false", "hydra.run.dir=off"
    )
    assert "an estimate" in result.stdout
    summary = json.loads((tmp_path / "off" / "summary.json").read_text())
    assert (summary["return_kind"], summary["simulator_steps"], summary["coverage"]) == ("estimate", 0, 1)
    model = random_model(3, 5, 5, 3)
    model = type(model)(**vars(model) | {"terminal": None})  # a log has no terminal value
    value = exact_return(load_policy(tmp_path / "off").table, model)
    assert value == pytest.approx(train(model, "model_based").summary["return"], abs=0.01)
    assert summary["return"] == pytest.approx(value, abs=0.02)


def test_what_the_log_leaves_out_is_named(mempi, tmp_path):
    write(tmp_path / "log.csv", ["1,0,hall,dark,wait,-1,0", "1,1,yard,light,go,5,1", "2,0,hall,dark,go,-3,1"])
    result = mempi("train", "env=log", "env.path=log.csv", "hydra.run.dir=run")
    assert "1 of 4 state-action pairs; wait in yard" in result.stdout
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["return"] == 4


@pytest.mark.parametrize(
    ("memory", "value"), [(Memory(), 0), (Memory("window", 2), 1), (Memory("learned", 2), 1)]
)
def test_memory_is_learned_from_a_log(tmp_path, memory, value):
    rows = [
        row
        for k, (cue, guess) in enumerate([(0, 0), (0, 1), (1, 0), (1, 1)])
        for row in (f"{k},0,{cue},{cue},0,0,0", f"{k},1,{2 + cue},2,{guess},{1 if cue == guess else -1},1")
    ]
    result = train(read_log(write(tmp_path / "log.csv", rows)), memory=memory)
    assert result.summary["return"] == pytest.approx(value)


def test_an_action_that_was_never_logged_is_not_chosen(tmp_path):
    rows = ["1,0,0,0,0,-5,1", "2,0,0,0,1,-4,1", "3,0,1,1,2,-9,1"]
    assert torch.equal(
        train(read_log(write(tmp_path / "log.csv", rows))).policy.table, torch.tensor([[1, 2]])
    )


@pytest.mark.parametrize("seed", range(8))
def test_a_short_log_gives_the_best_table_by_its_own_estimates(tmp_path, seed):
    """A battery that work drains, behind a noisy gauge. Some cells (s, o) have only a few rows."""
    draw, rows = random.Random(seed), ["episode,step,state,observation,action,reward"]
    for episode in range(40):
        charged = True
        for step in range(5):
            seen, work = charged != (draw.random() < 0.1), draw.random() < 0.5
            rows.append(f"{episode},{step},{charged:d},{seen:d},{work:d},{work * (1 if charged else -5)}")
            charged = not work or (charged and draw.random() < 0.6)
    (tmp_path / "log.csv").write_text("\n".join(rows) + "\n")
    result = train(read_log(tmp_path / "log.csv"), device="cpu")
    every_table = torch.tensor(list(product([0, 1], repeat=10))).T.reshape(5, 2, -1)
    assert result.summary["return"] == pytest.approx(
        float(result._estimates.dynamics.returns(every_table).max())
    )
