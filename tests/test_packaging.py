"""The wheel, outside the checkout, and what its metadata promises."""

import os
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
FOR_DEVELOPERS = {"benchmarks", "docs", "test", "dev"}
SESSION = """
import os, sys, mempi_torch
from mempi_torch.cli.main import main

def mempi(words):
    sys.argv[1:] = words.split()
    main()

print(mempi_torch.__file__)
mempi("new rover")
os.chdir("rover")
mempi("train iterations=1 episodes=20 horizon=5 cells=2 evaluation_episodes=4 hydra.run.dir=run")
mempi("export run --format arduino")
"""


def test_each_floor_is_the_version_that_the_lowest_tests_install():
    extras = [
        names for extra, names in PROJECT["optional-dependencies"].items() if extra not in FOR_DEVELOPERS
    ]
    needed = [Requirement(text) for names in [PROJECT["dependencies"], *extras] for text in names]
    floors = {f"{r.name}=={s.version}" for r in needed for s in r.specifier if s.operator == ">="}
    assert floors == set((ROOT / "constraints-lowest.txt").read_text().splitlines()[1:])


def test_the_wheel_holds_every_file_and_starts_trains_and_exports_a_project(tmp_path):
    source, installed = tmp_path / "source", tmp_path / "installed"
    for folder in ("mempi_torch", "simulators", "conf"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    files = [path.relative_to(source).as_posix() for path in source.rglob("*") if path.is_file()]
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)

    def python(*words):
        environment = os.environ | {"PYTHONPATH": str(installed)}
        done = subprocess.run(
            [sys.executable, *words], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    python("-m", "build", "--wheel", "--no-isolation", "source")
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        assert {f"mempi_torch/{name}" if name.startswith("conf/") else name for name in files} <= {
            *wheel.namelist()
        }
        assert any(name.endswith("licenses/LICENSE") for name in wheel.namelist())
        wheel.extractall(installed)
    assert python("-c", SESSION).startswith(str(installed))
    assert (tmp_path / "rover" / "policy" / "policy.ino").is_file()
