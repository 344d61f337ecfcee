import csv
import json
import re
import runpy
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from mempi_torch import load_policy

SMALL = ("episodes=200", "iterations=2", "env.state_resolution=24")


def test_a_run_writes_its_files_and_curves(mempi, tmp_path):
    result = mempi("train", *SMALL)
    (run,) = (tmp_path / "runs" / "pendulum").iterdir()
    assert run.name in result.stdout
    for name in ("checkpoint.pt", "config.yaml", "report.html", "export/policy.py", "export/policy.h"):
        assert (run / name).stat().st_size > 100
    summary = json.loads((run / "summary.json").read_text())
    assert summary["simulator_steps"] == 2 * (200 + 500) * 200
    assert summary["train_seconds"] > 0
    assert load_policy(run).training["episodes"] == 200

    events = EventAccumulator(str(run)).Reload()
    for tag in (
        "return/greedy",
        "return/behaviour",
        "return/estimated",
        "policy/changed_cells",
        "coverage/state_actions",
        "samples/effective",
        "speed/steps_per_second",
    ):
        assert [event.step for event in events.Scalars(tag)] == [1, 2]
    assert events.Scalars("final/return")[0].value == pytest.approx(summary["return"])
    assert events.Images("policy/table")[-1].step == 2
    assert b"epsilon" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]


def test_a_new_run_leaves_an_old_one_alone(mempi, refusal, tmp_path):
    mempi("train", "env=tiger", "iterations=1", "episodes=10", "algo.effort=0", "hydra.run.dir=run")
    before = {path: path.read_bytes() for path in (tmp_path / "run").rglob("*") if path.is_file()}
    assert "already holds a run" in refusal("train", "env=random", "hydra.run.dir=run")
    assert before == {path: path.read_bytes() for path in (tmp_path / "run").rglob("*") if path.is_file()}


def test_evaluate_is_exact_on_a_model_and_takes_the_trained_horizon(mempi):
    mempi("train", "env=tiger", "algo=model_based", "horizon=2", "hydra.run.dir=run")
    assert "return -1.95 (exact)" in mempi("evaluate", "run", "env=tiger").stdout
    assert "return -2.8525 (exact)" in mempi("evaluate", "run/policy.json", "env=tiger", "horizon=3").stdout
    assert "listen" in mempi("show", "run").stdout
    assert re.fullmatch(
        r"out/t.csv: [\d,]+ bytes\n",
        mempi("export", "run", "--format", "csv", "--out", "out", "--name", "t").stdout,
    )


def test_evaluate_over_a_grid(mempi, refusal, tmp_path):
    mempi("train", *SMALL, "scoring_episodes=20", "evaluation_episodes=20", "hydra.run.dir=run")
    printed = mempi(
        "evaluate", "run", "env=pendulum", "env.g=10,40", "--csv", "grid.csv", "env.mass=1,5", "episodes=50"
    )
    rows = list(csv.DictReader((tmp_path / "grid.csv").open()))
    assert [(row["env.g"], row["env.mass"]) for row in rows] == [
        ("10", "1"),
        ("10", "5"),
        ("40", "1"),
        ("40", "5"),
    ]
    assert float(rows[0]["return"]) - float(rows[0]["ci95"]) > float(rows[3]["return"]) + float(
        rows[3]["ci95"]
    )
    assert "50 episodes" in printed.stdout and "worst" in printed.stdout
    assert "the policy reads ['angle', 'angular_velocity']" in refusal("evaluate", "run", "env=cartpole")
    Path("run/policy.json").rename("lone.json")
    assert "such as env=pendulum" in refusal("evaluate", "lone.json")


@pytest.mark.parametrize(
    "launcher", [[], ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]], ids=["basic", "joblib"]
)
def test_a_multirun_gives_each_job_its_own_run(mempi, tmp_path, launcher):
    words = ["-m", "env=random", "iterations=1", "episodes=50", "algo.effort=0", "epsilon=0.1,1", "seed=0,1"]
    assert mempi("train", *words, *launcher, f"hydra.sweep.dir={tmp_path / 'sweep'}").returncode == 0
    trainings = [load_policy(path).training for path in (tmp_path / "sweep").glob("*/policy.json")]
    assert sorted((one["epsilon"], one["seed"]) for one in trainings) == [(0.1, 0), (0.1, 1), (1, 0), (1, 1)]


def test_settings_may_follow_a_flag(mempi, tmp_path):
    (tmp_path / "a=b").mkdir()
    result = mempi("train", "env=tiger", "--config-dir", "a=b", "epsilon=0.3", "--cfg", "job")
    assert "epsilon: 0.3" in result.stdout


def test_exports_state_the_control_period_only_if_it_is_declared(mempi, tmp_path):
    short = ("iterations=1", "episodes=10", "horizon=3", "algo.effort=0")
    mempi("train", "env=cartpole", "randomize.delay=1", *short, "hydra.run.dir=timed")
    mempi("train", "env=tiger", *short, "hydra.run.dir=untimed")
    for run, period in (("timed", 0.02), ("untimed", None)):
        assert runpy.run_path(f"{run}/export/policy.py")["TIME_STEP"] == period
        assert ("POLICY_TIME_STEP" in (tmp_path / run / "export/policy.h").read_text()) == bool(period)
