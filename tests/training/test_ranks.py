"""Two ranks under torchrun, on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path
from statistics import mean

import torch

from mempi_torch.policy_iteration.declared_bins.counts import Counts
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.policy_iteration.learners.state_informed import StateInformed
from mempi_torch.runtime.ranks import Ranks
from mempi_torch.simulation.open_loop import open_loop
from mempi_torch.training.checkpoint import load_checkpoint
from simulators.pendulum import Pendulum
from simulators.quadrotor import Quadrotor

ROOT = Path(__file__).parents[2]


def torchrun(folder, *words, **variables):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    return subprocess.run(
        [*launcher, *address, ROOT / "train.py", *words],
        cwd=folder,
        env=os.environ | {"GLOO_SOCKET_IFNAME": socket.if_indextoname(1)} | variables,
        capture_output=True,
        text=True,
        timeout=240,
    )


def stored(run):
    return load_checkpoint(run / "checkpoint.pt", torch.device("cpu"))["trainer"]["learner"]


class Alone(Ranks):
    """One rank of two, which never hears from the other."""

    def gather(self, data):
        return [data]

    def from_leader(self, data):
        return data


def test_two_ranks_add_their_counts_and_reach_the_target(tmp_path, gymnasium_returns):
    result = torchrun(tmp_path, "iterations=1", "episodes=2001")
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("fresh episodes") == 1
    (run,) = (tmp_path / "runs" / "pendulum").iterdir()

    ranks = [StateInformed(Problem(Pendulum()), Settings(episodes=2001), ranks=Alone(k, 2)) for k in range(2)]
    for learner in ranks:
        learner.step()
    assert [int(learner.counts.starts.counts.sum()) for learner in ranks] == [1001, 1000]
    assert not torch.equal(ranks[0].counts.starts.keys[:50], ranks[1].counts.starts.keys[:50])
    expected = Counts.total([learner.counts for learner in ranks]).to_data()
    torch.testing.assert_close(stored(run)["counts"], expected, rtol=1e-12, atol=0)

    assert torchrun(tmp_path, f"resume={run}", "iterations=3").returncode == 0
    assert stored(run)["iteration"] == 3
    assert mean(gymnasium_returns(run, "Pendulum-v1")) >= -150


def test_a_dead_rank_ends_the_job_with_a_usable_checkpoint(tmp_path, moody, mempi):
    result = torchrun(tmp_path, *moody, "iterations=5", "hydra.run.dir=run", MOOD="SIGKILL:5")
    assert result.returncode != 0
    assert stored(tmp_path / "run")["iteration"] == 2
    assert mempi("train", *moody, "resume=run").returncode == 0
    assert stored(tmp_path / "run")["iteration"] == 5


def test_two_ranks_learn_cells_from_their_pooled_steps(tmp_path):
    words = "env=quadrotor", "horizon=50", "algo.max_iterations=2", "cells=64", "scoring_episodes=40"
    result = torchrun(tmp_path, *words, "iterations=2", "hydra.run.dir=run")
    assert result.returncode == 0, result.stderr
    blind = 2 * open_loop(Problem(Quadrotor(), 50).rollouts, 0).steps  # each rank runs the baselines
    scored = stored(tmp_path / "run")["simulator_steps"] - 2 * 10 * 8192 - blind
    assert 0 < scored <= 2 * 20 * 50  # two forms of the teacher, before any doubt
    assert torchrun(tmp_path, "resume=run", "iterations=null").returncode == 0
    learner = stored(tmp_path / "run")
    assert learner["converged"] and learner["progress"]["table"] > 10  # random commands earn under 9
