"""A run on learned cells that release de9a32f stored, with drawn parameters and a delay."""

import json
import shutil
from pathlib import Path

import pytest
import torch
import yaml

from mempi_torch import Randomized, load_policy
from mempi_torch.learned_cells.learner import LearnedCells
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.policy_iteration.learners.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch, small_samples):
    shutil.copytree(Path(__file__).with_name("version_1"), tmp_path, dirs_exist_ok=True)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)


def stored_state():
    return torch.load("run/checkpoint.pt")["trainer"]["learner"]


def test_it_exports_the_same_table_and_then_resumes_to_one_that_is_no_worse(mempi):
    before = load_policy("run")
    assert mempi("train", "resume=run").returncode == 0
    after = load_policy("run")
    torch.testing.assert_close(
        (after.table, after.tree.to_data()), (before.table, before.tree.to_data()), atol=0, rtol=0
    )
    assert yaml.safe_load(Path("run/config.yaml").read_text())["smooth"] == 0
    first = json.loads(Path("run/summary.json").read_text())
    assert mempi("train", "resume=run", "iterations=null").returncode == 0
    last = json.loads(Path("run/summary.json").read_text())
    assert last["iterations"] > first["iterations"] and last["return"] >= first["return"]


@pytest.mark.parametrize("phase", ["search", "polish", "shape", "improve", "done"])
def test_every_phase_goes_on_with_the_same_critic(phase):
    from slider_env import Slider

    state = stored_state()
    state["progress"]["phase"] = phase
    problem = Problem(Randomized(Slider(), {"gain": [0.5, 2]}, delay=1))
    learner = LearnedCells(problem, Settings(episodes=16, cells=4, scoring_episodes=8))
    learner.restore(state)

    # By hand, from the stored numbers: four inputs, where today's critic also sees the gain and the command.
    inputs, guide = torch.rand(5, 6, generator=torch.Generator().manual_seed(0)), state["guide"]
    mean, spread = guide["scaling"]
    x = ((inputs[:, :4].T - mean) / spread).nan_to_num(0, 0, 0).clamp(-8, 8)
    parts = guide["critic"]["network"]["vectors"][0].split([64 * 4, 64, 64 * 64, 64, 64, 1])
    for depth in range(3):
        x = parts[2 * depth].view(-1, len(x)) @ x + parts[2 * depth + 1][:, None]
        x = x.relu() if depth < 2 else x * guide["critic"]["unit"][1] + guide["critic"]["unit"][0]
    torch.testing.assert_close(learner.teacher.critic(learner.teacher.standard(inputs)), x[0])
    assert any(tag.startswith("return/") for tag in learner.step())
