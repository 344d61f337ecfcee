"""Each key of the shipped configs, with values of the wrong type and range."""

import random
from copy import deepcopy
from dataclasses import asdict
from functools import cache
from pathlib import Path

import pytest
import yaml
from omegaconf import OmegaConf

from mempi_torch import Memory, MempiError, random_model, train
from mempi_torch.cli.configuration import composed
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.runtime.config_folder import CONFIG_FOLDER
from mempi_torch.runtime.ranks import Ranks
from mempi_torch.training.config import Config
from mempi_torch.training.resume import resumed_config
from mempi_torch.training.run import Run
from mempi_torch.training.trainer import Trainer
from mempi_torch.training.values import checked

NEEDS = {"file": "env.path=m.pomdp", "log": "env.path=log.csv", "gym": "env.id=FrozenLake-v1"}
FILES = sorted(CONFIG_FOLDER.glob("*/*.yaml"))
ANY_NUMBER = {"name", "seed", "env.g"}
SHARES = {"smooth", "epsilon", "discount", "env.slip", "env.accuracy"}


def choosing(path):
    return [f"{path.parent.name}={path.stem}", *NEEDS.get(path.stem, "").split()]


def keys():
    """(the words that choose a file, one of its keys, that key's default)"""
    seen = set()
    for path in [CONFIG_FOLDER / "config.yaml", *FILES]:
        group, content = path.parent.name, OmegaConf.to_container(OmegaConf.load(path))
        if path.parent == CONFIG_FOLDER:
            yield from (([], k, v) for k, v in content.items() if k not in ("defaults", "hydra"))
        elif group != "experiment" and "defaults" not in content:
            words = choosing(path)
            for key, default in content.get(group, content).items():
                if (group, key) not in seen or key not in ("_target_", "name", "kind"):
                    yield words, f"{group}.{key}", default
                seen.add((group, key))


KEYS = list(keys())


def wrong_values(key, default, stream):
    """Of a wrong type, and out of range, as YAML."""
    word = "".join(stream.choices("bcdfgh", k=5))
    values = [f"[[{word}]]", f"[{{{word}: 1}}]"]
    if key != "name":
        values += [word, ".nan", "-.inf"]
    if type(default) is int:
        values += [f"{stream.randint(1, 9)}.5", "true"]
    if type(default) in (int, float, bool):
        values += ["null"] * (not key.endswith("time_limit"))
    if key not in ANY_NUMBER:
        values += [str(-stream.randint(2, 10**6)), str(-stream.uniform(1.1, 9))]
    if key in SHARES:
        values.append(str(stream.uniform(1.1, 9)))
    return values


@pytest.fixture(autouse=True)
def no_work(monkeypatch):
    for kind, method in ((Run, "execute"), (Trainer, "step")):
        monkeypatch.setattr(kind, method, lambda self: pytest.fail("the value was accepted"))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.pomdp").write_text("states: 1\nactions: 2\nobservations: 1\nT: * identity\nO: * uniform\n")
    Path("log.csv").write_text("episode,step,state,observation,action,reward\n1,0,0,0,0,1\n1,1,1,0,1,2\n")


@cache
def sound(*words):
    return OmegaConf.to_container(composed(words), resolve=True)


def on_a_small_problem(words):
    return words if words and words[0].startswith(("env=", "experiment=")) else ["env=random", *words]


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}={path.stem}")
def test_every_config_composes_and_matches_the_python_defaults(path):
    config = checked(Config, deepcopy(sound(*on_a_small_problem(choosing(path)))))
    if path.parent.name == "algo":
        assert config.algo == {"name": path.stem, **asdict(type(config.options)())}


def test_the_shared_keys_have_the_python_defaults():
    assert checked(Config, deepcopy(sound())).settings == Settings()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("words", "key", "default"), KEYS, ids=lambda part: str(part)[:30])
def test_a_wrong_value_is_refused_in_one_line_before_any_work(words, key, default):
    """Without Hydra and OmegaConf, which take a hundred times as long as the checks."""
    *group, name = key.split(".")
    for value in wrong_values(key, default, random.Random(key)):
        config = deepcopy(sound(*on_a_small_problem(words)))
        (config[group[0]] if group else config)[name] = yaml.safe_load(value)
        with pytest.raises(MempiError) as refused:
            if key == "resume":
                resumed_config(OmegaConf.create(config), [key])
            Run(checked(Config, config), Path("run"), Ranks())
            pytest.fail(f"{key}={value} was accepted")
        assert "\n" not in str(refused.value)


@pytest.mark.parametrize(("words", "key", "default"), random.Random(0).sample(KEYS, 4))
def test_the_command_line_prints_that_line_and_leaves_no_file(refusal, words, key, default):
    value = random.Random(key).choice(wrong_values(key, default, random.Random(key)))
    assert refusal("train", *on_a_small_problem(words), f"{key}={value}").startswith("error: ")
    assert not [path for path in Path("runs").rglob("*") if path.is_file()]


def test_python_refuses_the_same_values():
    model = random_model(2, 2, 2, 2)
    for words, key, default in KEYS:
        group, _, name = key.rpartition(".")
        if group in ("env", "randomize") or name in ("name", "resume", "save_rollouts"):
            continue
        for value in map(yaml.safe_load, wrong_values(key, default, random.Random(key))):
            with pytest.raises(MempiError, match=name if name != "kind" else "memory"):
                if group == "algo":
                    train(model, words[0].removeprefix("algo="), options={name: value})
                elif group == "learner":
                    train(model, learner={name: value})
                elif group == "memory":
                    train(model, memory=Memory(**{"kind": "window", name: value}))
                else:
                    train(model, **{name: value})
