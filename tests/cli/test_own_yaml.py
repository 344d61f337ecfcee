"""An env's YAML file, as people type and save it."""

import codecs
import sys

import pytest
from omegaconf import OmegaConf

from mempi_torch import MempiError
from mempi_torch.cli.configuration import composed

RIG = "# @package _global_\nenv:\n  _target_: rig.Rig # 20 °C\n  gain: 1.5\nepisodes: 7\n"


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "env").mkdir()

    def run(content):
        (tmp_path / "env" / "rig.yaml").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return OmegaConf.to_container(composed(["env=rig"], tmp_path))

    return run


@pytest.mark.parametrize(
    "content",
    [
        RIG.encode("utf-8-sig"),
        RIG.encode("utf-16"),
        codecs.BOM_UTF16_BE + RIG.encode("utf-16-be"),
        RIG.encode("cp1252"),
        RIG.replace("\n", "\r\n"),
        RIG.replace("\n", "\r"),
        RIG.replace(": ", ":\xa0").replace("  ", "\xa0\xa0"),
        "# My rig\n\n" + RIG,
        "---\n" + RIG + "...\n",
    ],
)
def test_every_way_of_saving_gives_the_same_config(read, content):
    config = read(content)
    assert (config["env"], config["episodes"]) == ({"_target_": "rig.Rig", "gain": 1.5}, 7)


@pytest.mark.parametrize(
    ("line", "meant"),
    [
        ("labels: [off, on]", {"labels": ["off", "on"]}),
        ("labels: [No, true, null, 1.10, 007]", {"labels": ["No", "true", "null", "1.10", "007"]}),
        ("modes: [reverse, off, ON]", {"modes": ["reverse", "off", "ON"]}),
        ("on: {unit: no}", {"on": {"unit": "no"}}),
        ("kwargs: {slippery: no, mask: [yes, off]}", {"kwargs": {"slippery": False, "mask": [True, False]}}),
        ("edges: [-.5, 1e-3, 010, 08, '1e3']", {"edges": [-0.5, 0.001, 10, 8, "1e3"]}),
        ("gear: 1:30", {"gear": "1:30"}),
        ("values: &v [0, 1]\nlabels: *v", {"values": [0, 1], "labels": ["0", "1"]}),
        ("a: &a {x: 1}\nb: {<<: *a, y: 2}", {"a": {"x": 1}, "b": {"x": 1, "y": 2}}),
        ("map: |\n  #S\n  .G\nrest:\nh: ${horizon}", {"map": "#S\n.G\n", "rest": None, "h": "${horizon}"}),
    ],
)
def test_values_are_what_was_meant(read, line, meant):
    assert repr(read(line)["env"]) == repr(meant)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a: 1\nunit: °C".encode("cp1252"), r"rig.yaml:2: .* save the file as UTF-8"),
        ("a:\n\tb: 1", r"rig.yaml:2: .* spaces, not tabs"),
        ("a: 1\nb: 2\na: 3", "rig.yaml:3: a is given twice"),
        ("unit: “m”", "rig.yaml:1: .* curly quote"),
        ("- a", "lines of `key: value`"),
    ],
)
def test_what_cannot_be_read_is_named_with_its_line(read, content, cause):
    with pytest.raises(MempiError, match=cause):
        read(content)
