"""A long run shows its progress, and stops with a checkpoint and advice."""

import signal
import threading
from pathlib import Path

import pytest

from mempi_torch.learned_cells.learner import LearnedCells
from mempi_torch.learned_cells.teacher.ppo import Teacher
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.training import progress
from mempi_torch.training.trainer import Trainer
from simulators.quadrotor import Quadrotor

SMALL = "learner.points=64", "learner.updates=1", "learner.samples=64", "learner.fewest_grown=2", "cells=4"
RUN = "env=quadrotor", "horizon=3", "episodes=8", "scoring_episodes=2", "evaluation_episodes=2", *SMALL


def test_the_time_left_follows_from_the_part_that_is_done():
    trainer = Trainer(Problem(Quadrotor()), "state_informed", Settings(iterations=3))
    assert progress.status(trainer, 5).endswith("00:05 gone, time left not known yet")
    trainer.learner.teaching.share_done = 0.25
    assert progress.status(trainer, 10) == "iteration 1 of 3 (search), 00:10 gone, about 01:50 left"
    trainer.learner.teaching.share_done, trainer.learner.iteration = 0, 1
    trainer.history = [{"seconds": 40, "return/guide": 7}]
    assert progress.status(trainer, 50).endswith("about 01:10 left, return/guide 7")


def test_progress_is_shown_in_the_middle_of_an_iteration_and_ctrl_c_leaves_a_checkpoint(mempi, monkeypatch):
    asked, status = threading.Event(), progress.status
    monkeypatch.setattr(progress, "SECONDS_PER_LINE", 0.01)
    monkeypatch.setattr(progress, "status", lambda *given: (status(*given), asked.set())[0])

    def stuck(*_):
        assert asked.wait(60)
        signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(Teacher, "learn", stuck)
        stopped = mempi("train", *RUN, "iterations=1", "hydra.run.dir=run")
    assert stopped.returncode == 130 and "quadrotor on cpu: iteration 1 of 1 (search)" in stopped.stderr
    assert "interrupted; go on with resume=" in stopped.stderr and Path("run/checkpoint.pt").exists()
    assert mempi("train", "resume=run").returncode == 0


def test_ctrl_c_does_not_wait_for_a_table_that_takes_long_to_make(mempi, monkeypatch):
    iterate = LearnedCells.iterate

    def endless(_):
        for _ in range(6000):
            threading.Event().wait(0.01)

    with monkeypatch.context() as patch:
        patch.setattr("mempi_torch.training.run._SECONDS_TO_STOP", 0.01)
        patch.setattr(LearnedCells, "deployed", endless)
        patch.setattr(
            LearnedCells,
            "iterate",
            lambda one: signal.raise_signal(signal.SIGINT) if one.iteration else iterate(one),
        )
        stopped = mempi("train", *RUN, "hydra.run.dir=run")
    assert stopped.returncode == 130 and "add iterations=1 for only the table" in stopped.stderr
    assert mempi("train", "resume=run", "iterations=1").returncode == 0 and Path("run/policy.json").exists()


def test_running_out_of_memory_names_the_learners_own_settings(refusal, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(Teacher, "learn", exhausted)
    assert "learner.points=64 learner.samples=64 learner.branches=3072" in refusal("train", *RUN)


@pytest.mark.parametrize("share", [0.2, 0.5, 0.9])
def test_a_config_that_was_cut_short_is_named_as_the_cause(mempi, refusal, share):
    mempi("train", "env=tiger", "algo=model_based", "iterations=1", "hydra.run.dir=run")
    path = Path("run/config.yaml")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert "config.yaml: cut short or damaged" in refusal("train", "resume=run")
