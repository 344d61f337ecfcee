"""Runs and policies that version 0.1.0 stored. Each expected return is the one that it printed."""

import json
import shutil
from pathlib import Path

import pytest
import torch

from mempi_torch import Randomized, evaluate, load_policy
from mempi_torch.envs.gym.simulator import GymSimulator

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
HOIST = ("env=gym", "env.id=hoist_env:Hoist-v0")


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).with_name("version_1"), tmp_path, dirs_exist_ok=True)
    monkeypatch.syspath_prepend(tmp_path)


def summary(run):
    return json.loads(Path(run, "summary.json").read_text())


def test_a_policy_with_numbered_names_is_evaluated_as_it_was(mempi):
    assert "return -0.968 +- 0.302" in mempi("evaluate", "hoist/policy.json", *HOIST, "episodes=20").stdout


@pytest.mark.parametrize("again", [(), HOIST])
def test_a_grid_of_seven_readings_resumes_as_it_did(mempi, again):
    for iterations in (2, 3):  # the second time from the config that the first one stored
        assert mempi("train", "resume=hoist", *again, f"iterations={iterations}").returncode == 0
    assert summary("hoist")["iterations"] == 3 and summary("hoist")["table_shape"] == [3, 128]
    assert [port.name for port in load_policy("hoist").interface.actuators] == ["action_0", "action_1"]
    assert "return -0.968 +- 0.302" in mempi("evaluate", "hoist/policy.json", *HOIST, "episodes=20").stdout


def test_a_resumed_run_samples_what_it_did(mempi):
    mempi("train", "resume=hoist", "iterations=3")
    assert summary("hoist")["return"] == pytest.approx(-1.492076, abs=1e-6)


def test_a_log_keeps_a_case_for_each_number(mempi):
    assert mempi("train", "resume=log", "env=log", "env.path=log.csv", "iterations=2").returncode == 0
    assert summary("log")["table_shape"] == [2, 35] and summary("log")["return"] == pytest.approx(2)


def test_python_takes_the_numbered_names_too(tmp_path):
    simulator, policy = GymSimulator("hoist_env:Hoist-v0"), load_policy(tmp_path / "hoist")
    assert evaluate(policy, simulator, episodes=20).unseen_share == 0
    step = Randomized(simulator, noise={"observation_0": 9}).reset(4, torch.Generator())
    assert (step.readings != step.state).any(0).tolist() == [True] + [False] * 6


def test_former_names_follow_the_flattened_order():
    cables = {f"observation_{k + 1}": f"cables_{k}" for k in range(6)}
    others = {"observation_0": "height", "action_0": "winch", "action_1": "lamp"}
    assert GymSimulator("hoist_env:Hoist-v0").former_names == cables | others
