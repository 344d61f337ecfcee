import errno
import json
import multiprocessing
import os
import random
import shutil
import sys
import time
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from mempi_torch import load_policy
from mempi_torch.cli.main import main
from mempi_torch.training.checkpoint import load_checkpoint


def curve(run, tag="return/greedy"):
    return [(event.step, event.value) for event in EventAccumulator(str(run)).Reload().Scalars(tag)]


def summary(run):
    return json.loads(Path(run, "summary.json").read_text())


def iterations_saved(run):
    path = Path(run, "checkpoint.pt")
    return len(load_checkpoint(path, torch.device("cpu"))["trainer"]["history"]) if path.exists() else 0


def assert_same_run(run, other):
    assert torch.equal(load_policy(run).table, load_policy(other).table)
    assert curve(run) == curve(other)
    untimed = {"train_seconds": 0, "load_seconds": 0}
    assert summary(run) | untimed == summary(other) | untimed


@pytest.mark.parametrize(
    "words",
    [
        "env=random episodes=100 save_rollouts=true algo.effort=0",
        "env=cartpole episodes=50 horizon=40 stationary=true",
        "env=tiger algo=model_based memory=learned memory.size=4",
        "env=tiger algo=model_based memory=learned stationary=true",
        "env=random algo=observation_only episodes=100",
    ],
)
@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_resumed_run_equals_an_uninterrupted_one(mempi, tmp_path, words, elsewhere):
    mempi("train", *words.split(), "iterations=4", "hydra.run.dir=whole")
    mempi("train", *words.split(), "iterations=2", "hydra.run.dir=part")
    run = "copy" if elsewhere else "part"
    mempi("train", "resume=part", "iterations=4", *["hydra.run.dir=copy"] * elsewhere)
    assert_same_run(run, "whole")
    assert summary("part")["iterations"] == (2 if elsewhere else 4)
    if "save_rollouts" in words:
        assert (tmp_path / run / "rollouts.csv").read_bytes() == (
            tmp_path / "whole" / "rollouts.csv"
        ).read_bytes()


@pytest.mark.skipif(sys.platform != "linux", reason="forks, to spare each start the imports")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_ten_sigkills_at_random_moments_change_nothing(mempi, moody, monkeypatch):
    mempi("train", *moody, "iterations=40", "hydra.run.dir=whole")
    monkeypatch.setenv("MOOD", "slow:0.001")
    moments = random.Random(0)
    for kill in range(10):
        words = ["resume=killed"] if kill else ["iterations=40", "hydra.run.dir=killed"]
        monkeypatch.setattr(sys, "argv", ["mempi", "train", *moody, *words])
        saved, process = iterations_saved("killed"), multiprocessing.get_context("fork").Process(target=main)
        process.start()
        while iterations_saved("killed") == saved and process.is_alive():
            time.sleep(0.01)
        time.sleep(moments.uniform(0, 0.1))
        process.kill()
        process.join()
        assert process.exitcode == -9
    monkeypatch.delenv("MOOD")
    mempi("train", *moody, "resume=killed")
    assert_same_run("killed", "whole")


@pytest.mark.parametrize(
    ("mood", "code", "message"),
    [
        ("SIGINT", 130, "go on with resume=run"),
        ("SIGTERM", 143, "go on with resume=run"),
        ("nan", 1, "gave NaN for the reward at step 5; the last good checkpoint is in"),
        ("raise", 1, "Moody.step raised OverflowError: the motor melted (moody.py:"),
    ],
)
def test_a_stopped_run_exports_its_best_and_resumes(mempi, moody, monkeypatch, mood, code, message):
    mempi("train", *moody, "iterations=2", "hydra.run.dir=two")
    mempi("train", *moody, "iterations=4", "hydra.run.dir=whole")
    monkeypatch.setenv(
        "MOOD", f"{mood}:6"
    )  # while the third iterate is scored, when half its state has changed
    stopped = mempi("train", *moody, "iterations=4", "hydra.run.dir=run")
    assert stopped.returncode == code
    assert message in stopped.stdout + stopped.stderr
    assert torch.equal(load_policy("run").table, load_policy("two").table)
    assert Path("run/export/policy.h").exists()
    monkeypatch.delenv("MOOD")
    mempi("train", *moody, "resume=run")
    assert_same_run("run", "whole")


def test_a_run_stopped_in_its_first_iteration_can_start_again(mempi, moody, monkeypatch):
    monkeypatch.setenv("MOOD", "SIGINT:1")
    assert mempi("train", *moody, "iterations=1", "hydra.run.dir=run").returncode == 130
    monkeypatch.delenv("MOOD")
    assert mempi("train", *moody, "resume=run").returncode == 0


def test_a_full_disk_leaves_the_last_checkpoint(mempi, refusal, moody, monkeypatch):
    mempi("train", *moody, "iterations=2", "hydra.run.dir=run")
    before, fsync, calls = Path("run/checkpoint.pt").read_bytes(), os.fsync, []

    def full(descriptor):
        calls.append(fsync(descriptor))
        if len(calls) > 1:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert "checkpoint.pt: cannot write: No space left on device" in refusal(
        "train", *moody, "resume=run", "iterations=4"
    )
    assert Path("run/checkpoint.pt").read_bytes() == before
    assert not list(Path("run").glob(".*partial"))


class Bomb:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:2000]), "damaged"),
        (flip, "damaged"),
        (lambda path: torch.save({"format_version": 1, "config": Bomb()}, path), "damaged"),
        (lambda path: torch.save({"format_version": 1}, path), "damaged"),
        (lambda path: torch.save({"format_version": 99}, path), "format 99 is newer"),
    ],
)
def test_a_bad_checkpoint_is_named(mempi, refusal, moody, spoil, message):
    mempi("train", *moody, "iterations=1", "hydra.run.dir=run")
    spoil(Path("run/checkpoint.pt"))
    assert message in refusal("train", *moody, "resume=run")
    assert not Path("unpickled").exists()


def test_a_config_or_file_that_changed_is_refused(mempi, refusal):
    model = "states: 1\nactions: 2\nobservations: 1\nT: * identity\nO: * uniform\nR: 1 : * : * : * {}\n"
    Path("m.pomdp").write_text(model.format(1))
    mempi("train", "env=file", "env.path=m.pomdp", "iterations=1", "hydra.run.dir=run")
    assert "that run has epsilon=0.5, not 0.2" in refusal("train", "resume=run", "epsilon=0.2")
    assert "that run has env._target_" in refusal("train", "resume=run", "env=tiger")
    with FileLock("run/.lock"):
        assert "still going" in refusal("train", "resume=run")
    Path("m.pomdp").write_text(model.format(2))
    assert "its data changed" in refusal("train", "resume=run")


@pytest.mark.parametrize("name", ["state_informed", "model_based"])
def test_a_stored_version_1_run_still_resumes(mempi, name):
    shutil.copytree(Path(__file__).parent / "version_1" / name, "run")
    assert iterations_saved("run") == 2
    assert mempi("train", "resume=run", "iterations=3").returncode == 0
    assert [step for step, _ in curve("run")] == [1, 2, 3]
