"""docs/guides/own-simulator.md, followed step by step in a folder outside the repository."""

import ast
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = ROOT / "examples" / "own_simulator"
CODE = (EXAMPLE / "tank.py").read_text(encoding="utf-8")


def test_the_example_is_short_and_uses_only_the_public_api():
    assert len(CODE.splitlines()) <= 40
    nodes = list(ast.walk(ast.parse(CODE)))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    assert modules == {"torch", "mempi_torch"}


def test_the_page_shows_the_example():
    page = (ROOT / "docs" / "guides" / "own-simulator.md").read_text(encoding="utf-8")
    assert f"```python\n{CODE}```" in page
    assert f"```yaml\n{(EXAMPLE / 'conf/env/tank.yaml').read_text(encoding='utf-8')}```" in page


def test_the_example_passes_the_check_and_trains(tmp_path):
    folder = shutil.copytree(EXAMPLE, tmp_path / "my project")

    def mempi(*words):
        command = [sys.executable, "-P", "-m", "mempi_torch", *words, "--config-dir", "conf"]
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    assert {line.split()[0] for line in mempi("check", "env=tank").splitlines()[:-1]} == {"ok"}
    mempi("train", "env=tank", "algo.max_iterations=3", "cells=8")
    (summary,) = folder.glob("runs/tank/*/summary.json")
    # Holding the inflow that balances the leak at 1 m, without looking at the gauge, gets about -15.
    assert json.loads(summary.read_text())["return"] > -4.5
