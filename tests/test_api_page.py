"""docs/reference/api.md against the code."""

import inspect
import re
from operator import attrgetter
from pathlib import Path

import pytest

import mempi_torch

PAGE = (Path(__file__).parents[1] / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
CODE = "".join(re.findall(r"^```\w*\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL))
SIGNATURES = dict(re.findall(r"^([\w.]+)(\(\n.*?^\)|\([^\n]*\))$", CODE, re.MULTILINE | re.DOTALL))


def test_it_lists_exactly_the_public_names():
    public, (overview, *_) = set(mempi_torch.__all__), PAGE.split("\n## ")
    assert sorted(re.findall(r"^### `(\w+)`", PAGE, re.MULTILINE)) == sorted(public)
    assert set(re.findall(r"`(\w+)`", overview)) == public | {"mempi_torch"}
    assert {name.partition(".")[0] for name in SIGNATURES} == public - {"MempiError"}


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_signature_has_the_parameters_and_defaults_of_the_code(name):
    names = {"Memory": mempi_torch.Memory}
    exec(f"def written{SIGNATURES[name]}: ...", names)
    written = inspect.signature(names["written"]).parameters
    real = inspect.signature(attrgetter(name)(mempi_torch)).parameters
    assert list(written) == [key for key in real if key != "self" and not key.startswith("_")]
    for key, parameter in written.items():
        assert parameter.kind == real[key].kind, key
        assert parameter.default == real[key].default or repr(real[key].default) == "<factory>", key
