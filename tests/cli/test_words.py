"""Commands as people type them."""

import json
import sys
from pathlib import Path

import pytest
import torch

from mempi_torch import load_policy, random_model, train
from mempi_torch.runtime.interrupts import Interrupted
from mempi_torch.training.trainer import Trainer

MODEL = "states: 1\nactions: 2\nobservations: 1\nT: * identity\nO: * uniform\nR: 1 : * : * : * 1\n"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("memory=2", "choose from: filters, learned, none, window"),
        ("randomize=true", "choose from: "),
        ("env=[1]", "choose from: "),
        ("algo.patiense=3", "did you mean algo.patience?"),
        ("+algo.patiense=3", "did you mean algo.patience?"),
        ("patience=3", "did you mean algo.patience?"),
        ("+env.mas=3", "did you mean env.mass?"),
        ("-m env=maze,tiger env.slp=1", "did you mean env.slip?"),
        ("env=acrobot env.sensors.elbow_sine.edgs=[1]", "did you mean env.sensors.elbow_sine.edges?"),
        ("name=[left", """'name="[left"'"""),
        ("epsilon=${nowhere}", "nowhere"),
        ("env.g=nan", "env.g must be a finite number"),
    ],
)
def test_a_slip_gets_its_remedy(refusal, words, cause):
    assert cause in refusal("train", *words.split())


@pytest.mark.parametrize("path", ["prüf (2).pomdp", "a,b=1/m.pomdp", "[old] it's.pomdp"])
def test_a_path_is_taken_as_typed_and_from_where_it_was_typed(mempi, path):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(MODEL)
    words = ["env=file", f"env.path={path}", "horizon=3"]
    trained = mempi("train", *words, "algo=model_based", "hydra.job.chdir=true", "hydra.run.dir=007")
    assert "3 (exact)" in trained.stdout
    assert "return 3 (exact)" in mempi("evaluate", "007", *words).stdout
    assert "3 (exact)" in mempi("train", "resume=007", "hydra.job.chdir=true").stdout


@pytest.mark.parametrize("command", ["train", "check"])
def test_a_module_in_the_current_folder_is_found(mempi, monkeypatch, command):
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry not in ("", ".")])
    Path(f"beside_{command}.py").write_text("from simulators.tiger import tiger as build\n")
    words = ["env=tiger", f"env._target_=beside_{command}.build", "algo=model_based", "horizon=2"]
    assert mempi(command, *words).returncode == 0


def test_resuming_a_multirun_continues_what_is_unfinished(mempi, refusal, monkeypatch):
    words = ["-m", "env=random", "episodes=20", "algo.effort=0", "iterations=2", "seed=0,1,2"]
    step, calls = Trainer.step, []

    def stopping_once(trainer):
        calls.append(trainer.learner.settings.seed)
        if len(calls) == 4:
            raise Interrupted(2)
        return step(trainer)

    monkeypatch.setattr(Trainer, "step", stopping_once)
    assert mempi("train", *words, "hydra.sweep.dir=part").returncode == 130
    assert mempi("train", "resume=part").returncode == 0
    assert calls == [0, 0, 1, 1, 1, 2, 2]
    runs = sorted(path.parent for path in Path("part").glob("*/policy.json"))
    whole = train(random_model(5, 5, 5, 10), episodes=20, iterations=2, seed=1, options={"effort": 0})
    assert torch.equal(load_policy(runs[1]).table, whole.policy.table)

    assert "is a multirun, so epsilon=1 cannot be set" in refusal("train", "resume=part", "epsilon=1")
    mempi("train", "resume=part", "iterations=3")
    mempi("train", f"resume={runs[0]}", "iterations=4")
    assert [json.loads((run / "summary.json").read_text())["iterations"] for run in runs] == [4, 3, 3]
