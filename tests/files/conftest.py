from collections.abc import Callable
from dataclasses import fields
from pathlib import Path

import pytest
import torch

_DOORS = """\
# Two doors in a café: listen, then open one.
discount: 0.95
values: reward
states: left right
actions: listen open
observations: quiet loud
start: 0.25 0.75
T: listen identity
T: open
0.125 0.875
0.5 0.5
O: listen
0.85 0.15
0.2 0.8
O: open uniform
R: listen : * : * : * -1.5
R: open : left : * : * -100
R: open : right : * : * 10
"""


@pytest.fixture
def doors() -> str:
    """The text of a small .pomdp file."""
    return _DOORS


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
