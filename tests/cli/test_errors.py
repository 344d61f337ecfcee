"""Bad input gets one line, a non-zero exit, and leaves nothing behind."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

from mempi_torch.runtime import capacity

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("epsilon=1.5", "epsilon must be from 0 to 1, not 1.5"),
        ("epsilon=nan", "epsilon must be from 0 to 1"),
        ("epsilon=high", "epsilon: Value 'high'"),
        ("episodes=0", "episodes must be at least 1, not 0"),
        ("iterations=-1", "iterations must be at least 1"),
        ("horizon=0", "horizon must be at least 1"),
        ("discount=2", "discount must be from 0 to 1"),
        ("epsilom=0.5", "unknown key 'epsilom'; did you mean epsilon?"),
        ("+speed=3", "unknown key speed"),
        ("algo.sweps=2", "unknown key 'algo.sweps'"),
        ("env=pendlum", "unknown env 'pendlum'; choose from: "),
        ("device=tpu", "device must be auto, cpu"),
        ("after_horizon=stop", "after_horizon must be one of"),
        ("algo=model_based", "needs an exact model"),
        ("env=tiger algo=model_based algo.schedule=[0,1]", "leaves out stage 2"),
        ("env=file", "env.path must be given"),
        ("env=file env.path=missing.pomdp", "missing.pomdp"),
        ("env.mass=0", "must be above 0"),
        ("env._target_=nowhere.Robot", "cannot import nowhere.Robot"),
        ("memory=window memory.size=4", "the table would have 87,800,400,000 cells"),
        ("env=random env.states=1000000", "a dense model of 1,000,000 states and 5 actions needs 40.0 TB"),
        ("batch=100000000000 episodes=100000000000", "lower batch"),
        ("resume=nowhere", "not a run folder"),
        ("epsilon", "write key=value"),
        ("--epsilon 0.2", "settings are written epsilon=VALUE"),
        ("env=mine", "or give --config-dir DIR, where DIR holds env/mine.yaml"),
        ("+env.env={slip:0}", "must start with the line `# @package _global_`"),
    ],
)
def test_a_bad_setting_is_named(refusal, tmp_path, words, cause):
    assert cause in refusal("train", *words.split())
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_missing_gpu_is_refused(refusal):
    assert (
        refusal("train", "device=cuda") == "error: device=cuda, but torch finds 0 CUDA GPUs; use device=cpu"
    )


def test_train_py_refuses_in_one_line(tmp_path):
    result = subprocess.run(
        [sys.executable, ROOT / "train.py", "epsilom=1"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (result.returncode, result.stdout) == (1, "")
    assert result.stderr.startswith("error: unknown key 'epsilom'") and result.stderr.count("\n") == 1


def test_a_sweep_that_cannot_fit_is_refused_with_its_size(refusal, monkeypatch):
    monkeypatch.setattr(capacity, "available_bytes", lambda device: 20_000_000)
    line = refusal("train", "episodes=100", "horizon=400")
    assert "MB, but 20.0 MB is free; lower horizon" in line


def test_own_yaml_that_hydra_would_ignore_is_refused(refusal, tmp_path):
    (tmp_path / "mine" / "env").mkdir(parents=True)
    (tmp_path / "mine" / "env" / "tiger.yaml").write_text("_target_: mine.Tiger\n")
    assert "rename the file" in refusal("train", "env=tiger", "--config-dir", "mine")


def test_broken_yaml_is_named(refusal, tmp_path):
    (tmp_path / "mine" / "env").mkdir(parents=True)
    (tmp_path / "mine" / "env" / "robot.yaml").write_text("_target_: [a\n")
    assert "robot.yaml" in refusal("train", "env=robot", "--config-dir", "mine")
