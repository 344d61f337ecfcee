"""docs/guides/own-simulator.md, followed step by step in a folder outside the repository."""

import ast
import json
import shutil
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


def test_the_example_passes_the_check_and_trains(mempi, monkeypatch, tmp_path):
    monkeypatch.chdir(folder := shutil.copytree(EXAMPLE, tmp_path / "my project"))
    monkeypatch.delitem(sys.modules, "tank", raising=False)
    checked = mempi("check", "env=tank", "--config-dir", "conf")
    assert {line.split()[0] for line in checked.stdout.splitlines()[:-1]} == {"ok"}
    assert (
        mempi("train", "env=tank", "algo.max_iterations=3", "cells=8", "--config-dir", "conf").returncode == 0
    )
    assert Path(sys.modules.pop("tank").__file__).parent == folder
    (summary,) = folder.glob("runs/tank/*/summary.json")
    # Holding the inflow that balances the leak at 1 m, without looking at the gauge, gets about -15.
    assert json.loads(summary.read_text())["return"] > -4.5
