import os
import runpy
import subprocess
import sys
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from mempi_torch.learned_cells import config, experience

ROOT = Path(__file__).parents[1]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)  # the tests themselves run in parallel
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture
def mempi(monkeypatch, capsys, tmp_path):
    """Run `mempi WORDS` in this process, in an empty folder. Gives a CompletedProcess."""
    from mempi_torch.cli.main import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    # What a run prints and leaves must not depend on how busy the machine is.
    monkeypatch.setattr("mempi_torch.training.progress.SECONDS_PER_LINE", 3600)
    monkeypatch.setattr("mempi_torch.training.run._SECONDS_TO_STOP", 3600)

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["mempi", *map(str, words)])
        code, message = 0, ""
        try:
            main()
        except SystemExit as stop:
            code, message = (1, stop.code + "\n") if isinstance(stop.code, str) else (stop.code, "")
        printed = capsys.readouterr()
        return subprocess.CompletedProcess(words, code, printed.out, printed.err + message)

    return run


@pytest.fixture
def refusal(mempi):
    """Run a command that must fail with exactly one line, and give that line."""

    def run(*words):
        result = mempi(*words)
        assert result.returncode == 1
        (line,) = result.stderr.splitlines()
        return line

    return run


@pytest.fixture(scope="session")
def gymnasium_returns():
    """The returns of a run's exported policy.py in Gymnasium's own environment."""
    return runpy.run_path(str(ROOT / "benchmarks" / "bins" / "gymnasium_score.py"))["exported_returns"]


@pytest.fixture
def small_samples(monkeypatch):
    """Learned cells with a few times less of everything, which is enough for a toy. Gives those settings."""
    small = {"points": 4096, "budget_factor": 1, "branches": 2048, "fitted_states": 1024}
    small |= {"max_rounds": 2, "max_steps": 3}
    monkeypatch.setattr(
        experience,
        "chosen_config",
        lambda slow, horizon, own: config.chosen_config(slow, horizon, small | own),
    )
    return small


@pytest.fixture
def write(tmp_path: Path) -> Callable[..., Path]:
    def write_file(content: str | bytes, name: str = "model.pomdp") -> Path:
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write_file


@pytest.fixture(scope="session")
def assert_same() -> Callable[[object, object], None]:
    """Two models, or two logs, are equal bit for bit. Sparse and dense tensors compare by value."""

    def compare(actual, expected) -> None:
        for field in fields(expected):
            ours, theirs = getattr(actual, field.name), getattr(expected, field.name)
            if isinstance(theirs, torch.Tensor):
                assert ours.dtype == theirs.dtype, field.name
                assert torch.equal(ours.to_dense(), theirs.to_dense()), field.name
            else:
                assert ours == theirs, field.name

    return compare
