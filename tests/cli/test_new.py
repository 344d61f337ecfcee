import json
import runpy
import sys
from pathlib import Path

import pytest

SHORT = ("iterations=1", "episodes=20", "scoring_episodes=4", "evaluation_episodes=4")


@pytest.fixture
def project(mempi, monkeypatch):
    assert mempi("new", "my-beam").returncode == 0
    monkeypatch.chdir("my-beam")
    yield
    sys.modules.pop("my_beam", None)


def test_a_project_trains_resumes_evaluates_and_exports_with_no_further_words(mempi, project, small_samples):
    assert mempi("train", *SHORT, "horizon=40", "hydra.run.dir=runs/a").returncode == 0
    assert mempi("train", "resume=runs/a", "iterations=2").returncode == 0
    summary = json.loads(Path("runs/a/summary.json").read_text())
    assert (summary["env"], summary["iterations"]) == ("my-beam", 2)
    # With no beam to speak of, the first tilt ends an episode.
    short, endless = mempi("evaluate", "runs/a", "env.reach=1e-12,1e6", "episodes=4").stdout.splitlines()[:2]
    assert float(short.partition("episodes last ")[2].partition("%")[0]) < 50 and "last" not in endless
    exported = mempi("export", "runs/a", "--format", "c", "--integer", "episodes=4")
    assert exported.returncode == 0 and "did not score" not in exported.stderr
    assert "POLICY_READING_POSITION" in Path("policy.h").read_text()


def test_its_own_tests_pass(project):
    sys.path.insert(0, str(Path.cwd()))  # as pytest does
    (path,) = Path().glob("test_*.py")
    tests = [test for name, test in runpy.run_path(str(path.resolve())).items() if name.startswith("test_")]
    assert [test() for test in tests] == [None, None]


def test_another_env_can_still_be_named(mempi, project):
    assert mempi("train", "env=tiger", "algo.effort=0", *SHORT).returncode == 0
    assert [path.name for path in Path("runs").iterdir()] == ["tiger"]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("pendulum", "a built-in env"),
        ("torch", "a Python module"),
        ("class", "a word of Python"),
        ("conf", "another file"),
        ("2wheels", "start with a letter"),
        ('a"; import os', "cannot name a project"),
    ],
)
def test_a_name_that_would_not_work_is_refused(refusal, name, cause):
    assert cause in refusal("new", name) and not list(Path().iterdir())


def test_an_existing_folder_is_left_alone(refusal):
    Path("mine").mkdir()
    assert "exists" in refusal("new", "mine") and not list(Path("mine").iterdir())


@pytest.mark.parametrize(
    ("text", "cause"),
    [("[", "not YAML"), ("format_version: 2", "format_version: 1"), ("format_version: 1\nseed: 3", "'seed'")],
)
def test_a_damaged_project_file_is_named(refusal, project, text, cause):
    Path("mempi.yaml").write_text(text)
    assert cause in refusal("train")
