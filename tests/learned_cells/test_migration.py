"""Runs on learned cells that earlier releases stored, with drawn parameters and a delay.

version_1 is from de9a32f. version_2 is from 05275b6, and has filters and a `switch_cost` too.
"""

import json
import shutil
from pathlib import Path

import pytest
import torch
import yaml

from mempi_torch import Memory, Randomized, load_policy
from mempi_torch.learned_cells.learner import LearnedCells
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.policy_iteration.learners.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch, small_samples):
    shutil.copytree(Path(__file__).with_name("stored"), tmp_path, dirs_exist_ok=True)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)


def stored_state(version):
    return torch.load(f"{version}/checkpoint.pt")["trainer"]["learner"]


@pytest.mark.parametrize("version", ["version_1", "version_2"])
def test_it_exports_the_same_table_and_then_resumes_to_one_that_is_no_worse(mempi, version):
    Path(version).rename("run")
    before = load_policy("run")
    assert mempi("train", "resume=run").returncode == 0
    after = load_policy("run")
    torch.testing.assert_close(
        (after.table, after.tree.to_data()), (before.table, before.tree.to_data()), atol=0, rtol=0
    )
    assert yaml.safe_load(Path("run/config.yaml").read_text())["smooth"] == 0.01 * (version != "version_1")
    first = json.loads(Path("run/summary.json").read_text())
    assert mempi("train", "resume=run", "iterations=null").returncode == 0
    last = json.loads(Path("run/summary.json").read_text())
    assert (
        last["iterations"] > first["iterations"] and last["return"] >= first["return"] - first["return_ci95"]
    )


@pytest.mark.parametrize("phase", ["search", "polish", "shape", "improve", "done"])
def test_every_phase_goes_on_with_the_same_critic(phase):
    from slider_env import Slider

    state = stored_state("version_1")
    state["progress"]["phase"] = phase
    problem = Problem(Randomized(Slider(), {"gain": [0.5, 2]}, delay=1))
    learner = LearnedCells(problem, Settings(episodes=16, cells=4, scoring_episodes=8))
    learner.restore(state)

    # Version 1 had four inputs, where today's critic also sees the gain and the command.
    inputs = torch.rand(5, 6, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(
        learner.teacher.critic(learner.teacher.standard(inputs)), by_hand(state["guide"], inputs[:, :4])
    )
    assert any(tag.startswith("return/") for tag in learner.step())


def by_hand(teacher, inputs):
    """A critic's values, from the stored numbers."""
    (mean, spread), critic = teacher["scaling"], teacher["critic"]
    x = ((inputs.T - mean) / spread).nan_to_num(0, 0, 0).clamp(-8, 8)
    if "whitening" in teacher:
        matrix = teacher["whitening"][1]
        x[: len(matrix)] = (matrix @ x[: len(matrix)]).clamp(-8, 8)
    parts = critic["network"]["vectors"][0].split([64 * len(x), 64, 64 * 64, 64, 64, 1])
    for depth in range(3):
        x = parts[2 * depth].view(-1, len(x)) @ x + parts[2 * depth + 1][:, None]
        x = x.relu() if depth < 2 else x * critic["unit"][1] + critic["unit"][0]
    return x[0]


@pytest.mark.parametrize(
    "phase", ["search", "anneal", "distil", "forget", "improve", "done", "second teacher", "longer episodes"]
)
def test_every_phase_of_version_2_goes_on_with_the_same_critic_and_table(phase):
    from slider_env import Slider

    state = stored_state("version_2")
    best = state["tables"]["best"]
    if phase == "second teacher":
        phase, state["tables"] = "search", {"first": best}
    if phase == "longer episodes":
        phase, state["stretch"] = "anneal", 10
    state["progress"]["phase"] = phase
    problem = Problem(Randomized(Slider(), {"gain": [0.5, 2]}, delay=1), memory=Memory("filters"))
    learner = LearnedCells(problem, Settings(episodes=16, cells=4, scoring_episodes=8, switch_cost=0.01))
    learner.restore(state)
    torch.testing.assert_close(list(learner.tables["best"]), best)

    # After the 7 features came the index of the last command, which is now taken to be at its mean.
    inputs, mean = (
        torch.rand(5, 12, generator=torch.Generator().manual_seed(0)),
        state["teacher"]["scaling"][0],
    )
    former = torch.cat([inputs[:, :7], mean[7].expand(5, 1), inputs[:, 7:]], 1)
    torch.testing.assert_close(
        learner.teacher.critic(learner.teacher.standard(inputs)), by_hand(state["teacher"], former)
    )
    assert any(tag.startswith("return/") for tag in learner.step())
