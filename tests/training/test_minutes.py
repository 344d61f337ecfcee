"""The wall-clock budget, on a clock that the tests move themselves."""

import json
from itertools import count
from math import inf
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from mempi_torch import exact_return, load_policy, random_model, train
from mempi_torch.paper.baselines import exhaustive
from mempi_torch.policy_iteration.learners import contract
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.policy_iteration.learners.state_informed import StateInformed
from mempi_torch.runtime.ranks import Ranks
from mempi_torch.training import trainer
from mempi_torch.training.registry import LEARNERS

SMALL = {"episodes": 20, "scoring_episodes": 5}


def set_clock(monkeypatch, read):
    for module in (contract, trainer):
        monkeypatch.setattr(module, "time", SimpleNamespace(perf_counter=read))


@pytest.mark.filterwarnings("ignore:algo=milp found no table")
@pytest.mark.parametrize("algo", LEARNERS)
def test_every_algorithm_stops_and_gives_a_table(algo):
    model = random_model(4, 3, 3, 3)
    result = train(model, algo, minutes=1e-9, iterations=50, **SMALL)
    assert result.summary["iterations"] == 1
    assert result.summary["return"] == pytest.approx(exact_return(result.policy, model))


def test_the_budget_covers_the_whole_of_a_resumed_run(mempi, monkeypatch):
    now, iterate = [0.0], StateInformed.iterate

    def for_25_seconds(learner):
        now[0] += 25
        return iterate(learner)

    def progress(*words):
        assert mempi("train", *words).returncode == 0
        summary = json.loads(Path("run/summary.json").read_text())
        return summary["iterations"], summary["stopped_by_minutes"]

    set_clock(monkeypatch, lambda: now[0])
    monkeypatch.setattr(StateInformed, "iterate", for_25_seconds)
    words = ["env=random", "episodes=20", "algo.effort=0", "iterations=6", "cells=null"]
    assert progress(*words, "minutes=1", "hydra.run.dir=run") == (3, True)
    assert progress("resume=run") == (3, True)
    assert progress("resume=run", "minutes=2") == (5, True)
    assert progress("resume=run", "minutes=null") == (6, False)
    mempi("train", *words, "hydra.run.dir=whole")
    assert torch.equal(load_policy("run").table, load_policy("whole").table)


def test_exhaustive_search_stops_within_its_iteration(monkeypatch):
    model = random_model(3, 2, 2, 5)
    monkeypatch.setattr(exhaustive, "_CHUNK", 1)
    best = train(model, "exhaustive").summary
    ticks = count()
    set_clock(monkeypatch, lambda: next(ticks))
    hurried = train(model, "exhaustive", minutes=0.1).summary
    assert hurried["stopped_by_minutes"] and not best["stopped_by_minutes"]
    assert hurried["return"] < best["return"]


def test_a_rank_stops_when_another_has_run_out():
    class BesideALateRank(Ranks):
        def gather(self, data):
            return [data, True] if isinstance(data, bool) else [data]

    problem = Problem(random_model(2, 2, 2, 2))
    assert StateInformed(problem, Settings()).seconds_left == inf
    learner = StateInformed(problem, Settings(minutes=60, iterations=9, **SMALL), ranks=BesideALateRank(0, 2))
    learner.step()
    assert learner.finished and 3000 < learner.seconds_left < 3600
