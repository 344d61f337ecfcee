"""Each page's examples, run in order in an empty folder, and the pages' links and lists."""

import os
import re
import shlex
import sys
from dataclasses import asdict
from pathlib import Path
from textwrap import dedent

import pytest
import yaml

from benchmarks.export import boards
from mempi_torch.learned_cells.config import LearnerConfig
from mempi_torch.policy_iteration.learners import endurance

ROOT = Path(__file__).resolve().parents[1]
PAGES = {name: ROOT / f"{name}.md" for name in ("README", "CONTRIBUTING")}
PAGES |= {path.relative_to(ROOT / "docs").as_posix()[:-3]: path for path in sorted(ROOT.glob("docs/**/*.md"))}
PAGES["benchmarks"] = ROOT / "benchmarks" / "README.md"
# A block that follows a line such as "`name.yaml`:" is that file.
BLOCK = re.compile(r"(?:^`(\S+\.\w+)`[^\n]*:\n\n)?^ *```(\w*)\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
SHORT = {"iterations": 1, "episodes": 20, "scoring_episodes": 4, "evaluation_episodes": 4}
SLOW_STEPS = {"guides/robot-file": {"horizon": 20}}  # by page


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def commands(block, cuts):
    """The block's `mempi` commands, with training cut short. Other tools have tests of their own."""
    for line in block.splitlines():
        words = shlex.split(line.replace("python train.py", "mempi train"), comments=True)
        if words[:2] == ["mempi", "train"]:
            named = {word.partition("=")[0] for word in words}
            resumed = "resume" in named
            short = [f"{key}={value}" for key, value in cuts.items() if key not in named and not resumed]
            place = 3 if "-m" in words else 2
            yield [*words[1:place], *short, *words[place:]]
        elif words[:1] == ["mempi"] and words[1] != "reproduce":
            yield words[1:]
        elif words[:1] == ["cd"]:
            os.chdir(words[1])


@pytest.mark.parametrize("page", [page for page in PAGES if re.search("```(sh|python)", text(page))])
def test_commands_and_examples_run(page, mempi, monkeypatch, small_samples):
    monkeypatch.setattr(endurance, "STRETCH", 1)
    small_samples["updates"] = 1
    monkeypatch.delitem(sys.modules, "beam", raising=False)
    monkeypatch.delitem(sys.modules, "policy", raising=False)
    names = {}
    for file, language, indented in BLOCK.findall(text(page)):
        block = dedent(indented)
        if file and language == "py":  # a part of a file that an earlier command wrote
            assert block in Path(file).read_text(encoding="utf-8")
        elif file:
            Path(file).parent.mkdir(parents=True, exist_ok=True)
            Path(file).write_text(block, encoding="utf-8")
        elif language == "python":
            sys.path += map(str, Path.cwd().glob("runs/*/export"))
            exec(block, names)
        elif language == "sh":
            for words in commands(block, SHORT | SLOW_STEPS.get(page, {})):
                result = mempi(*words)
                assert result.returncode == 0, (words, result.stderr)
    for own in Path().glob("firmware/*.ino") if boards.is_installed() else ():
        boards.build(own.parent, "uno", Path.cwd())
        assert 2000 < (own.parent / "sketch.bin").stat().st_size < 32_256


@pytest.mark.parametrize("page", PAGES)
def test_links_and_scripts_exist(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text(page)):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]
    for script in re.findall(r"benchmarks[./]([a-z]+[./]\w+)", text(page)):
        assert (ROOT / "benchmarks" / f"{script.replace('.', '/')}.py").is_file()


def test_the_readme_lists_every_page():
    missing = [page for page in PAGES if f"(docs/{page}.md" not in text("README")]
    assert missing == ["README", "CONTRIBUTING", "benchmarks"]


def test_the_benchmarks_readme_lists_every_script():
    scripts = list(ROOT.glob("benchmarks/*/*.py"))
    assert scripts and [path for path in scripts if f"`{path.stem}`" not in text("benchmarks")] == []


def test_every_setting_of_the_learner_is_listed_with_its_default():
    defaults = asdict(LearnerConfig())
    assert list(yaml.safe_load((ROOT / "conf" / "learner" / "auto.yaml").read_text())) == list(defaults)
    listed = re.findall(r"^\| `learner\.(\w+)` \| `?([\w.]+)", text("reference/learned-cells"), re.MULTILINE)
    assert {key: yaml.safe_load(value) for key, value in listed} == defaults


def test_every_key_and_choice_is_documented():
    keys = yaml.safe_load((ROOT / "conf" / "config.yaml").read_text()).keys() - {"defaults", "hydra"}
    choices = {path.stem for path in (ROOT / "conf").glob("*/*.yaml")}
    assert [name for name in keys | choices if f"`{name}`" not in text("reference/configuration")] == []
